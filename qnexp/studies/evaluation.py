"""Is a scheduler better: its runs beside the baselines' in each scenario of the suite."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from statistics import fmean, median
from typing import Any

import polars as pl

from qnexp.comparison.experiments import Difference, Experiment
from qnexp.comparison.intervals import UNDEFINED, holm
from qnexp.comparison.page import PAGE, Section, Table, for_terminal, write_page
from qnexp.comparison.runs import read_run
from qnexp.errors import InputError
from qnexp.figures.labels import joined, metric_label
from qnexp.figures.spelling import is_scheduler_key, percent, suited
from qnexp.formats.table import write_csv
from qnexp.messages import printable, some
from qnexp.simulation.catalog import is_lower_better
from qnexp.studies.study import Case, Study, Trials, opened
from qnexp.studies.suite import SUITE, VERSION, Benchmark, ceiling, run_once
from qnexp.sweeps.overrides import key_of

_OF_SCHEDULERS = ("milp_similarity", "max_utility_alpha")
_NO_CHANGES = ("experiment", "figures", "wandb")
_FILES = (PAGE, "evaluation.csv", "evaluation.png", "evaluation.pdf")
_TIME = "scheduling_ms_per_slot"
_COLUMNS: dict[str, Any] = {
    **{"scenario": str, "scheduler": str, "metric": str, "mean": float, "ci95": float, "role": str},
    **{"verdict": str, "best_baseline": str, "gain": float, "gain_ci95": float},
    **{"ceiling_share": float, _TIME: float, "runs": int, "overrides": str, "reason": str},
    **{"rank": int, "share_of_best": float, "beats": str},
}
_WAYS: dict[str | None, str] = {"better": "wins", "tie": "ties", "worse": "loses"}
_TROUBLES = {"fails": "fails", "refused": "is refused", "undecided": "cannot be judged"}
_METHOD = (
    "All schedulers of a scenario met the same requests on the same network. One beats another if "
    "their paired difference is significant at 5%, after Holm's correction over the scenario's "
    "baselines. A reference chooses paths after the links' attempts, which the evaluated scheduler "
    "does not. The ceiling may lie out of reach."
)

Row = dict[str, Any]
"""Of evaluation.csv, with the `ceiling`, and the scheduler's full `label` and its `outcomes`."""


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
        quick: Whether to make shorter runs, which give wider intervals.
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
        if every and key not in keys:
            overrides = (f"{key}={','.join(every)}", *overrides)
    with opened("evaluation", _FILES, overrides, schedulers=schedulers, **options) as study:
        contests = _contests(study.cases, quick)
        candidates = [each for contest in contests for each in contest.candidates]
        _run(candidates, shared=False)
        if all(each.error for each in candidates):
            raise InputError(f"it finished no scenario; the first: {candidates[0].error}")
        _run([each for contest in contests for each in contest.baselines], shared=True)
        return _report(study, contests, quick)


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
            self.time_ms = median(each.summary[_TIME] for each in trials.results)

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
        options = (f"scheduler={each}".split() for each in self.benchmark.baselines.split(","))
        is_open = not all(each.error for each in self.candidates)
        return [_Entry(each, self.case, self.benchmark.metric) for each in options if is_open]

    @cached_property
    def ceiling(self) -> tuple[float | None, list[str]]:
        for whole in (each for each in self.baselines + self.candidates if not each.error):
            return ceiling(whole.case, whole.trials, self.benchmark.metric)
        return None, []

    def rows(self) -> Iterator[Row]:
        """From the best down. A baseline under evaluation has one row."""
        others = [b for b in self.baselines if not any(map(b.is_same, self.candidates))]
        everyone, (most, _) = [*self.candidates, *others], self.ceiling
        names, reacts = [each.name for each in everyone], any(c.reacts for c in self.candidates)
        for each in sorted(everyone, key=lambda each: -each.score):
            mean, ci95 = each.estimate
            role = "reference" if each.reacts and not reacts else "baseline"
            yield dict.fromkeys(_COLUMNS) | {
                "scenario": self.label,
                "scheduler": each.name if names.count(each.name) == 1 else each.label,
                "label": each.label,
                "metric": self.benchmark.metric,
                "mean": mean,
                "ci95": ci95,
                "role": role if each in others else "evaluated",
                "ceiling_share": mean / most if mean is not None and most else None,
                "ceiling": most,
                _TIME: each.time_ms,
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
            outcomes[rival.label] = _WAYS.get(gap.outcome(metric), "undecided")
        sign, (gain, ci95) = -1 if is_lower_better(metric) else 1, gaps[0].relative(metric)
        return {
            "verdict": outcomes[rivals[0].label],
            "rank": 1 + sum(each.score > entry.score for each in rivals),
            "beats": _with_outcome(outcomes, "wins") or None,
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
        own = [text for text, key in keys.items() if is_scheduler_key(key) or key in _OF_SCHEDULERS]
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


def _report(study: Study, contests: Sequence[_Contest], quick: bool) -> pl.DataFrame:
    """Writes the files, and returns the rows of evaluation.csv."""
    from qnexp.figures.studies import draw_scores

    by_contest = [list(contest.rows()) for contest in contests]
    rows, judged = list(chain(*by_contest)), defaultdict(list)
    for row in (row for row in rows if row["role"] == "evaluated"):
        judged[row["label"]].append(row)
    sentences = [line for label, own in judged.items() for line in _sentences(label, own)]
    sentences.append(_conditions(contests, quick))
    frame, overview = pl.DataFrame(rows, _COLUMNS), _overview(judged)
    with study.answering(for_terminal(*sentences[:-1], overview, sentences[-1])) as folder:
        write_csv(frame, folder / _FILES[1])
        panels = [own for own in by_contest if own[0]["mean"] is not None]
        figures = [draw_scores(panels, folder / _FILES[2])] if panels else []
        sections = [
            Section("Result", sentences, [overview], figures),
            Section("Each scenario", [_METHOD], list(map(_table, panels)), folded=True),
            *_remarks(contests),
        ]
        write_page(folder, f"Evaluation of {joined(list(judged))}", [], sections)
    return frame


def _sentences(label: str, rows: Sequence[Row]) -> Iterator[str]:
    """How a scheduler did on the whole, and where it could not be judged."""
    shares = {r["scenario"]: r["share_of_best"] for r in rows if r["share_of_best"] is not None}
    if ranked := [f"{percent(shares[x])} in {x}" for x in sorted(shares, key=shares.__getitem__)]:
        spread = f" on average, from {ranked[0]} to {ranked[-1]}" if ranked[1:] else ""
        yield f"{label} reaches {percent(fmean(shares.values()))} of the best baseline{spread}."
    outcomes = Counter(way for row in rows for way in row.get("outcomes", {}).values())
    if outcomes.keys() - {"undecided"}:
        counts = joined([f"{way} {outcomes[way]}" for way in _WAYS.values()])
        yield f"Of {some(outcomes.total(), 'pairing')} with a baseline, it {counts}."
    troubles = defaultdict(list)
    for row in (row for row in rows if row["reason"]):
        troubles[_TROUBLES[row["verdict"]], row["reason"].rstrip(".")].append(row["scenario"])
    for (what, reason), scenarios in troubles.items():
        yield f"{label} {what} in {joined(scenarios)}: {reason}."


def _overview(judged: Mapping[str, Sequence[Row]]) -> Table:
    lines = [["Scheduler", "Scenario", "Rank", "Share of the best", "Beats", "Ties", "Loses to"]]
    for row in chain(*judged.values()):
        outcomes = row.get("outcomes", {})
        rank = f"{row['rank']} of {len(outcomes) + 1}" if outcomes else row["verdict"]
        names = (_with_outcome(outcomes, way).replace(" scheduler.", " ") for way in _WAYS.values())
        lines.append([row["label"], row["scenario"], rank, percent(row["share_of_best"]), *names])
    header, *cells = lines if len(judged) > 1 else (line[1:] for line in lines)
    return Table("Against the baselines", header, cells, len(header))


def _with_outcome(outcomes: Mapping[str, str], way: str) -> str:
    return ", ".join(name for name in outcomes if outcomes[name] == way)


def _conditions(contests: Sequence[_Contest], quick: bool) -> str:
    """What makes the figures comparable with those of another evaluation, or not."""
    text = (
        f"This is version {VERSION} of the suite, in {'quick' if quick else 'full'} mode, with "
        f"{some(len(contests[0].case.seeds), 'run')} of each scheduler in each scenario."
    )
    if changes := dict.fromkeys(each for contest in contests for each in contest.changes):
        text += f" Its scenarios were changed by {' '.join(changes)}, for the baselines too."
    return printable(text)


def _table(rows: Sequence[Row]) -> Table:
    labels = metric_label(rows[0]["metric"]), "Gain", metric_label("ceiling_share")
    cells = []
    for row in rows:
        mean, gain = suited(row["mean"], row["ci95"]), percent(row["gain"], row["gain_ci95"], True)
        cells.append([row["scheduler"], row["role"], mean, gain, percent(row["ceiling_share"])])
    return Table(rows[0]["scenario"], ["Scheduler", "Role", *labels], cells, 2)


def _remarks(contests: Sequence[_Contest]) -> Iterator[Section]:
    """A traceback starts where the slot loop calls the scheduler, and loses its markers."""
    notes, errors = [], []
    for contest in contests:
        notes += [printable(f"{contest.label}, ceiling: {note}") for note in contest.ceiling[1]]
        for each in contest.candidates + contest.baselines:
            where = f"{contest.label}, {each.label}"
            notes += [f"{where}: {line}" for line in each.trials.warnings]
            inner = re.split(r"(?m)^  File .*driver\.py.*\n", each.error or "")[-1].splitlines()
            if lines := [[printable(line.strip())] for line in inner if line.strip(" ^~")]:
                errors.append(Table(where, ["Error"], lines))
    if errors:
        yield Section("Errors", tables=errors)
    if notes:
        yield Section("Warnings and notes", notes, folded=True)
