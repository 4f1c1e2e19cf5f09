"""A comparison: runs pooled into experiments, each scenario's baseline, and what differs."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from statistics import fmean

import polars as pl

from qnexp.comparison.experiments import Difference, Experiment, is_significant
from qnexp.comparison.intervals import UNDEFINED, Estimate, holm
from qnexp.comparison.metrics import Metrics
from qnexp.comparison.runs import StoredRun
from qnexp.errors import InputError
from qnexp.figures.labels import GROWING, HEURISTICS, AsTyped, Wording
from qnexp.figures.means import PAIRS_OPTION, Names
from qnexp.figures.spelling import in_order, is_number, telling_keys, typed
from qnexp.identity import digest
from qnexp.messages import did_you_mean
from qnexp.network.topology import Topology

SHARED_BY_TOPOLOGIES = {f"topology.{name}" for name in Topology.model_fields}
_OWN_COLUMNS = ("topology", "runs", "queue_growing", "baseline", "pairs")
_OWN_ENDINGS = ("_ci95", "_diff", "_ceiling", "_diff_relative", "_diff_p", "_diff_significant")


class Comparison:
    """`keys` are the settings that tell its `experiments` apart."""

    def __init__(
        self, runs: Sequence[StoredRun], metrics: Metrics, wording: Wording, baseline: str | None
    ) -> None:
        self.runs, self.metrics, self.wording = runs, metrics, wording
        self.kinds = {run.kind for run in runs}
        self.of_trainings, self.notes = "training" in self.kinds, list[str]()
        self.trainings = self if self.of_trainings else None
        """The comparison of the trainings that were found, whose curves are drawn."""
        replicates = defaultdict(list)
        for run in sorted(runs, key=lambda run: str(run.replicate)):
            replicates[digest(run.settings)].append(run)
        self.experiments = [Experiment(replicates[key]) for key in sorted(replicates)]
        settings = [each.settings for each in self.experiments]
        self.keys = telling_keys(settings, SHARED_BY_TOPOLOGIES)
        self.experiments.sort(key=lambda each: in_order(each.settings, self.keys))
        names = Names(settings, self.keys, AsTyped())
        self._label = {each: names.scheduler(each.settings) for each in self.experiments}
        self._scenario = {each: names.scenario(each.settings) for each in self.experiments}
        self.scenarios = self._ranked()
        """Each lists its experiments by their schedulers' mean ranks."""
        self._pair(baseline)
        # Last, so that the user's order does not change the baseline.
        self.experiments.sort(key=lambda each: in_order(each.settings, self.keys, wording.rank))

    def _ranked(self) -> list[list[Experiment]]:
        scenarios, places = defaultdict(list), defaultdict(list)
        for each in self.experiments:
            scenarios[self._scenario[each]].append(each)
        for rivals in scenarios.values():
            scores = [each.score(self.metrics.shown[0]) for each in rivals]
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
        first_called = {self._scenario[each]: [each] for each in reversed(called)}
        for rivals in self.scenarios:
            eligible = [each for each in rivals if _is_built_in(each)] or rivals
            eligible = first_called.get(self._scenario[rivals[0]], []) if wanted else eligible
            if eligible:
                for each in (each for each in rivals if each is not eligible[0]):
                    each.difference = Difference(each, eligible[0])
                # It was picked by its results, so the differences from the others count as tests.
                passed_over += math.comb(len(rivals) - 1, 2)
                passed_over -= math.comb(len(rivals) - len(eligible), 2)
        self.differences = [each.difference for each in self.experiments if each.difference]
        for metric in self.metrics.in_frame:
            tests = [each.p_value(metric) for each in self.differences] + [1.0] * passed_over
            for each, p in zip(self.differences, holm(tests), strict=False):
                each.corrected[metric] = p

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
        for metric in self.metrics.in_frame:
            name, bound = self.column(metric), f"{metric}_ceiling"
            means += _columns(name, [each.mean(metric) for each in experiments])
            if any(bound in each.runs[0].metrics for each in experiments):
                means.append(_columns(f"{name}_ceiling", [e.mean(bound) for e in experiments])[0])
            paired += _columns(f"{name}_diff", [gap and gap.mean(metric) for gap in gaps])
            paired += _columns(f"{name}_diff_relative", [g and g.relative(metric) for g in gaps])
            p = pl.Series(f"{name}_diff_p", [g and g.corrected[metric] for g in gaps], pl.Float64)
            verdicts = [None if each is None else is_significant(each) for each in p]
            paired += [p, pl.Series(f"{name}_diff_significant", verdicts, pl.Boolean)]
        return pl.DataFrame([*means, *paired])

    def column(self, metric: str) -> str:
        """A metric whose name another column has, or could have, goes under `summary.`."""
        stems = {metric.removesuffix(ending) for ending in _OWN_ENDINGS} - {metric}
        is_taken = metric in (*_OWN_COLUMNS, *self.keys) or stems & set(self.metrics.in_frame)
        return f"summary.{metric}" if is_taken else metric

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
        experiments, shown = self.experiments, self.metrics.shown
        if growing := sum(bool(each.growing_queues) for each in experiments):
            yield (
                f"{GROWING} marks the {growing:,} of {len(experiments):,} rows in which the "
                "queue kept growing. Their times grow with the slots, so they have no delay"
            )
        for each in experiments:
            name = f"{self._label[each]} {self._scenario[each]}".strip()
            if partly := [
                m for m in shown if len({each.value(r, m) is None for r in each.runs}) > 1
            ]:
                yield f"{name}: runs with no {', '.join(partly)} are left out of its mean"
            if each.difference and not each.difference.pairs:
                yield f"{name}: no run has the seeds of a run of its baseline, so none is paired"
        if self.of_trainings and any(each.rewards_differ for each in self.differences):
            yield "trainings whose reward functions differ are not compared in their rewards"
        if lone := sum(len(each.runs) == 1 for each in experiments):
            hint = "ppo.seed" if self.of_trainings else "seed or topology.seed"
            yield f"{lone} of {len(experiments)} rows have one seed, so there is no interval; {hint}"
        whole = {name for run in self.runs for name in run.with_warmup}
        whole -= {"scheduling_ms_per_slot"} - {*shown}  # It would always be named.
        if kept := [name for name in self.metrics.in_frame if name in whole]:
            yield f"recorded for whole runs only, so with the warm-up: {', '.join(kept)}"
        if given := [*self.wording.labels, *self.wording.order]:
            known = sorted(self.names() | (self.trainings or self).names())
            for name in (name for name in given if name not in known):
                hint = did_you_mean(name, known)
                yield f"nothing in these runs is called {name!r}; {hint}it is not used"

    def names(self) -> set[str]:
        """All that a label or an order can speak of."""
        metrics = self.metrics.in_frame
        parts = (name.partition(".")[2].rpartition(".")[0] for name in metrics)
        names = {"ceiling", *metrics, *self.metrics.of_series, *parts, *self._label.values()}
        for key, value in (item for each in self.experiments for item in each.settings.items()):
            names |= {key, typed(value), f"{key}={typed(value)}"} if key in self.keys else {key}
        return names


def _is_built_in(experiment: Experiment) -> bool:
    """Whether its scheduler is one of ours that needs no training."""
    settings = experiment.settings
    return settings["scheduler"] in HEURISTICS and "scheduler.code" not in settings


def _columns(name: str, estimates: Sequence[Estimate | None]) -> list[pl.Series]:
    means, ci95 = zip(*(each or UNDEFINED for each in estimates), strict=True)
    return [pl.Series(name, means, pl.Float64), pl.Series(f"{name}_ci95", ci95, pl.Float64)]
