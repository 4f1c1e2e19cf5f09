"""What an evaluation found: where a scheduler stands in each scenario, as words and files."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from statistics import fmean, median
from typing import Any

import polars as pl

from qnexp.comparison.experiments import Difference, Experiment, is_significant
from qnexp.comparison.intervals import UNDEFINED, holm
from qnexp.comparison.page import MISSING, PAGE, Section, Table, percent, suited, write_page
from qnexp.comparison.runs import read_run
from qnexp.figures.labels import joined, metric_label
from qnexp.formats.table import write_csv
from qnexp.messages import printable, some
from qnexp.runs.result import Result
from qnexp.simulation.catalog import is_lower_better
from qnexp.studies.suite import VERSION, Benchmark
from qnexp.studies.trials import Case, key_of, warnings_of
from qnexp.sweeps.batches import Trial

FILES = (PAGE, "evaluation.csv", "evaluation.png", "evaluation.pdf")

_TIME = "scheduling_ms_per_slot"
_COLUMNS: dict[str, Any] = {
    **{"scenario": str, "scheduler": str, "metric": str, "mean": float, "ci95": float, "role": str},
    **{"verdict": str, "best_baseline": str, "gain": float, "gain_ci95": float},
    **{"ceiling_share": float, _TIME: float, "runs": int, "overrides": str, "reason": str},
    **{"rank": int, "share_of_best": float, "beats": str},
}
_WAYS = ("wins", "ties", "loses")
_TROUBLES = {"fails": "fails", "refused": "is refused", "undecided": "cannot be judged"}
_METHOD = (
    "All schedulers of a scenario met the same requests on the same network. One beats another if "
    "their paired difference is significant at 5%, after Holm's correction over the scenario's "
    "baselines. A reference chooses paths after the links' attempts, which the evaluated scheduler "
    "does not. The ceiling may lie out of reach."
)


class Entry:
    """A scheduler in one scenario. `overrides` are its own, among them `scheduler=NAME`."""

    def __init__(self, overrides: list[str], scenario: Case) -> None:
        self.overrides, self.runs = overrides, scenario.runs(*overrides)
        names = [text.partition("=")[2] for text in overrides if key_of(text) == "scheduler"]
        self.name = printable(names[-1])
        self.options = printable(" ".join(t for t in overrides if key_of(t) != "scheduler"))
        self.label = f"{self.name} {self.options}".rstrip()
        self.reacts = False
        """Whether it chooses paths after the links' attempts."""
        self.error: str | None = None
        self.trials: list[Trial] = []
        self.results: list[Result] = []
        self.time_ms: float | None = None

    def take(self, done: Sequence[tuple[Trial, bool]]) -> None:
        """Each trial, and whether it was just made. If one failed, the others would flatter it."""
        self.trials = [trial for trial, _ in done]
        self.results = [trial.result for trial in self.trials if trial.result]
        self.error = next((each.error for each in self.trials if each.error is not None), None)
        if not self.error and all(is_new for _, is_new in done):
            # The median, since a process's first run also loads compiled code.
            self.time_ms = median(each.summary[_TIME] for each in self.results)

    @cached_property
    def experiment(self) -> Experiment:
        return Experiment([read_run(each) for each in self.results])

    def has(self, metric: str) -> bool:
        """Completion times count only if all jobs ended well, or giving up long ones would pay."""
        if self.error or self.experiment.mean(metric).mean is None:
            return False
        return metric != "mean_job_us" or self.experiment.mean("job_success_ratio").mean == 1

    def score(self, metric: str) -> float:
        return self.experiment.score(metric) if self.has(metric) else -math.inf

    def is_same(self, other: "Entry") -> bool:
        if self.error or other.error:
            return self.overrides == other.overrides
        return self.experiment.settings == other.experiment.settings

    def trouble(self) -> tuple[str, str]:
        """Whether it `fails` or is `refused`, and the reason in a line."""
        error = self.error or ""
        if error.startswith("Traceback") or "\nTraceback (most" in error:
            return "fails", printable(". ".join(re.split(r"(?m)^  .*\n", error)[-1].splitlines()))
        is_allocation = re.match(r"scheduler \S+, slot \d+: ", error)
        return "fails" if is_allocation else "refused", printable(" ".join(error.split()))


