"""A sweep whose runs a study chooses as it goes, in batches that all read the same inputs."""

import inspect
import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from qnexp.errors import InputError, plain_reason
from qnexp.identity import digest, flatten
from qnexp.identity.files import Input
from qnexp.messages import Messages, warn
from qnexp.runs.record import content_of
from qnexp.runs.result import Result, load_run
from qnexp.settings import split_sheet
from qnexp.shell import override
from qnexp.simulation.scenario import PARTS, Scenario
from qnexp.simulation.slot import Scheduler
from qnexp.sweeps.composing import explained
from qnexp.sweeps.order import Order
from qnexp.sweeps.overrides import key_of
from qnexp.sweeps.own import OwnOptions
from qnexp.sweeps.preparing import set_up
from qnexp.sweeps.running import Sweep
from qnexp.sweeps.simulating import simulation_task
from qnexp.sweeps.sweep import Directory, prepared


class Built(NamedTuple):
    """A run whose parts were made and checked, and that was not carried out."""

    config: Mapping[str, Any]
    """Every key, dotted."""
    settings: Mapping[str, Any]
    """What decides its results."""
    counts: frozenset[str]
    """The keys that their class declares as whole numbers, and may not check itself."""
    scenario: Scenario
    scheduler: Scheduler

    def value(self, key: str) -> Any:
        own = self.config.get(key)
        return self.settings.get(key) if own is None else own


class Trial(NamedTuple):
    """A run that has ended, with its result or with the reason that it has none."""

    directory: Path
    result: Result | None
    error: str | None = None


class Runner:
    """Takes each run as its whole list of overrides. `runner` makes one."""

    def __init__(self, sweep: Sweep, own: OwnOptions, stack: ExitStack, progress: bool) -> None:
        self._sweep, self._own, self._planner = sweep, own, sweep.planner
        self._stack, self._progress = stack, progress
        self._pins = _Pins(sweep.directory.absolute() / ".inputs")
        self._trials: dict[int, Trial] = {}
        self._combinations = sweep.composer.combinations(sweep.config)
        usages = [self._planner.draft(run).usage for run in self._combinations]
        self.idle = {key: line for usage in usages for key, line in usage.idle.items()}
        """The user's keys that some of the user's runs leave idle. A trial may yet use them."""
        self._spared = set(self.idle).union(*(usage.used for usage in usages))

    def combinations(self) -> list[list[str]]:
        """Each combination of the user's overrides."""
        return deepcopy(self._combinations)

    def option(self, group: str, value: object, name: str) -> str:
        """Makes one more object an option, and returns the override that chooses it."""
        return self._own.add_object(group, value, name)

    def directory_of(self, run: Sequence[str]) -> Path:
        with explained():
            return self._planner.draft(run).order.directory

    def build(self, run: Sequence[str]) -> Built:
        """Raises an `InputError` if the run's settings are refused."""
        with explained():
            planned = self._planner.draft(run)
        self._planner.check([planned.usage], self._spared)
        try:
            setup = set_up(self._pins.applied(planned.order))
            self._pins.holds(setup.description.inputs.values())
        except Exception as error:
            raise InputError(plain_reason(error) or traceback.format_exc().rstrip()) from None
        scenario, scheduler = setup.scenario, setup.scheduler
        parts = {group: getattr(scenario, group) for group in PARTS} | {"scheduler": scheduler}
        return Built(flatten(setup.config), setup.settings, _counts(parts), scenario, scheduler)

    def try_out(self, runs: Sequence[Sequence[str]]) -> list[Trial]:
        """One batch, in the runs' order. A run that is stored already is not done again."""
        sweep, pins = self._sweep, self._pins
        with explained():
            planned = self._planner.plan(runs, self._spared | self._planner.used)
        if planned and not sweep.ended:  # Only now, so that a refused study leaves no directory.
            self._stack.enter_context(sweep.opened(self._progress))
        waiting = [run for run in planned if run.order.number not in self._trials]
        for _ in range(2):  # A file that is saved during a batch costs that batch once more.
            batch = [replace(run, order=pins.applied(run.order)) for run in waiting]
            for number, directory, _, error, said in sweep.launch(batch, again=True):
                result = load_run(directory) if error is None else None
                if result is None or pins.holds(result.provenance.inputs.values()):
                    self._trials[number] = Trial(directory, result, error)
                    stored = result.summary["warnings"] if result else ()
                    sweep.say(each for each in said if each[1] not in stored and _is_news(each[1]))
            if not (waiting := [run for run in waiting if run.order.number not in self._trials]):
                return [self._trials[run.order.number] for run in planned]
        raise InputError(
            f"{pins.changed} was edited while the study ran, and its trials must all read the "
            "same inputs. Run the study again"
        )


