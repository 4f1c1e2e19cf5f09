"""What a study asks of a sweep: runs to look at and to run, and a metric of each over its seeds."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from qnexp.comparison.ceilings import CEILING_SHARE, Ceilings
from qnexp.comparison.intervals import Estimate, Seeds, estimate
from qnexp.comparison.runs import read_run
from qnexp.errors import InputError
from qnexp.figures.spelling import is_number, typed
from qnexp.identity import REPLICATE_KEYS
from qnexp.messages import choices, printable
from qnexp.runs.result import Result
from qnexp.sweeps.batches import Built, Runner, Trial
from qnexp.sweeps.overrides import key_of as key_of

SEEDS = 5
_MOST_SEEDS = 100_000

Run = Sequence[str]
"""The overrides of one run."""
Replicates = Mapping[Seeds, float | None]
"""A metric in each of the runs that differ only in their seeds."""


class Case(NamedTuple):
    """One combination of the user's overrides, apart from the seeds."""

    overrides: list[str]
    swept: list[str]
    """Those that tell it from the other cases."""
    seeds: list[list[str]]
    """The further overrides of each replicate."""

    def changed(self, *changes: str) -> "Case":
        """The changes replace overrides of the same keys."""
        keys = set(map(key_of, changes))
        kept = [text for text in self.overrides if key_of(text) not in keys]
        return self._replace(overrides=[*kept, *changes])

    def runs(self, *changes: str) -> list[list[str]]:
        """One for each replicate."""
        overrides = self.changed(*changes).overrides
        return [[*overrides, *seeds] for seeds in self.seeds]

    def setting(self, key: str, value: float | Sequence[float]) -> str:
        """The override that sets the key, also where the config does not list it yet."""
        added = any(text.startswith("+") and key_of(text) == key for text in self.overrides)
        sign = "++" * (added or key.startswith("topology.hardware."))
        if isinstance(value, Sequence):
            return f"{sign}{key}=[{','.join(map(typed, value))}]"
        return f"{sign}{key}={typed(value)}"

    @property
    def label(self) -> str:
        return printable(" ".join(self.swept))

    def about(self, text: str) -> str:
        """The text, after the label if there are several cases."""
        return f"{self.label}: {text}" if self.swept else text


def cases(runner: Runner, seeds: int | None) -> list[Case]:
    """Swept seeds are the replicates. Otherwise `seeds` count up from `seed`."""
    if seeds is not None and (type(seeds) is not int or not 1 <= seeds <= _MOST_SEEDS):
        raise InputError(f"seeds {seeds!r}: must be a whole number from 1 to {_MOST_SEEDS:,}")
    groups: dict[tuple[str, ...], list[list[str]]] = {}
    for run in runner.combinations():
        rest = tuple(text for text in run if key_of(text) not in REPLICATE_KEYS)
        groups.setdefault(rest, []).append([text for text in run if text not in rest])
    return [
        Case(
            list(rest),
            [text for text in rest if not all(text in other for other in groups)],
            _with_seeds(replicates, seeds),
        )
        for rest, replicates in groups.items()
    ]


def _with_seeds(replicates: list[list[str]], count: int | None) -> list[list[str]]:
    given = {text for each in replicates for text in each if key_of(text) == "seed"}
    if len(given) > 1:
        if count not in (None, len(given)):
            raise InputError(f"{count} seeds were asked for, but seed lists {len(given)}; give one")
        return [list(each) for each in dict.fromkeys(map(tuple, replicates))]
    first = next(iter(given), "seed=0").partition("=")[2]
    if not first.isdecimal():
        raise InputError(f"seed={first}: must be a whole number, the first of the study's seeds")
    return [
        [*(text for text in each if text not in given), f"seed={int(first) + number}"]
        for each in replicates
        for number in range(count or SEEDS)
    ]


def run_groups(runner: Runner, groups: Sequence[Sequence[Run]]) -> list[list[Trial]]:
    """All in one batch, so that they can run side by side."""
    trials = iter(runner.try_out([run for group in groups for run in group]))
    return [[next(trials) for _ in group] for group in groups]


def first_failure(trials: Iterable[Trial]) -> str | None:
    failed = (f"{each.directory.name}: {each.error}" for each in trials if each.error is not None)
    return next(failed, None)


def warnings_of(trials: Iterable[Trial]) -> list[str]:
    """Those of the first run that has any, since the other seeds' differ only in their figures."""
    lists = (each.result.summary.get("warnings") for each in trials if each.result)
    return [printable(line) for line in next(filter(None, lists), [])]


def built_with(
    runner: Runner, case: Case, key: str, value: float | Sequence[float]
) -> Built | None:
    """None if the key cannot have this value. Trying finds the limits of a user's keys too."""
    with suppress(InputError):
        return runner.build(case.runs(case.setting(key, value))[0])
    return None


def is_whole(runner: Runner, case: Case, built: Built, key: str, low: float, high: float) -> bool:
    """Whether the key takes only whole numbers, given that it takes `low` and `high`."""
    if not (float(low).is_integer() and float(high).is_integer()):
        return False
    between = low + 0.5 if low < high else low - 0.5
    return key in built.counts or not built_with(runner, case, key, between)


class Metric:
    """Any number that `qnexp compare` can show, by its name."""

    def __init__(self, name: str) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"metric {name!r}: must be a name, such as success_ratio")
        self.name = name
        self._ceilings = Ceilings(0) if name == CEILING_SHARE else None

    def check(self, runner: Runner, run: Run) -> None:
        """Runs one run ahead of the others, so that a misspelt name costs no more than that."""
        (trial,) = runner.try_out([run])
        if trial.result and self.name not in (known := self._figures(trial.result)):
            raise InputError(
                f"metric {self.name!r}: these runs have no number of that name; "
                f"{choices(self.name, [*known, CEILING_SHARE])}"
            )

    def of(self, trials: Iterable[Trial]) -> Replicates:
        return {
            tuple(map(result.settings.get, REPLICATE_KEYS)): self._figures(result).get(self.name)
            for each in trials
            if (result := each.result)
        }

    def _figures(self, result: Result) -> Mapping[str, float | None]:
        value = result.summary.get(self.name, "")
        if value is None or (is_number(value) and math.isfinite(value)):  # It spares the tables.
            return {self.name: value}
        return read_run(result, ceilings=self._ceilings).metrics


def mean_of(replicates: Replicates) -> Estimate:
    return estimate(replicates.items())


def gaps(one: Replicates, other: Replicates) -> Replicates:
    """The first minus the second, on the seeds for which both have a value."""
    return {
        seeds: value - theirs
        for seeds, value in one.items()
        if value is not None and (theirs := other.get(seeds)) is not None
    }
