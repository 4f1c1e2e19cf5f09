"""`qnexp.sweep`: the command line's sweep as a call."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from qnexp.caches import find_room_for_caches
from qnexp.errors import InputError
from qnexp.runs.result import Result, load_run
from qnexp.shell import interruptible, override
from qnexp.sweeps.composing import Composer, explained
from qnexp.sweeps.overrides import as_meant, key_of
from qnexp.sweeps.own import OwnOptions, imports_forgotten, keyword_of
from qnexp.sweeps.running import Sweep
from qnexp.sweeps.searching import Search
from qnexp.sweeps.simulating import simulation_task

Directory = str | os.PathLike[str]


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
    with prepared(overrides, objects, schedulers, config_dir, jobs) as (own, words):
        running = Sweep(own.composer, "config", words, simulation_task, own.given)
        if running.searches:
            Search(running, lines=False).run(progress)
        else:
            running.every_combination(progress, lines=False)
        ended = [each for _, each in sorted(running.ended.items())]
        if failures := running.failures():
            first = next(each for each in ended if each.error is not None)
            again = override("hydra.sweep.dir", running.directory)
            raise InputError(
                f"{failures}. To redo only what is missing, sweep again with {again!r}.\n"
                f"The first failure, in {first.directory.name}: {first.error}"
            )
    return [load_run(each.directory) for each in ended]


@contextmanager
def prepared(
    arguments: Sequence[Any],
    objects: Mapping[str, Any],
    schedulers: Mapping[str, type] | None,
    config_dir: Directory | None,
    jobs: int,
) -> Iterator[tuple[OwnOptions, list[str]]]:
    """The options and the overrides that these arguments of `sweep` come to."""
    objects, typed, words = dict(objects), [], iter(arguments)
    for word in words:
        if not isinstance(word, str):
            if objects.get(keyword := keyword_of(word)) is not None:
                raise InputError(f"{keyword} is given twice; to sweep over objects, call again")
            objects[keyword] = word
        elif word in ("--config-dir", "-cd") or word.startswith("--config-dir="):
            folder = word.partition("=")[2] or str(next(words, ""))
            config_dir = folder if config_dir is None else config_dir
        elif word not in ("-m", "--multirun"):
            typed.append(as_meant(word))
    find_room_for_caches()
    composer = Composer(None if config_dir is None else os.fspath(config_dir))
    with interruptible(), explained(), imports_forgotten(), OwnOptions(composer) as own:
        own.add_schedulers({} if schedulers is None else schedulers)
        given = [*_launcher(jobs), *own.overrides_for(objects)]
        for key in {*map(key_of, given)} & {*map(key_of, typed)}:
            raise InputError(f"{key} is given both as an argument and as an override; give one")
        yield own, [*given, *typed]


def _launcher(jobs: int) -> list[str]:
    if type(jobs) is not int or (jobs < 1 and jobs != -1):
        raise InputError(f"jobs={jobs!r}: must be a count of processes, or -1 for all cores")
    return [] if jobs == 1 else ["hydra/launcher=joblib", f"hydra.launcher.n_jobs={jobs}"]
