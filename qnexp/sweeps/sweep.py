"""`qnexp.sweep`: the command line's sweep as a call, which also takes classes and objects."""

import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib import invalidate_caches
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from qnexp.caches import find_room_for_caches
from qnexp.errors import InputError
from qnexp.identity.fingerprints import mark_sources
from qnexp.network.network import Network
from qnexp.network.topology import Topology
from qnexp.runs.building import TARGET
from qnexp.runs.result import Result, load_run
from qnexp.settings import unknown_key
from qnexp.shell import interruptible, override
from qnexp.simulation.scenario import NUMBERS, PARTS, Scenario
from qnexp.sweeps.composing import Composer, explained
from qnexp.sweeps.overrides import as_meant, key_of
from qnexp.sweeps.running import Sweep
from qnexp.sweeps.searching import Search
from qnexp.sweeps.simulating import simulation_task

Directory = str | os.PathLike[str]
_KEYS = {key: key for key in ("scheduler", *PARTS, *NUMBERS)}
"""The config's key for each keyword of `simulate`."""
_KEYS |= {"network": "topology", "retries": "retries.max"}


def sweep(
    *overrides: Any,
    schedulers: Mapping[str, type] | None = None,
    config_dir: Directory | None = None,
    jobs: int = 1,
    progress: bool = True,
    **objects: Any,
) -> list[Result]:
    """Run every combination, as `qnexp --multirun` does, and return each distinct run in order.

    If a run fails, the others still finish, and then an `InputError` says why. Each call writes to
    a new directory under `outputs/`, unless the overrides set `hydra.sweep.dir`.

    Args:
        overrides: Settings as on the command line, such as `seed=0,1,2`. A network, a physics or
            another of `simulate`'s objects may stand among them.
        schedulers: Makes classes of your own into options. With `{"mine": Mine}`, the overrides
            can hold `scheduler=mine,milp`, and set `Mine`'s arguments as `scheduler.NAME`.
        config_dir: A directory with options of your own, as `--config-dir`. Modules that the
            sweep imports from there are read anew by the next call.
        jobs: The number of processes, or -1 for one on each core.
        progress: Whether to show a progress bar.
        **objects: The arguments of `simulate`, such as `network`, `physics` and `slots`. Each run
            gets a copy of an object, with the overrides of its keys on top.

    >>> sweep("scheduler=dynamic_efficient,milp", "seed=0,1,2", "slots=100")  # doctest: +SKIP
    """
    with prepared(overrides, schedulers, config_dir, jobs, **objects) as (own, words):
        running = Sweep(own.composer, words, simulation_task, progress)
        (Search(running) if running.searches else running).run()
    ended = [each for _, each in sorted(running.ended.items())]
    if failed := [each for each in ended if each.error is not None]:
        again = override("hydra.sweep.dir", running.directory)
        raise InputError(
            f"{running.failures()}. To redo only what is missing, sweep again with {again!r}.\n"
            f"The first failure, in {failed[0].directory.name}: {failed[0].error}"
        )
    return [load_run(each.directory) for each in ended]


class OwnOptions(ExitStack):
    """Makes classes and objects into options of the config, until the `with` block ends."""

    def __init__(self, composer: Composer) -> None:
        super().__init__()
        self.composer = composer

    def add_scheduler(self, name: str, kind: type) -> None:
        if not (isinstance(kind, type) and hasattr(kind, "schedule")):
            raise InputError(
                f"schedulers: {name} must be a class with a schedule(slot) method, not {kind!r}. "
                "Each run makes its own instance; set its arguments as scheduler.NAME=VALUE"
            )
        target = f"{kind.__module__}.{kind.__qualname__}"
        is_namesake = self.composer.given.get(target, kind) is not kind
        self._add("scheduler", name, kind, f"{target}-{name}" if is_namesake else target)

    def add_object(self, group: str, value: object, name: str = "given") -> str:
        """Returns the override that chooses it."""
        if isinstance(value, type):
            raise InputError(f"{group}: {value.__name__} is a class; pass {value.__name__}()")
        self._add(group, name, value, f"given.{group}.{name}")
        return f"{group}={name}"

    def _add(self, group: str, name: str, value: object, target: str) -> None:
        if not re.fullmatch(r"[A-Za-z_][\w-]*", str(name), re.ASCII):
            raise InputError(f"{group}: {name!r} must be a word of letters, digits and _")
        if name in self.composer.get_group_options(group):
            raise InputError(f"{group}={name} exists already; choose another name")
        mark_sources(value)
        self.composer.given[target], store = value, ConfigStore.instance()
        store.store(name, {TARGET: target}, group=group)
        self.callback(store.repo[group].pop, f"{name}.yaml")