@dataclass
class Contest:
    """One scenario, with all who ran in it. `changes` are the user's overrides of it."""

    label: str
    benchmark: Benchmark
    case: Case
    changes: list[str]
    candidates: list[Entry] = field(default_factory=list)
    baselines: list[Entry] = field(default_factory=list)
    ceiling: float | None = None
    notes: list[str] = field(default_factory=list)

    def rows(self) -> Iterator[dict[str, Any]]:
        """Those of evaluation.csv, from the best down. A baseline under evaluation has one."""
        others = [b for b in self.baselines if not any(map(b.is_same, self.candidates))]
        metric, everyone = self.benchmark.metric, [*self.candidates, *others]
        names, reacts = [each.name for each in everyone], any(c.reacts for c in self.candidates)
        for each in sorted(everyone, key=lambda each: -each.score(metric)):
            mean, ci95 = each.experiment.mean(metric) if each.has(metric) else UNDEFINED
            role = "reference" if each.reacts and not reacts else "baseline"
            yield dict.fromkeys(_COLUMNS) | {
                "scenario": self.label,
                "scheduler": each.name if names.count(each.name) == 1 else each.label,
                "metric": metric,
                "mean": mean,
                "ci95": ci95,
                "role": role if each in others else "evaluated",
                "ceiling_share": mean / self.ceiling if mean is not None and self.ceiling else None,
                _TIME: each.time_ms,
                "runs": len(each.results),
                "overrides": each.options or None,
                **(self.standing(each) if each.error or each not in others else {}),
            }

    def standing(self, entry: Entry) -> dict[str, Any]:
        """Its columns of evaluation.csv, and its `outcomes` against each baseline of its kind."""
        metric = self.benchmark.metric
        if entry.error:
            return dict(zip(("verdict", "reason"), entry.trouble(), strict=True))
        alike = (b for b in self.baselines if b.reacts <= entry.reacts and not b.is_same(entry))
        rivals = sorted((b for b in alike if b.has(metric)), key=lambda b: -b.score(metric))
        if not (rivals and entry.has(metric)):
            reason = "it left jobs unfinished" if metric == "mean_job_us" and rivals else None
            return {"verdict": "undecided", "reason": reason or f"no {metric} can be compared"}
        gaps = [Difference(entry.experiment, each.experiment) for each in rivals]
        outcomes = {}
        for rival, p in zip(rivals, holm([gap.p_value(metric) for gap in gaps]), strict=True):
            way = "wins" if entry.score(metric) > rival.score(metric) else "loses"
            outcomes[rival.label] = (
                "undecided" if p is None else way if is_significant(p) else "ties"
            )
        sign, (gain, ci95) = -1 if is_lower_better(metric) else 1, gaps[0].relative(metric)
        return {
            "verdict": outcomes[rivals[0].label],
            "rank": 1 + sum(each.score(metric) > entry.score(metric) for each in rivals),
            "beats": ", ".join(name for name in outcomes if outcomes[name] == "wins") or None,
            "best_baseline": rivals[0].label,
            "gain": gain and sign * gain,
            "gain_ci95": ci95,
            "share_of_best": None if gain is None else (1 + gain) and (1 + gain) ** sign,
            "reason": "one seed cannot tell a gain from chance" if len(entry.runs) == 1 else None,
            "outcomes": outcomes,
        }


