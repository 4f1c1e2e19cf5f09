"""A sweep whose runs a study chooses as it goes, in batches that all read the same inputs."""

import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

from qnexp.errors import InputError, plain_reason
from qnexp.identity.files import Input
from qnexp.messages import held_back, warn
from qnexp.runs.record import content_of
from qnexp.runs.result import Result, load_run
from qnexp.shell import override
from qnexp.sweeps.overrides import key_of
from qnexp.sweeps.preparing import Setup
from qnexp.sweeps.running import Sweep
from qnexp.sweeps.simulating import simulation_task
from qnexp.sweeps.sweep import OwnOptions, prepared

Built = Setup


class Trial(NamedTuple):
    """A run that has ended, with its result or with the reason that it has none."""

    directory: Path
    result: Result | None
    error: str | None = None


class Runner:
    """Takes each run as its whole list of overrides. `runner` makes one."""

    def __init__(self, sweep: Sweep, own: OwnOptions) -> None:
        self._sweep, self._own, self._planner = sweep, own, sweep.planner
        self._trials: dict[int, Trial] = {}
        self._inputs: dict[Path, bytes] = {}
        self._combinations = self._planner.combinations()
        usages = [self._planner.draft(run)[1] for run in self._combinations]
        unused = (each for usage in usages for each in usage.unused.items())
        self.idle = {key: line for key, line in unused if "has no effect" in line}
        """The user's keys that some of the user's runs leave idle. A trial may yet use them."""
        self._spared = set(self.idle).union(*(usage.used for usage in usages))

    def combinations(self) -> list[list[str]]:
        """Each combination of the user's overrides."""
        return deepcopy(self._combinations)

    def option(self, group: str, value: object, name: str) -> str:
        """Makes one more object an option, and returns the override that chooses it."""
        return self._own.add_object(group, value, name)

    def directory_of(self, run: Sequence[str]) -> Path:
        return self._planner.draft(run)[0].directory

    def build(self, run: Sequence[str]) -> Setup:
        """The run's objects, without running it. Raises an `InputError` if it is refused."""
        order, usage = self._planner.draft(run)
        self._planner.check([usage], self._spared)
        try:
            with held_back():
                inputs = (setup := Setup(order)).description.inputs
        except Exception as error:
            raise InputError(plain_reason(error) or traceback.format_exc().rstrip()) from None
        self._note_inputs(inputs, refuses=False)
        return setup

    def try_out(self, runs: Sequence[Sequence[str]]) -> list[Trial]:
        """One batch, in the runs' order. A run that is stored already is not done again."""
        sweep, orders = self._sweep, self._planner.plan(runs, self._spared | self._planner.used)
        if orders and not sweep.ended:  # Only now, so that a refused study leaves no directory.
            self._own.enter_context(sweep.opened())
        for number, directory, _, error, said in sweep.launch(orders):
            result = load_run(directory) if error is None else None
            self._note_inputs(result.provenance.inputs if result else {})
            self._trials[number] = Trial(directory, result, error)
            # The study reports stored warnings, and what was chosen differs with its own keys.
            stored = ("Chosen for", *(result.summary["warnings"] if result else ()))
            sweep.say((level, line) for level, line in said if not line.startswith(stored))
        return [self._trials[order.number] for order in orders]

    def _note_inputs(self, inputs: Mapping[str, Input], refuses: bool = True) -> None:
        """Trials that read different versions of a file could not be compared."""
        for read in inputs.values():
            file, content = Path(read.given).absolute(), content_of(read)
            if content is None or read.place.endswith(".pkl"):
                continue
            if self._inputs.setdefault(file, content) != content and refuses:
                raise InputError(
                    f"{file} was edited while the study ran, and its trials must all read the "
                    "same inputs. Run the study again"
                )


@contextmanager
def runner(
    overrides: Sequence[Any], directory: Path, progress: bool = True, **keywords: Any
) -> Iterator[Runner]:
    """The trials go to `directory`. The other arguments are those of `qnexp.sweep`.

    Trials draw no pictures and skip W&B, unless the overrides say otherwise.
    """
    keywords |= keywords.pop("objects", None) or {}
    with prepared(overrides, **keywords) as (own, words):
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
