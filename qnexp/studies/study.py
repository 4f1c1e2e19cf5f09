"""What all studies share: a directory, the cases that the user asks about, and their trials."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

from qnexp.comparison.ceilings import CEILING_SHARE, Ceilings
from qnexp.comparison.intervals import Estimate, Seeds
from qnexp.comparison.page import ReportFolder
from qnexp.comparison.runs import read_run
from qnexp.errors import InputError
from qnexp.figures.spelling import typed
from qnexp.identity.description import REPLICATE_KEYS
from qnexp.messages import choices, printable
from qnexp.runs.result import Result
from qnexp.shell import new_directory
from qnexp.sweeps.overrides import key_of
from qnexp.sweeps.preparing import Setup
from qnexp.sweeps.sweep import Runner, Trial, runner

_SEEDS, _MOST_SEEDS = 5, 100_000

Replicates = Mapping[Seeds, float | None]
"""A metric in each of the runs that differ only in their seeds."""


@dataclass(frozen=True)
class Case:
    """One combination of overrides, with the runs that differ from it only in their seeds."""

    runner: Runner
    overrides: Sequence[str]
    swept: Sequence[str]
    """Those that tell it from the user's other cases."""
    seeds: Sequence[Sequence[str]]
    """The further overrides of each run."""

    def changed(self, *changes: str) -> Self:
        """The changes replace overrides of the same keys."""
        keys = set(map(key_of, changes))
        kept = [text for text in self.overrides if key_of(text) not in keys]
        return replace(self, overrides=[*kept, *changes])

    def having(self, key: str, value: float | Sequence[float]) -> Self:
        """With this value of a key, also where the config does not list that key yet."""
        return self.changed(f"++{key}={typed(value).replace(' ', '')}")

    def sets(self, key: str) -> bool:
        return key in map(key_of, self.overrides)

    @property
    def runs(self) -> list[list[str]]:
        return [[*self.overrides, *seeds] for seeds in self.seeds]

    @cached_property
    def setup(self) -> Setup:
        """Its first run, built and checked but not carried out."""
        return self.runner.build(self.runs[0])

    @property
    def is_valid(self) -> bool:
        """Trying finds the limits of a user's own keys too."""
        with suppress(InputError):
            return bool(self.setup)
        return False

    def about(self, text: str) -> str:
        """The text, after the swept overrides if there are several cases."""
        return f"{printable(' '.join(self.swept))}: {text}" if self.swept else text


class Trials(list[Trial]):
    """The runs of one case."""

    @property
    def results(self) -> list[Result]:
        return [each.result for each in self if each.result]

    @property
    def failure(self) -> str | None:
        failed = (each for each in self if each.error is not None)
        return next((f"a trial failed, {t.directory.name}: {t.error}" for t in failed), None)

    @property
    def warnings(self) -> list[str]:
        """Of the first run that has any, since the other seeds' differ only in their figures."""
        lists = (each.summary["warnings"] for each in self.results)
        return [printable(line) for line in next(filter(None, lists), [])]


def run(cases: Sequence[Case], strict: bool = False) -> list[Trials]:
    """All in one batch, so that they can run side by side. If `strict`, none may fail."""
    done = iter(cases[0].runner.try_out([r for case in cases for r in case.runs]) if cases else ())
    found = [Trials(next(done) for _ in case.seeds) for case in cases]
    for trials in found:
        if strict and trials.failure:
            raise InputError(trials.failure)
    return found


class Study(NamedTuple):
    folder: ReportFolder
    cases: list[Case]
    verbose: bool
    config_dir: str | Path | None

    @contextmanager
    def answering(self, text: str) -> Iterator[Path]:
        """A folder for the study's files. Once those are in place, a command prints the text."""
        with self.folder.replacing() as scratch:
            yield scratch
            names = ", ".join(sorted(f.name for f in scratch.iterdir() if f.suffix != ".pdf"))
        if self.verbose:
            print(f"{text}\nWritten to {self.folder.path}: {names}")


@contextmanager
def opened(
    kind: str,
    files: Sequence[str],
    overrides: Sequence[Any],
    seeds: int | None = None,
    out: str | Path | None = None,
    verbose: bool = False,
    **options: Any,
) -> Iterator[Study]:
    """Holds the directory, and makes a sweep in it with the `options` of `qnexp.sweep`.

    A directory in which the `files` would replace the user's is refused before any work.
    """
    if seeds is not None and (type(seeds) is not int or not 1 <= seeds <= _MOST_SEEDS):
        raise InputError(f"seeds {seeds!r}: must be a whole number from 1 to {_MOST_SEEDS:,}")
    folder = ReportFolder(path := new_directory(kind) if out is None else Path(out), kind)
    with runner(overrides, path / "runs", **options) as trials:
        cases = _cases(trials, seeds)
        with folder.claimed():
            folder.check_free(files)
            yield Study(folder, cases, verbose, options.get("config_dir"))


def _cases(trials: Runner, seeds: int | None) -> list[Case]:
    groups = defaultdict(list)
    for words in trials.combinations():
        rest = tuple(text for text in words if key_of(text) not in REPLICATE_KEYS)
        groups[rest].append(tuple(text for text in words if text not in rest))
    common = set.intersection(*map(set, groups))
    return [
        Case(trials, rest, [text for text in rest if text not in common], _seeded(own, seeds))
        for rest, own in groups.items()
    ]


def _seeded(replicates: list[tuple[str, ...]], count: int | None) -> list[tuple[str, ...]]:
    """Swept seeds are the replicates. Otherwise `count` seeds count up from `seed`."""
    given = {text for each in replicates for text in each if key_of(text) == "seed"}
    if len(given) > 1:
        if count not in (None, len(given)):
            raise InputError(f"{count} seeds were asked for, but seed lists {len(given)}; give one")
        return list(dict.fromkeys(replicates))
    first = next(iter(given), "seed=0").partition("=")[2]
    if not first.isdecimal():
        raise InputError(f"seed={first}: must be a whole number, the first of the study's seeds")
    return [
        (*(text for text in each if text not in given), f"seed={int(first) + number}")
        for each in replicates
        for number in range(count or _SEEDS)
    ]


class Metric:
    """Any number that `qnexp compare` can show, by its name.

    One run of the `case` goes ahead of all others, so that a misspelt name costs no more than that.
    """

    def __init__(self, name: str, case: Case) -> None:
        self.name, self._ceilings = name, Ceilings(0) if name == CEILING_SHARE else None
        for result in Trials(case.runner.try_out(case.runs[:1])).results:
            if name not in (known := self._figures(result)):
                hint = choices(name, [*known, CEILING_SHARE])
                raise InputError(f"metric {name!r}: these runs have no number of that name; {hint}")

    def of(self, trials: Trials) -> Replicates:
        return {
            tuple(map(result.settings.get, REPLICATE_KEYS)): self._figures(result).get(self.name)
            for result in trials.results
        }

    def _figures(self, result: Result) -> Mapping[str, float | None]:
        return read_run(result, ceilings=self._ceilings).metrics


def gaps(one: Replicates, other: Replicates) -> list[tuple[Seeds, float]]:
    """The first minus the second, on the seeds for which both have a value."""
    return [
        (seeds, value - theirs)
        for seeds, value in one.items()
        if value is not None and (theirs := other.get(seeds)) is not None
    ]


def with_intervals(**estimates: Estimate) -> dict[str, float | None]:
    """As the studies' files hold estimates: each `NAME` is followed by `NAME_ci95`."""
    return {
        f"{name}{ending}": figure
        for name, each in estimates.items()
        for ending, figure in zip(("", "_ci95"), each, strict=True)
    }