class Evaluation:
    def __init__(self, contests: list[Contest], quick: bool) -> None:
        self._contests, self._quick = contests, quick
        self._rows = {each.label: list(each.rows()) for each in contests}
        self._standings: dict[str, dict[str, dict[str, Any]]] = defaultdict(dict)
        for contest in contests:
            for each in contest.candidates:
                self._standings[each.label][contest.label] = contest.standing(each)

    def frame(self) -> pl.DataFrame:
        """As evaluation.csv holds it."""
        rows = [[row[name] for name in _COLUMNS] for rows in self._rows.values() for row in rows]
        return pl.DataFrame(rows, _COLUMNS, orient="row")

    def sentences(self) -> Iterator[str]:
        """For each scheduler under evaluation: how it did on the whole, and where it could not."""
        for label, standings in self._standings.items():
            shares, outcomes, troubles = [], Counter[str](), defaultdict(list)
            for scenario, each in standings.items():
                outcomes.update(each.get("outcomes", {}).values())
                if each.get("share_of_best") is not None:
                    shares.append((each["share_of_best"], scenario))
                if each["reason"]:
                    troubles[each["verdict"], each["reason"].rstrip(".")].append(scenario)
            if shares:
                mean = percent(fmean(share for share, _ in shares))
                low, high = (
                    f"{percent(share)} in {name}" for share, name in (min(shares), max(shares))
                )
                spread = f" on average, from {low} to {high}" if shares[1:] else ""
                yield f"{label} reaches {mean} of the best baseline{spread}."
            if outcomes.keys() - {"undecided"}:
                counts = joined([f"{way} {outcomes[way]}" for way in _WAYS])
                yield f"Of {some(outcomes.total(), 'pairing')} with a baseline, it {counts}."
            for (what, reason), scenarios in troubles.items():
                yield f"{label} {_TROUBLES[what]} in {joined(scenarios)}: {reason}."

    def overview(self) -> Table:
        header = ["Scheduler", "Scenario", "Rank", "Share of the best", "Beats", "Ties", "Loses to"]
        rows = [
            [label, scenario, *_cells(each)]
            for label, standings in self._standings.items()
            for scenario, each in standings.items()
        ]
        if len(self._standings) == 1:
            header, *rows = (row[1:] for row in (header, *rows))
        return Table("Against the baselines", header, rows, len(header))

    def conditions(self) -> str:
        """What makes the figures comparable with those of another evaluation, or not."""
        seeds = len(self._contests[0].case.seeds)
        changes = dict.fromkeys(text for contest in self._contests for text in contest.changes)
        text = (
            f"This is version {VERSION} of the suite, in {'quick' if self._quick else 'full'} "
            f"mode, with {some(seeds, 'run')} of each scheduler in each scenario."
        )
        changed = f" Its scenarios were changed by {' '.join(changes)}, for the baselines too."
        return printable(text + changed if changes else text)

    def write(self, folder: Path) -> None:
        from qnexp.figures.scores import Scores, draw_scores

        write_csv(self.frame(), folder / FILES[1])
        panels, tables, notes, errors = [], [], [], []
        for contest in self._contests:
            rows, metric = self._rows[contest.label], contest.benchmark.metric
            points = [(row["scheduler"], row["role"], row["mean"], row["ci95"]) for row in rows]
            if any(row["mean"] is not None for row in rows):
                panels.append(Scores(contest.label, metric, contest.ceiling, points))
                tables.append(_table(contest.label, metric, rows))
            notes += [f"{contest.label}, {note}" for note in contest.notes]
            for each in [*contest.candidates, *contest.baselines]:
                where = f"{contest.label}, {each.label}"
                notes += [f"{where}: {line}" for line in warnings_of(each.trials)]
                errors += [Table(where, ["Error"], _traceback(each.error))] if each.error else []
        figures = [folder / FILES[2]] if panels else []
        if panels:
            draw_scores(panels, *figures)
        sections = [
            Section("Result", [*self.sentences(), self.conditions()], [self.overview()], figures),
            Section("Each scenario", [_METHOD], tables, folded=True),
            Section("Errors", tables=errors),
            Section("Warnings and notes", notes, folded=True),
        ]
        sections = [each for each in sections if each.paragraphs or each.tables]
        write_page(folder, f"Evaluation of {joined(list(self._standings))}", [], sections)


def _cells(standing: dict[str, Any]) -> list[str]:
    if not (outcomes := standing.get("outcomes")):
        return [standing["verdict"], MISSING, "", "", ""]
    short = {name.replace(" scheduler.", " "): way for name, way in outcomes.items()}
    names = (", ".join(name for name in short if short[name] == way) for way in _WAYS)
    rank = f"{standing['rank']} of {len(outcomes) + 1}"
    return [rank, percent(standing["share_of_best"]), *names]


def _table(title: str, metric: str, rows: Sequence[dict[str, Any]]) -> Table:
    header = ["Scheduler", "Role", metric_label(metric), "Gain", metric_label("ceiling_share")]
    cells = []
    for row in rows:
        mean, gain = suited(row["mean"], row["ci95"]), percent(row["gain"], row["gain_ci95"], True)
        cells.append([row["scheduler"], row["role"], mean, gain, percent(row["ceiling_share"])])
    return Table(title, header, cells, 2)


def _traceback(error: str) -> list[list[str]]:
    """It starts where the slot loop calls the scheduler, and loses its markers."""
    inner = re.split(r"(?m)^  File .*driver\.py.*\n", error)[-1]
    return [[printable(line.strip())] for line in inner.splitlines() if line.strip(" ^~")]