@contextmanager
def prepared(
    arguments: Sequence[Any],
    schedulers: Mapping[str, type] | None = None,
    config_dir: Directory | None = None,
    jobs: int = 1,
    **objects: Any,
) -> Iterator[tuple[OwnOptions, list[str]]]:
    """The options and the overrides that these arguments of `sweep` come to."""
    typed = [each for each in arguments if isinstance(each, str)]
    typed = [as_meant(word) for word in typed if word not in ("-m", "--multirun")]
    for value in (each for each in arguments if not isinstance(each, str)):
        if objects.get(keyword := _keyword_of(value)) is not None:
            raise InputError(f"{keyword} is given twice; to sweep over objects, call again")
        objects[keyword] = value
    if type(jobs) is not int or (jobs < 1 and jobs != -1):
        raise InputError(f"jobs={jobs!r}: must be a count of processes, or -1 for all cores")
    if not isinstance(schedulers, Mapping | None):
        raise InputError('schedulers: must map names to classes, as in {"mine": Mine}')
    find_room_for_caches()
    composer = Composer(None if config_dir is None else os.fspath(config_dir))
    with interruptible(), explained(), _imports_forgotten(), OwnOptions(composer) as own:
        for name, kind in (schedulers or {}).items():
            own.add_scheduler(name, kind)
        given = [] if jobs == 1 else ["hydra/launcher=joblib", f"hydra.launcher.n_jobs={jobs}"]
        for keyword, value in objects.items():
            if keyword not in _KEYS:
                raise InputError(unknown_key(keyword, _KEYS))
            if value is not None:
                key, is_number = _KEYS[keyword], keyword in ("retries", *NUMBERS)
                given.append(f"{key}={value}" if is_number else own.add_object(key, value))
        for key in {*map(key_of, given)} & {*map(key_of, typed)}:
            raise InputError(f"{key} is given both as an argument and as an override; give one")
        yield own, [*given, *typed]


def _keyword_of(value: object) -> str:
    """The keyword under which `simulate` takes this object."""
    for group in PARTS:
        if isinstance(value, Scenario.model_fields[group].annotation):  # type: ignore[arg-type]
            return group
    if hasattr(value, "schedule"):
        return "scheduler"
    if isinstance(value, Network | Topology) or hasattr(value, "edges"):
        return "network"
    raise InputError(f'{value!r}: give each override as a string, as in "seed=0,1,2"')


@contextmanager
def _imports_forgotten() -> Iterator[None]:
    """So that a later sweep in this process reads the user's files anew, as a command would."""
    path, loaded = list(sys.path), set(sys.modules)
    invalidate_caches()
    try:
        yield
    finally:
        folders = [Path.cwd(), *(Path(each) for each in sys.path if each not in path)]
        for name in sys.modules.keys() - loaded:
            package, file = name.partition(".")[0], str(getattr(sys.modules[name], "__file__", ""))
            places = (folder / each for folder in folders for each in (package, f"{package}.py"))
            is_source = package != "qnexp" and file.endswith(".py")
            if is_source and any(map(Path(file).is_relative_to, places)):
                del sys.modules[name]
        sys.path[:] = path
