"""`qnexp.sweep`: the command line's sweep as a call."""

import inspect
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from qnexp.caches import find_room_for_caches
from qnexp.cli.app import simulation_task, start_hydra
from qnexp.errors import InputError
from qnexp.runs.building import given_classes
from qnexp.runs.directory import load_run
from qnexp.runs.result import Result
from qnexp.shell import interruptible, override
from qnexp.sweeps.composing import explained
from qnexp.sweeps.config import CONFIG_DIR, imports_forgotten
from qnexp.sweeps.hydra_compat import Hydra
from qnexp.sweeps.overrides import quote_file_names
from qnexp.sweeps.sweeping import Sweep


def sweep(
    *overrides: str,
    schedulers: Mapping[str, type] | None = None,
    config_dir: str | os.PathLike[str] | None = None,
    jobs: int = 1,
    progress: bool = True,
) -> list[Result]:
    """Run every combination, as `qnexp --multirun` does, and return each distinct run in order.

    If a job fails, the others still finish, and then an `InputError` says why. Each call writes to
    a new directory under `outputs/`, unless the overrides set `hydra.sweep.dir`.

    Args:
        overrides: Settings as on the command line, such as `seed=0,1,2`.
        schedulers: Makes classes of your own into options. With `{"mine": Mine}`, the overrides
            can hold `scheduler=mine,milp`, and set `Mine`'s arguments as `scheduler.NAME`.
        config_dir: A directory with options of your own, as `--config-dir`. Modules that the
            sweep imports from there are read anew by the next call.
        jobs: The number of processes, or -1 for one on each core.
        progress: Whether to show a progress bar.

    >>> sweep("scheduler=dynamic_efficient,milp", "seed=0,1,2", "slots=100")  # doctest: +SKIP
    """
    with prepared(overrides, schedulers, config_dir, jobs) as (app, words):
        running = Sweep(app, "config", words, simulation_task)
        running.run(bar=progress, lines=False)
    if failures := running.failures():
        first = next(job for job in running.ended if job.error is not None)
        again = override("hydra.sweep.dir", running.directory)
        raise InputError(
            f"{failures}. To redo only what is missing, sweep again with {again!r}.\n"
            f"The first failure, in {first.directory.name}: {first.error}"
        )
    return [load_run(each) for each in dict.fromkeys(job.directory for job in running.ended)]


@contextmanager
def prepared(
    overrides: Sequence[str],
    schedulers: Mapping[str, type] | None,
    config_dir: str | os.PathLike[str] | None,
    jobs: int,
) -> Iterator[tuple[Hydra, list[str]]]:
    """Hydra, and the overrides as it takes them, for a sweep with these arguments of `sweep`."""
    words, folder = _read(overrides)
    folder = folder if config_dir is None else os.fspath(config_dir)
    find_room_for_caches()
    with interruptible(), explained(), imports_forgotten(), _as_options(schedulers or {}, folder):
        yield start_hydra(folder), [*_launcher(jobs, words), *words]


def _read(arguments: Sequence[object]) -> tuple[list[str], str | None]:
    """The overrides, and the config directory if it is given as on the command line."""
    overrides, folder, words = [], None, iter(arguments)
    for word in words:
        if not isinstance(word, str):
            raise InputError(f'{word!r}: give each override as a string, as in "seed=0,1,2"')
        if word in ("--config-dir", "-cd"):
            folder = str(next(words, ""))
        elif word.startswith("--config-dir="):
            folder = word.partition("=")[2]
        elif word not in ("-m", "--multirun"):
            overrides.append(quote_file_names(word))
    return overrides, folder


def _launcher(jobs: int, overrides: list[str]) -> list[str]:
    if type(jobs) is not int or (jobs < 1 and jobs != -1):
        raise InputError(f"jobs={jobs!r}: must be a count of processes, or -1 for all cores")
    if jobs == 1:
        return []
    if any(text.startswith("hydra/launcher=") for text in overrides):
        raise InputError(f"jobs={jobs} and hydra/launcher both say where to run; give only one")
    return ["hydra/launcher=joblib", f"hydra.launcher.n_jobs={jobs}"]


@contextmanager
def _as_options(schedulers: Mapping[str, type], config_dir: str | None) -> Iterator[None]:
    if not isinstance(schedulers, Mapping):
        raise InputError('schedulers: must map names to classes, as in {"mine": Mine}')
    store = ConfigStore.instance()
    before = dict(store.repo.get("scheduler", {}))
    try:
        for name, kind in schedulers.items():
            store.store(name, _option(name, kind), group="scheduler")
            for folder in [str(CONFIG_DIR), *filter(None, [config_dir])]:
                if Path(folder, "scheduler", f"{name}.yaml").exists():  # Hydra would prefer it.
                    raise InputError(f"schedulers: {name} exists already; choose another name")
        yield
    finally:
        store.repo["scheduler"] = before
        given_classes.clear()


def _option(name: str, kind: type) -> dict[str, Any]:
    """What the class's YAML file would hold."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z_][\w-]*", name, re.ASCII)):
        raise InputError(f"schedulers: {name!r} must be a word of letters, digits and _")
    if not (isinstance(kind, type) and hasattr(kind, "schedule")):
        raise InputError(
            f"schedulers: {name} must be a class with a schedule(slot) method, not {kind!r}. "
            "Each job makes its own instance; set its arguments as scheduler.NAME=VALUE"
        )
    target = f"{kind.__module__}.{kind.__qualname__}"
    if given_classes.setdefault(target, kind) is not kind:  # Two of the same name.
        given_classes[target := f"{target}-{name}"] = kind
    arguments = inspect.signature(kind).parameters.values()
    plain = (bool, int, float, type(None))
    return {"_target_": target} | {a.name: a.default for a in arguments if type(a.default) in plain}
