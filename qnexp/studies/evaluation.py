"""Is a scheduler better: its runs beside the baselines' in each scenario of the suite."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import median
from typing import Any

import polars as pl

from qnexp.comparison.experiments import Difference, Experiment
from qnexp.comparison.intervals import UNDEFINED, holm
from qnexp.comparison.runs import read_run
from qnexp.errors import InputError
from qnexp.figures.spelling import is_scheduler_key
from qnexp.messages import printable
from qnexp.simulation.catalog import is_lower_better
from qnexp.studies.evaluation_report import COLUMNS, FILES, TIME, WAYS, Row, report, with_outcome
from qnexp.studies.study import Case, Trials, opened
from qnexp.studies.suite import SUITE, Benchmark, ceiling, run_once
from qnexp.sweeps.order import FOR_ONE_SCHEDULER
from qnexp.sweeps.overrides import key_of

_NO_CHANGES = ("experiment", "figures", "wandb")


def evaluate(
    *overrides: Any,
    quick: bool = False,
    schedulers: Mapping[str, type] | None = None,
    **options: Any,
) -> pl.DataFrame:
    """Judge a scheduler against the baselines in a suite of scenarios, as `qnexp evaluate` does.

    Args:
        overrides: Your scheduler, or `scheduler=NAME` and its keys. `experiment=A,B` chooses some
            of the scenarios. Any other setting changes the scenarios, for the baselines too.
        quick: Whether to make shorter runs, which give wider intervals, and to leave out the
            ceiling of requests over repeaters.
        schedulers: Makes classes of your own into options. All are judged, unless you name one.
        options: `seeds` is the number of runs of each trial, 5 by default. `out` is the directory
            to write to and to resume in, by default a new one under `outputs/`. `verbose=True`
            prints the answer. Those of `qnexp.sweep` work too, such as `jobs` and `network`.

    Returns:
        The rows of evaluation.csv: for each `scenario` and `scheduler`, the `mean` of the headline
        `metric` and `ci95`, half the width of its 95% interval. The other columns are:

        - `role`: `evaluated`, `baseline`, or `reference` for one that sees more than yours.
        - `verdict`: `wins`, `ties`, `loses`, `fails`, `refused`, or with one seed `undecided`.
        - `rank`, by the means, and `beats`, the baselines that it is significantly better than.
        - `best_baseline`, `gain` and `gain_ci95`: the baseline that the verdict is about, and by
          what share of that baseline's mean the scheduler is better.
        - `share_of_best`, its mean over that baseline's, or the inverse where less is better.
        - `ceiling_share`, the mean over the ceiling. That is solved for the first seed, so it is
          uncertain by a percent or two where the seed draws the flows.
        - `scheduling_ms_per_slot`, the median wall time, if this call made all the runs.
        - `runs`, `overrides` and `reason`: the runs that finished, the scheduler's own keys, and
          why there is no verdict.

    >>> evaluate(qnexp.Edf(), "experiment=deadlines", quick=True)  # doctest: +SKIP
    """
    keys = {key_of(text) for text in overrides if isinstance(text, str)}
    for key, every in {"scheduler": schedulers, "experiment": SUITE}.items():
        if every and isinstance(every, Mapping) and key not in keys:
            overrides = (f"{key}={','.join(map(str, every))}", *overrides)
    with opened("evaluation", FILES, overrides, schedulers=schedulers, **options) as study:
        contests = _contests(study.cases, quick)
        candidates = [each for contest in contests for each in contest.candidates]
        _run(candidates, shared=False)
        if all(each.error for each in candidates):
            raise InputError(f"it finished no scenario; the first: {candidates[0].error}")
        _run([each for contest in contests for each in contest.baselines], shared=True)
        changes = dict.fromkeys(text for contest in contests for text in contest.changes)
        return report(study, [list(each.rows(quick)) for each in contests], quick, list(changes))


class _Entry:
    """A scheduler in one scenario. `overrides` are its own, among them `scheduler=NAME`."""

    def __init__(self, overrides: list[str], scenario: Case, metric: str) -> None:
        self.case, self.trials, self._metric = scenario.changed(*overrides), Trials(), metric
        names = [text.partition("=")[2] for text in overrides if key_of(text) == "scheduler"]
        self.name = printable(names[-1])
        self.options = printable(" ".join(t for t in overrides if key_of(t) != "scheduler"))
        self.label = f"{self.name} {self.options}".rstrip()
        self.error: str | None = None
        self.time_ms: float | None = None
        self.estimate, self.score = UNDEFINED, -math.inf
        self.reacts = False
        """Whether it chooses paths after the links' attempts."""
        try:
            decides_twice = getattr(self.case.setup.scheduler, "reserve", None) is not None
            self.reacts = decides_twice and self.case.setup.settings["pairs"] == "reserved"
        except InputError as error:
            self.error = str(error)

    def take(self, trials: Trials, are_new: bool) -> None:
        """If one trial failed, the others would flatter it."""
        self.trials = trials
        self.error = next((each.error for each in trials if each.error is not None), None)
        if self.error:
            return
        self.experiment = runs = Experiment([read_run(each) for each in trials.results])
        # Completion times count only if all jobs ended well, or giving up long ones would pay.
        if self._metric != "mean_job_us" or runs.mean("job_success_ratio").mean == 1:
            self.estimate, self.score = runs.mean(self._metric), runs.score(self._metric)
        if are_new:  # The median, since a process's first run also loads compiled code.
            self.time_ms = median(each.summary[TIME] for each in trials.results)

    def is_same(self, other: "_Entry") -> bool:
        if self.error or other.error:
            return self.label == other.label
        return self.experiment.settings == other.experiment.settings