def _is_news(line: str) -> bool:
    """What was chosen for a trial differs with the very keys that a study varies."""
    return not line.startswith("Chosen for")


class _Pins:
    """The inputs as the study first read them. A file that changes is replaced by a copy."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._first: dict[Path, Input] = {}
        self.changed: Path | None = None

    def holds(self, inputs: Iterable[Input]) -> bool:
        """Whether a run read the same inputs as those before it."""
        for read in inputs:
            if (content := content_of(read)) is not None and not read.place.endswith(".pkl"):
                file = split_sheet(Path(read.given).absolute())[0]
                if self._first.setdefault(file, read._replace(content=content)).content != content:
                    self.changed = file
                    return False
        return True

    def applied(self, order: Order) -> Order:
        config = deepcopy(order.config)
        for file, first in self._first.items():
            *groups, name = first.key.split(".")
            node = config.get(groups[0], {}) if len(groups) == 1 else {}
            if not isinstance(node.get(name), str):
                continue
            named, sheet = split_sheet(Path(node[name]).expanduser().absolute())
            if named == file and not (file.is_file() and file.read_bytes() == first.content):
                node[name] = f"{self._copy(file, first)}{f'#{sheet}' if sheet else ''}"
        return replace(order, config=config, said=Messages())

    def _copy(self, file: Path, first: Input) -> Path:
        copy, content = self._folder / digest(str(file))[:8] / file.name, content_of(first) or b""
        if not (copy.exists() and copy.read_bytes() == content):
            warn(f"{file} was edited while the study ran, which goes on with the earlier version")
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.touch(first.mode)
            copy.write_bytes(content)
        return copy


def _counts(parts: Mapping[str, object]) -> frozenset[str]:
    """The arguments that are annotated as `int`, or that have one as their unannotated default."""
    return frozenset(
        f"{group}.{each.name}"
        for group, part in parts.items()
        for each in inspect.signature(type(part)).parameters.values()
        if each.annotation in (int, int | None, "int", "int | None")
        or (each.annotation is each.empty and type(each.default) is int)
    )


@contextmanager
def runner(
    overrides: Sequence[Any],
    directory: Path,
    objects: Mapping[str, Any] | None = None,
    schedulers: Mapping[str, type] | None = None,
    config_dir: Directory | None = None,
    jobs: int = 1,
    progress: bool = True,
) -> Iterator[Runner]:
    """The trials go to `directory`. The other arguments are those of `qnexp.sweep`.

    Trials draw no pictures and skip W&B, unless the overrides say otherwise.
    """
    with (
        prepared(overrides, objects or {}, schedulers, config_dir, jobs) as (own, words),
        ExitStack() as stack,
    ):
        keys = set(map(key_of, words))
        if "hydra.sweep.subdir" in keys:
            raise InputError("a study finds its trials by name, so leave out hydra.sweep.subdir")
        usual = [override("hydra.sweep.dir", directory), "figures=false"]
        if not any(key.partition(".")[0] == "wandb" for key in keys):
            usual.append("wandb.mode=disabled")
        words = [*(text for text in usual if key_of(text) not in keys), *words]
        sweep = Sweep(own.composer, "config", words, simulation_task, own.given)
        if sweep.searches:
            raise InputError("a study chooses its own trials, so leave out hydra/sweeper")
        yield (made := Runner(sweep, own, stack, progress))
        for key in made.idle.keys() - sweep.planner.used:
            warn(made.idle[key])
