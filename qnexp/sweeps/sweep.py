"""Sweeps from Python, with its classes and objects: all at once, or in a study's batches."""

import os
import re
import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib import invalidate_caches
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
from hydra.core.config_store import ConfigStore

from qnexp.errors import InputError, plain_reason
from qnexp.identity.description import TARGET
from qnexp.identity.fingerprints import mark_sources
from qnexp.messages import held_back, warn
from qnexp.network.network import Network
from qnexp.network.topology import Topology
from qnexp.runs.record import content_of
from qnexp.runs.result import Result, load_run
from qnexp.settings import unknown_key
from qnexp.shell import find_room_for_caches, interruptible, override
from qnexp.simulation.scenario import NUMBERS, PARTS
from qnexp.sweeps.composing import Composer, explained
from qnexp.sweeps.launching import UnfinishedError
from qnexp.sweeps.overrides import as_meant, key_of
from qnexp.sweeps.preparing import Setup
from qnexp.sweeps.running import Sweep
from qnexp.sweeps.simulating import simulation_task


def sweep(
    *overrides: Any,
    schedulers: Mapping[str, type] | None = None,
    config_dir: str | os.PathLike[str] | None = None,
    jobs: int = 1,
    progress: bool = True,
    **objects: Any,
) -> list[Result]:
    """Run every combination, as `qnexp --multirun` does, and return each distinct run in order.

    If a run fails, the others still finish, and then an `InputError` says why. Each call writes to
    a new directory under `outputs/`, unless the overrides set `hydra.sweep.dir`.

    Args:
        overrides: Settings as on the command line, such as `seed=0,1,2`. As in `simulate`, a
            network and a scheduler need no keyword, and may stand among them.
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
    with _prepared(overrides, schedulers, config_dir, jobs, **objects) as (own, words):
        running = Sweep(own.composer, words, simulation_task, progress)
        try:
            running.run()
        except UnfinishedError as error:
            again = override("hydra.sweep.dir", running.directory)
            lines = [f"{error}. To redo only what is missing, sweep again with {again!r}."]
            for first in running.failed()[:1]:
                lines.append(f"The first failure, in {first.directory.name}: {first.error}")
            raise InputError("\n".join(lines)) from None
    return [load_run(each.directory) for _, each in sorted(running.ended.items())]


class Trial(NamedTuple):
    """A run that has ended, with its result or with the reason that it has none."""

    directory: Path
    result: Result | None
    error: str | None = None


class Runner:
    """Takes each run as its whole list of overrides. `runner` makes one."""

    def __init__(self, sweep: Sweep, own: "_OwnOptions") -> None:
        self._sweep, self._own, self._planner = sweep, own, sweep.planner
        self._trials: dict[int, Trial] = {}
        self._inputs: dict[tuple[str, str | None], bytes] = {}
        self.combinations = self._planner.combinations
        """Lists each combination of the user's overrides."""
        looks = [self._planner.draft(run)[1] for run in self.combinations()]
        unused = (each for look in looks for each in look.unused.items())
        self.idle = {key: line for key, line in unused if "has no effect" in line}
        """The user's keys that some of the user's runs leave idle. A trial may yet use them."""
        self._spared = set(self.idle).union(*(look.used for look in looks))

    def option(self, group: str, value: object, name: str) -> str:
        """Makes one more object an option, and returns the override that chooses it."""
        return self._own.add(group, name, value)

    def directory_of(self, run: Sequence[str]) -> Path:
        return self._planner.draft(run)[0].directory

    def build(self, run: Sequence[str]) -> Setup:
        """The run's objects, without running it. Raises an `InputError` if it is refused."""
        order, look = self._planner.draft(run)
        self._planner.check([look], self._spared)
        try:
            with held_back():
                return Setup(order)
        except Exception as error:
            raise InputError(plain_reason(error) or traceback.format_exc().rstrip()) from None

    def try_out(self, runs: Sequence[Sequence[str]]) -> list[Trial]:
        """One batch, in the runs' order. A run that is stored already is not done again."""
        sweep, orders = self._sweep, self._planner.plan(runs, self._spared | self._planner.used)
        if not sweep.ended:  # Only now, so that a refused study leaves no directory.
            self._own.enter_context(sweep.opened())
        labels = {order.number: order.labels for order in orders}
        for number, directory, error, said, *_ in sweep.launch(orders):
            # The study reports stored warnings, and what was chosen differs with its own keys.
            result, known = None, ["Chosen for"]
            if error is None:
                self._check_inputs(result := load_run(directory), labels[number])
                known += result.summary["warnings"]
            sweep.say((level, line) for level, line in said if not line.startswith(tuple(known)))
            self._trials[number] = Trial(directory, result, error)
        return [self._trials[order.number] for order in orders]

    def _check_inputs(self, result: Result, labels: Mapping[str, str]) -> None:
        """Trials that read different versions of a file could not be compared."""
        for read in result.provenance.inputs.values():
            file, content = (read.given, labels.get(read.key)), content_of(read) or b""
            if self._inputs.setdefault(file, content) != content and ".pkl" not in read.place:
                raise UnfinishedError(
                    f"{read.given} was edited while the study ran, and its trials must all read "
                    f"the same inputs. The finished runs are kept in {self._sweep.directory}. To "
                    "go on from them, undo the edit. If you keep it, all trials run again"
                )