@dataclass
class _Contest:
    """One scenario, with all who ran in it. `changes` are the user's overrides of it."""

    label: str
    benchmark: Benchmark
    case: Case
    changes: list[str]
    candidates: list[_Entry] = field(default_factory=list)

    @cached_property
    def baselines(self) -> list[_Entry]:
        """There are none if no candidate has a result."""
        if all(each.error for each in self.candidates):
            return []
        options = (f"scheduler={each}".split() for each in self.benchmark.baselines.split(","))
        return [_Entry(each, self.case, self.benchmark.metric) for each in options]

    def rows(self, quick: bool) -> Iterator[Row]:
        """From the best down. A baseline under evaluation has one row."""
        others = [b for b in self.baselines if not any(map(b.is_same, self.candidates))]
        everyone, metric = [*self.candidates, *others], self.benchmark.metric
        whole = next((each for each in self.baselines + self.candidates if not each.error), None)
        most, notes = ceiling(whole.case, whole.trials, metric, quick) if whole else (None, [])
        names, reacts = [each.name for each in everyone], any(c.reacts for c in self.candidates)
        for each in sorted(everyone, key=lambda each: -each.score):
            mean, ci95 = each.estimate
            role = "reference" if each.reacts and not reacts else "baseline"
            yield dict.fromkeys(COLUMNS) | {
                "scenario": self.label,
                "scheduler": each.name if names.count(each.name) == 1 else each.label,
                "label": each.label,
                "metric": metric,
                "mean": mean,
                "ci95": ci95,
                "role": role if each in others else "evaluated",
                "ceiling_share": mean / most if mean is not None and most else None,
                "ceiling": most,
                "ceiling_notes": notes,
                "warnings": each.trials.warnings,
                "error": each.error,
                TIME: each.time_ms,
                "runs": len(each.trials.results),
                "overrides": each.options or None,
                **(self._standing(each) if each.error or each not in others else {}),
            }

    def _standing(self, entry: _Entry) -> Row:
        """Against each baseline that sees no more than it does."""
        metric = self.benchmark.metric
        if entry.error:
            return _trouble(entry.error)
        alike = (b for b in self.baselines if b.reacts <= entry.reacts and not b.is_same(entry))
        rivals = sorted((b for b in alike if b.score > -math.inf), key=lambda b: -b.score)
        if not rivals or entry.estimate.mean is None:
            reason = "it left jobs unfinished" if metric == "mean_job_us" and rivals else None
            return {"verdict": "undecided", "reason": reason or f"no {metric} can be compared"}
        gaps, outcomes = [Difference(entry.experiment, each.experiment) for each in rivals], {}
        levels = holm([gap.p_value(metric) for gap in gaps])
        for rival, gap, level in zip(rivals, gaps, levels, strict=True):
            gap.corrected[metric] = level
            outcomes[rival.label] = WAYS.get(gap.outcome(metric), "undecided")
        sign, (gain, ci95) = -1 if is_lower_better(metric) else 1, gaps[0].relative(metric)
        return {
            "verdict": outcomes[rivals[0].label],
            "rank": 1 + sum(each.score > entry.score for each in rivals),
            "beats": with_outcome(outcomes, "wins") or None,
            "best_baseline": rivals[0].label,
            "gain": gain and sign * gain,
            "gain_ci95": ci95,
            "share_of_best": None if gain is None else (1 + gain) and (1 + gain) ** sign,
            "reason": None if self.case.seeds[1:] else "one seed cannot tell a gain from chance",
            "outcomes": outcomes,
        }


def _contests(cases: Sequence[Case], quick: bool) -> list[_Contest]:
    """One for each scenario, with the candidates that the overrides name."""
    contests: dict[tuple[str, ...], _Contest] = {}
    for case in cases:
        if not case.sets("scheduler"):
            raise InputError("name the scheduler to evaluate, as in scheduler=max_success")
        keys = {text: key_of(text) for text in case.overrides}
        own = [
            text for text, key in keys.items() if is_scheduler_key(key) or key in FOR_ONE_SCHEDULER
        ]
        shared = tuple(text for text in keys if text not in own)
        name = [text for text in shared if keys[text] == "experiment"][-1].partition("=")[2]
        if name not in SUITE:
            raise InputError(
                f"experiment={name}: is no scenario of the suite; choose from {', '.join(SUITE)}"
            )
        slots = SUITE[name].quick_slots if quick else SUITE[name].slots
        scenario = replace(case, overrides=[f"slots={slots}"]).changed(*shared)
        changes = [text for text in shared if not keys[text].startswith(_NO_CHANGES)]
        label = printable(" ".join([name, *(text for text in changes if text in case.swept)]))
        contest = contests.setdefault(shared, _Contest(label, SUITE[name], scenario, changes))
        contest.candidates.append(_Entry(own, scenario, SUITE[name].metric))
    return list(contests.values())


def _run(entries: Sequence[_Entry], shared: bool) -> None:
    going = [each for each in entries if not each.error]
    for each, done in zip(going, run_once([each.case for each in going], shared), strict=True):
        each.take(*done)


def _trouble(error: str) -> Row:
    """Whether a scheduler fails or is refused, and the reason in a line."""
    if re.search(r"(?m)^Traceback \(most", error):
        last = re.split(r"(?m)^  .*\n", error)[-1]
        return {"verdict": "fails", "reason": printable(". ".join(last.splitlines()))}
    verdict = "fails" if re.match(r"scheduler \S+, slot \d+: ", error) else "refused"
    return {"verdict": verdict, "reason": printable(" ".join(error.split()))}
