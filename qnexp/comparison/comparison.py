"""A comparison: runs pooled into experiments, each scenario's baseline, and what differs."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from functools import cached_property
from statistics import fmean

import polars as pl

from qnexp.comparison.ceilings import CEILING_SHARE
from qnexp.comparison.experiments import Difference, Experiment, is_significant
from qnexp.comparison.intervals import UNDEFINED, Estimate, holm
from qnexp.comparison.runs import PER_FLOW, TRAINING_METRICS, StoredRun
from qnexp.errors import InputError
from qnexp.figures.labels import GROWING, HEURISTICS, AsTyped, Wording
from qnexp.figures.means import PAIRS_OPTION, PARTS, parts_in
from qnexp.figures.names import Names, in_order, telling_keys
from qnexp.figures.spelling import is_number, typed
from qnexp.identity.files import digest
from qnexp.messages import choices, did_you_mean
from qnexp.simulation.catalog import HEADLINES, METRICS

_KINDS = ("timed_jobs", "jobs", "pair_flows", "key_flows", "needs", "requests", "paper")
"""Where runs are of several kinds, the first of these gives the headlines."""
_ON_REQUEST = (
    *("arrived", "failed", "pending", "unroutable", "dropped", "rejected", "queue_growing"),
    *("p50_delay_us", "p99_delay_us", "mean_queue", "time_limited_slots"),
)
_OWN_COLUMNS = ("topology", "runs", "queue_growing", "baseline", "pairs")


class Comparison:
    """Of the `wanted` metrics, whose names may hold `*`, or of those that suit the scenario.

    Attributes:
        keys: The settings that tell its `experiments` apart.
        shown: The metrics of the verdict and the first figure. The first ranks the schedulers.
        of_series: The metrics that are drawn for each flow or class.
        metrics: Those of the frame.
    """

    def __init__(
        self,
        runs: Sequence[StoredRun],
        wording: Wording,
        wanted: Sequence[str],
        series: str | None,
        baseline: str | None,
    ) -> None:
        self.runs, self.wording, self.series = runs, wording, series
        self.kinds = {run.kind for run in runs}
        self._choose_metrics(wanted)
        replicates = defaultdict(list)
        for run in sorted(runs, key=lambda run: str(run.replicate)):
            replicates[digest(run.settings)].append(run)
        self.experiments = [Experiment(replicates[key]) for key in sorted(replicates)]
        settings = [each.settings for each in self.experiments]
        self.keys = telling_keys(settings)
        self.experiments.sort(key=lambda each: in_order(each.settings, self.keys))
        names = Names(settings, self.keys, AsTyped())
        self._label = {each: names.scheduler(each.settings) for each in self.experiments}
        self._scenario = {each: names.scenario(each.settings) for each in self.experiments}
        self.scenarios = self._ranked()
        """Each lists its experiments by their schedulers' mean ranks."""
        self._pair(baseline)
        # Last, so that the user's order does not change the baseline.
        self.experiments.sort(key=lambda each: in_order(each.settings, self.keys, wording.rank))

    def _choose_metrics(self, wanted: Sequence[str]) -> None:
        present = list(dict.fromkeys(name for run in self.runs for name in run.metrics))
        chosen = [name for pattern in wanted for name in _matching(pattern, present)]
        share = [CEILING_SHARE] if CEILING_SHARE in present else []
        self.shown = list(dict.fromkeys([*(chosen or self._headlines()), *share]))
        metrics = [*([] if chosen else self._usual(present)), *self.shown]
        have = parts_in(present, self.series)[1] if self.series else []
        endings = dict.fromkeys(name.rpartition(".")[2] for name in self.shown)
        self.of_series = [name for name in endings if name in have]
        if self.series and not self.of_series:
            problem = f"choose metrics from {', '.join(have)}" if have else "these runs have none"
            raise InputError(f"series {self.series}: {problem}")
        for name in self.of_series:
            metrics += _matching(f"{PARTS[self.series or '']}.*.{name}", present)
        self.metrics = list(dict.fromkeys(metrics))

    def _headlines(self) -> list[str]:
        runs = [run.metrics for run in self.runs]
        if "training" in self.kinds:
            return [name for name in TRAINING_METRICS if all(name in run for run in runs)][:2]
        usual = [*HEADLINES[next(kind for kind in _KINDS if kind in self.kinds)]]
        if any((run.get("job_success_ratio", 1) or 0) < 1 for run in runs):
            # Completion times would reward a scheduler that gives up its long jobs.
            usual.sort(key=lambda name: name != "job_success_ratio")
        return [name for name in usual if any(run.get(name) is not None for run in runs)] or usual

    def _usual(self, present: Sequence[str]) -> Iterator[str]:
        """With the causes that occurred, the classes, and a few flows that all runs share."""
        runs = [run.metrics for run in self.runs]
        for name in (name for name in METRICS if name in present and name not in _ON_REQUEST):
            if not name.startswith("cause.") or any(run.get(name) for run in runs):
                yield name
        yield from (name for name in present if name.startswith("class."))
        flows = {name: None for name in present if name.startswith("flow.")}
        if len(flows) <= 16 * len(PER_FLOW) and all(flows.keys() <= run.keys() for run in runs):
            yield from flows

    def _ranked(self) -> list[list[Experiment]]:
        scenarios, places = defaultdict(list), defaultdict(list)
        for each in self.experiments:
            scenarios[self._scenario[each]].append(each)
        for rivals in scenarios.values():
            scores = [each.score(self.shown[0]) for each in rivals]
            for each, score in zip(rivals, scores, strict=True):
                places[self._label[each]].append(fmean(other > score for other in scores))
        rank = {label: fmean(own) for label, own in places.items()}
        return [sorted(some, key=lambda e: rank[self._label[e]]) for some in scenarios.values()]

    def _pair(self, wanted: str | None) -> None:
        """Unless the user names it, the baseline is the built-in scheduler of best mean rank."""
        labels, passed_over = self._label, 0
        called = [e for e in self.experiments if wanted in (labels[e], e.settings["scheduler"])]
        if wanted and not called:
            known = ", ".join(sorted(set(labels.values())))
            raise InputError(f"baseline {wanted!r}: no such runs; choose from {known}")
        for rivals in self.scenarios:
            eligible = [each for each in rivals if _is_built_in(each)] or rivals
            if wanted:
                eligible = [each for each in called if each in rivals][:1]
            if eligible:
                for each in (each for each in rivals if each is not eligible[0]):
                    each.difference = Difference(each, eligible[0])
                # It was picked by its results, so the differences from the others count as tests.
                passed_over += math.comb(len(rivals) - 1, 2)
                passed_over -= math.comb(len(rivals) - len(eligible), 2)
        self.differences = [each.difference for each in self.experiments if each.difference]
        for metric in self.metrics:
            tests = [each.p_value(metric) for each in self.differences] + [1.0] * passed_over
            for gap, p in zip(self.differences, holm(tests), strict=False):
                gap.corrected[metric] = p

    @cached_property
    def frame(self) -> pl.DataFrame:
        """One row for each experiment, with the columns that `compare_runs` describes."""
        experiments, gaps = self.experiments, [each.difference for each in self.experiments]
        means = [self._setting_column(key) for key in dict.fromkeys(["topology", *self.keys])]
        means.append(pl.Series("runs", [len(each.runs) for each in experiments]))
        means.append(pl.Series("queue_growing", [each.growing_queues for each in experiments]))
        paired = [
            pl.Series("baseline", [gap and self._label[gap.baseline] for gap in gaps], pl.String),
            pl.Series("pairs", [gap and gap.pairs for gap in gaps], pl.Int64),
        ]
        for metric in self.metrics:
            name, bound = self.column(metric), f"{metric}_ceiling"
            means += _columns(name, [each.mean(metric) for each in experiments])
            if any(bound in each.runs[0].metrics for each in experiments):
                means.append(_columns(f"{name}_ceiling", [e.mean(bound) for e in experiments])[0])
            for ending, measure in (("", Difference.mean), ("_relative", Difference.relative)):
                estimates = [measure(gap, metric) if gap else UNDEFINED for gap in gaps]
                paired += _columns(f"{name}_diff{ending}", estimates)
            p = pl.Series(f"{name}_diff_p", [g and g.corrected[metric] for g in gaps], pl.Float64)
            verdicts = [None if each is None else is_significant(each) for each in p]
            paired += [p, pl.Series(f"{name}_diff_significant", verdicts, pl.Boolean)]
        return pl.DataFrame([*means, *paired])

    def column(self, metric: str) -> str:
        """A metric whose name another column has goes under `summary.`."""
        return f"summary.{metric}" if metric in (*_OWN_COLUMNS, *self.keys) else metric

    def _setting_column(self, key: str) -> pl.Series:
        """Numbers stay numbers and flags flags. Anything else, or a mixture, is text."""
        values = [each.settings.get(key) for each in self.experiments]
        given = [value for value in values if value is not None]
        if all(map(is_number, given)) or all(isinstance(value, bool) for value in given):
            return pl.Series(key, values, strict=False)
        texts = [None if value is None else typed(value) for value in values]
        return pl.Series(PAIRS_OPTION if key == "pairs" else key, texts)

    def warnings(self) -> Iterator[str]:
        """What a reader of the means must know."""
        experiments, shown = self.experiments, self.shown
        if growing := sum(bool(each.growing_queues) for each in experiments):
            yield (
                f"{GROWING} marks the {growing:,} of {len(experiments):,} rows in which the "
                "queue kept growing. Their times grow with the slots, so they have no delay"
            )
        for each in experiments:
            name = f"{self._label[each]} {self._scenario[each]}".strip()
            partly = [m for m in shown if len({each.value(r, m) is None for r in each.runs}) > 1]
            if partly:
                yield f"{name}: runs with no {', '.join(partly)} are left out of its mean"
            if each.difference and not each.difference.pairs:
                yield f"{name}: no run has the seeds of a run of its baseline, so none is paired"
        if "training" in self.kinds and any(each.rewards_differ for each in self.differences):
            yield "trainings whose reward functions differ are not compared in their rewards"
        if lone := sum(len(each.runs) == 1 for each in experiments):
            seeds = "ppo.seed" if "training" in self.kinds else "seed or topology.seed"
            rows = f"{lone} of {len(experiments)} rows"
            yield f"{rows} have one seed, so there is no interval; sweep {seeds}"
        whole = {name for run in self.runs for name in run.with_warmup}
        whole -= {"scheduling_ms_per_slot"} - {*shown}  # It would always be named.
        if kept := [name for name in self.metrics if name in whole]:
            yield f"recorded for whole runs only, so with the warm-up: {', '.join(kept)}"
        known = {"ceiling", *self.metrics, *self.of_series}
        known |= {name.partition(".")[2].rpartition(".")[0] for name in self.metrics}
        for key, value in (item for each in experiments for item in each.settings.items()):
            known |= {key, typed(value), f"{key}={typed(value)}"} if key in self.keys else {key}
        for name in (n for n in (*self.wording.labels, *self.wording.order) if n not in known):
            hint = did_you_mean(name, sorted(known))
            yield f"nothing in these runs is called {name!r}; {hint}it is not used"


def _matching(pattern: str, present: Sequence[str]) -> list[str]:
    if pattern in present:
        return [pattern]
    if matches := [name for name in present if "*" in pattern and fnmatchcase(name, pattern)]:
        return matches
    problem = "no run has a number of that name"
    raise InputError(f"metric {pattern!r}: {problem}; {choices(pattern, present)}")


def _is_built_in(experiment: Experiment) -> bool:
    """Whether its scheduler is one of ours that needs no training."""
    settings = experiment.settings
    return settings["scheduler"] in HEURISTICS and "scheduler.code" not in settings


def _columns(name: str, estimates: Sequence[Estimate]) -> list[pl.Series]:
    means, ci95 = zip(*estimates, strict=True)
    return [pl.Series(name, means, pl.Float64), pl.Series(f"{name}_ci95", ci95, pl.Float64)]