@contextmanager
def runner(
    overrides: Sequence[Any], directory: Path, progress: bool = True, **keywords: Any
) -> Iterator[Runner]:
    """The trials go to `directory`. The other arguments are those of `qnexp.sweep`.

    Trials draw no pictures and skip W&B, unless the overrides say otherwise.
    """
    with _prepared(overrides, **keywords) as (own, words):
        keys = set(map(key_of, words))
        if "hydra.sweep.subdir" in keys:
            raise InputError("a study finds its trials by name, so leave out hydra.sweep.subdir")
        usual = [override("hydra.sweep.dir", directory), "figures=false"]
        if not any(key.partition(".")[0] == "wandb" for key in keys):
            usual.append("wandb.mode=disabled")
        words = [*(text for text in usual if key_of(text) not in keys), *words]
        sweep = Sweep(own.composer, words, simulation_task, progress)
        if sweep.searches:
            raise InputError("a study chooses its own trials, so leave out hydra/sweeper")
        yield (made := Runner(sweep, own))
        for key in made.idle.keys() - sweep.planner.used:
            warn(made.idle[key])


class _OwnOptions(ExitStack):
    """Makes classes and objects into options of the config, until the `with` block ends."""

    def __init__(self, composer: Composer) -> None:
        super().__init__()
        self.composer = composer

    def add(self, group: str, name: str, value: Any) -> str:
        """Returns the override that chooses it."""
        if not re.fullmatch(r"[A-Za-z_][\w-]*", str(name), re.ASCII):
            raise InputError(f"{group}: {name!r} must be a word of letters, digits and _")
        if name in self.composer.get_group_options(group):
            raise InputError(f"{group}={name} exists already; choose another name")
        target, store = f"given.{group}.{name}", ConfigStore.instance()
        if isinstance(value, type):
            target = f"{value.__module__}.{value.__qualname__}"
        if self.composer.given.get(target, value) is not value:  # Two classes of one name.
            target += f"-{name}"
        mark_sources(value)
        self.composer.given[target] = value
        store.store(name, {TARGET: target}, group=group)
        self.callback(store.repo[group].pop, f"{name}.yaml")
        return f"{group}={name}"


@contextmanager
def _prepared(
    arguments: Sequence[Any],
    schedulers: Mapping[str, type] | None = None,
    config_dir: str | os.PathLike[str] | None = None,
    jobs: int = 1,
    **objects: Any,
) -> Iterator[tuple[_OwnOptions, list[str]]]:
    """The options and the overrides that these arguments of `sweep` come to."""
    typed = [each for each in arguments if isinstance(each, str)]
    typed = [as_meant(word) for word in typed if word not in ("-m", "--multirun")]
    for value in (each for each in arguments if not isinstance(each, str)):
        keyword = "scheduler" if hasattr(value, "schedule") else "network"
        if keyword == "network" and not isinstance(value, Network | Topology | nx.Graph):
            raise InputError(f"{value!r}: give an override as a string, and an object by keyword")
        if objects.get(keyword) is not None:
            raise InputError(f"{keyword} is given twice; to sweep over objects, call again")
        objects[keyword] = value
    if type(jobs) is not int or (jobs < 1 and jobs != -1):
        raise InputError(f"jobs={jobs!r}: must be a count of processes, or -1 for all cores")
    classes = schedulers.values() if isinstance(schedulers, Mapping) else [None]
    if schedulers and not all(isinstance(each, type) for each in classes):
        raise InputError(
            'schedulers: each must be a class under its name, as in {"mine": Mine}. Each run '
            "makes its own instance; set its arguments as scheduler.NAME=VALUE"
        )
    find_room_for_caches()
    composer = Composer(None if config_dir is None else os.fspath(config_dir))
    with interruptible(), explained(), _imports_forgotten(), _OwnOptions(composer) as own:
        for name, kind in (schedulers or {}).items():
            own.add("scheduler", name, kind)
        given = [] if jobs == 1 else ["hydra/launcher=joblib", f"hydra.launcher.n_jobs={jobs}"]
        given += [_override_for(*each, own) for each in objects.items() if each[1] is not None]
        if twice := {*map(key_of, given)} & {*map(key_of, typed)}:
            raise InputError(f"{min(twice)} is given both as an argument and as an override")
        yield own, [*given, *typed]


def _override_for(keyword: str, value: object, own: _OwnOptions) -> str:
    """For one of `simulate`'s arguments."""
    objects, numbers = ("network", "scheduler", *PARTS), ("retries", *NUMBERS)
    if keyword in numbers:
        return f"{'retries.max' if keyword == 'retries' else keyword}={value}"
    if keyword not in objects:
        raise InputError(unknown_key(keyword, objects + numbers))
    if isinstance(value, type):
        raise InputError(f"{keyword}: {value.__name__} is a class; pass {value.__name__}()")
    return own.add("topology" if keyword == "network" else keyword, "given", value)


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
