"""A comparison: runs pooled into experiments, each scenario's baseline, and what differs."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from statistics import fmean

from qnexp.comparison.ceilings import CEILING_SHARE
from qnexp.comparison.experiments import Difference, Experiment
from qnexp.comparison.intervals import holm
from qnexp.comparison.metrics import (
    MetricFunction,
    chosen_metrics,
    headline_metrics,
    series_metrics,
    usual_metrics,
)
from qnexp.comparison.pooling import Found
from qnexp.comparison.runs import StoredRun
from qnexp.errors import InputError
from qnexp.figures.formats import Format
from qnexp.figures.labels import GROWING, Wording
from qnexp.figures.means import PARTS
from qnexp.figures.spelling import (
    Flat,
    in_order,
    is_scheduler_key,
    shown,
    spelled,
    telling_keys,
)
from qnexp.identity import digest
from qnexp.messages import choices, printable
from qnexp.network.topology import Topology

SHARED_BY_TOPOLOGIES = {f"topology.{name}" for name in Topology.model_fields}


@dataclass(frozen=True)
class Options:
    """The keywords of `compare_runs`."""

    baseline: str | None = None
    metrics: Sequence[str] = ()
    """Names or patterns. With none, the usual metrics are compared."""
    warmup_slots: int = 0
    ceiling: bool = False
    wording: Wording = field(default_factory=Wording)
    x: str | None = None
    y: str | None = None
    form: Format = field(default_factory=Format)
    series: str | None = None
    functions: Mapping[str, MetricFunction] = field(default_factory=dict)
    """The user's own metrics. `metrics` holds their names."""

    def __post_init__(self) -> None:
        slots: object = self.warmup_slots
        if isinstance(slots, bool) or not isinstance(slots, Integral) or self.warmup_slots < 0:
            raise InputError(f"warm-up {slots!r}: must be a whole number of slots, 0 or more")
        if self.series not in (None, *PARTS):
            raise InputError(f"series {self.series!r}: must be {' or '.join(PARTS)}")
        if self.y and self.x in (None, self.y):
            raise InputError(f"y is {self.y}, so a heatmap needs another setting as x")


class Comparison:
    """Its `scenarios` each list their experiments by their schedulers' mean ranks."""

    def __init__(self, found: Found, options: Options) -> None:
        self.options, self._notes = options, found.notes
        self.skipped = [printable(reason) for reason in found.skipped]
        self.kinds = {run.kind for run in found.runs}
        self.are_trainings = "training" in self.kinds
        self.trainings = self if self.are_trainings else None
        """The comparison of the trainings that were found, whose curves are drawn."""
        if found.trainings and not self.are_trainings:
            plain = Options(wording=options.wording, form=options.form)
            self.trainings = Comparison(Found(list(found.trainings), []), plain)
        self._choose_metrics(found.runs)
        self._pool(found.runs)
        for key in (key for key in (options.x, options.y) if key and key not in self.keys):
            raise InputError(f"{key}: these runs do not vary it; {choices(key, self.keys)}")
        self._pair()
        self._p_values: dict[str, dict[Experiment, float | None]] = {}
        if options.wording.order:  # Last, so that it does not change the baseline.
            rank = options.wording.rank
            self.experiments.sort(key=lambda each: in_order(each.settings, self.keys, rank))

    def _choose_metrics(self, runs: Sequence[StoredRun]) -> None:
        options, values = self.options, [run.metrics for run in runs]
        chosen = chosen_metrics(options.metrics, values)
        self.headlines = headline_metrics(self.kinds, values)
        self.shown_metrics = chosen or [*self.headlines]
        """Those of the verdict and the first figure."""
        if options.ceiling and CEILING_SHARE not in chosen:
            self.shown_metrics.append(CEILING_SHARE)
        self.metrics = [*self.shown_metrics] if chosen else usual_metrics(values)
        """Those of the frame."""
        self.series_metrics: list[str] = []
        """Those that are drawn for each flow or class."""
        if options.series:
            self.series_metrics = series_metrics(options.series, self.shown_metrics, values)
            patterns = [f"{PARTS[options.series]}.*.{name}" for name in self.series_metrics]
            self.metrics = list(dict.fromkeys([*self.metrics, *chosen_metrics(patterns, values)]))

    def _pool(self, runs: Sequence[StoredRun]) -> None:
        replicates: dict[str, list[StoredRun]] = defaultdict(list)
        for run in sorted(runs, key=lambda run: str(run.replicate)):
            replicates[digest(run.settings)].append(run)
        groups = [replicates[key] for key in sorted(replicates)]
        telling = telling_keys([some[0].settings for some in groups], SHARED_BY_TOPOLOGIES)
        self.scenario_keys = [key for key in telling if not is_scheduler_key(key)]
        self.scheduler_keys = [key for key in telling if is_scheduler_key(key) and "." in key]
        self.keys = [*self.scenario_keys, "scheduler", *self.scheduler_keys]
        groups.sort(key=lambda some: in_order(some[0].settings, self.keys))
        spellings = defaultdict(set)
        for settings, key in ((g[0].settings, key) for g in groups for key in self.scheduler_keys):
            spellings[settings["scheduler"], key].add(spelled(settings, key))
        self.experiments = []
        for some in groups:  # A scheduler goes by its name and what differs among its own runs.
            settings = some[0].settings
            own = [k for k in self.scheduler_keys if len(spellings[settings["scheduler"], k]) > 1]
            scheduler = f"{shown(settings, 'scheduler')} {_overrides(settings, own)}".rstrip()
            scenario = _overrides(settings, self.scenario_keys)
            self.experiments.append(Experiment(some, scenario, scheduler))

    def _pair(self) -> None:
        """Unless the user names it, the baseline is the built-in scheduler of best mean rank."""
        by_scenario, places = defaultdict(list), defaultdict(list)
        for each in self.experiments:
            by_scenario[each.scenario].append(each)
        metric, wanted = self.shown_metrics[0], self.options.baseline
        for rivals in by_scenario.values():
            scores = sorted((each.score(metric) for each in rivals), reverse=True)
            for each in rivals:
                places[each.scheduler].append(scores.index(each.score(metric)) / len(rivals))
        rank = {scheduler: fmean(own) for scheduler, own in places.items()}
        self.scenarios = [sorted(s, key=lambda e: rank[e.scheduler]) for s in by_scenario.values()]
        if wanted and not any(each.is_called(wanted) for each in self.experiments):
            raise InputError(
                f"baseline {wanted!r}: no such runs; choose from {', '.join(sorted(places))}"
            )
        self.differences: dict[Experiment, Difference] = {}
        self.baselines: set[Experiment] = set()
        self._passed_over = 0
        for rivals in by_scenario.values():
            if wanted:
                eligible = [each for each in rivals if each.is_called(wanted)][:1]
            else:
                eligible = [each for each in rivals if each.is_built_in] or rivals
            if eligible and rivals[1:]:
                baseline = min(eligible, key=lambda each: rank[each.scheduler])
                self.baselines.add(baseline)
                self.differences |= {
                    e: Difference(e, baseline) for e in rivals if e is not baseline
                }
                # It was picked by its results, so the differences from the others count as tests.
                others = len(rivals) - 1
                self._passed_over += math.comb(others, 2) - math.comb(others + 1 - len(eligible), 2)

    def p_value(self, experiment: Experiment, metric: str) -> float | None:
        """Of its difference from its baseline, after Holm's correction over this metric's."""
        if metric not in self._p_values:
            raw = [each.p_value(metric) for each in self.differences.values()]
            adjusted = holm([*raw, *[1.0] * self._passed_over])
            self._p_values[metric] = dict(zip(self.differences, adjusted, strict=False))
        return self._p_values[metric].get(experiment)

    def names(self) -> list[str]:
        """All that a label or an order can speak of."""
        names = ["ceiling", *self.metrics, *self.headlines]
        for each in self.experiments:
            values = {key: shown(each.settings, key) for key in self.keys}
            names += [
                each.scheduler,
                *each.settings,
                *values.values(),
                *map("=".join, values.items()),
            ]
        names += [n.partition(".")[2].rpartition(".")[0] for n in self.metrics if n.count(".") > 1]
        others = self.trainings.names() if self.trainings and not self.are_trainings else []
        return list(dict.fromkeys([*names, *others]))

    def warnings(self) -> Iterator[str]:
        """What a reader of the means must know."""
        yield from self._notes
        if growing := sum(bool(each.growing_queues) for each in self.experiments):
            yield (
                f"{GROWING} marks the {growing:,} of {len(self.experiments):,} rows in which the "
                "queue kept growing. Their times grow with the slots, so they have no delay"
            )
        for each in self.experiments:
            name = f"{each.scheduler} {each.scenario}".strip()
            if partly := [m for m in self.shown_metrics if each.lacks_some(m)]:
                yield printable(
                    f"{name}: runs with no {', '.join(partly)} are left out of its mean"
                )
            if (difference := self.differences.get(each)) and not difference.pairs:
                yield f"{name}: no run has the seeds of a run of its baseline, so none is paired"
        if self.are_trainings and any(each.rewards_differ for each in self.differences.values()):
            yield "trainings whose reward functions differ are not compared in their rewards"
        if lone := sum(len(each.runs) == 1 for each in self.experiments):
            yield (
                f"{lone} of {len(self.experiments)} rows have one seed, so there is no interval; "
                f"sweep {'ppo.seed' if self.are_trainings else 'seed or topology.seed'}"
            )
        whole = {name for each in self.experiments for run in each.runs for name in run.with_warmup}
        whole -= {"scheduling_ms_per_slot"} - {*self.shown_metrics}  # It would always be named.
        if kept := [name for name in self.metrics if name in whole]:
            yield printable(f"recorded for whole runs only, so with the warm-up: {', '.join(kept)}")


def _overrides(settings: Flat, keys: Sequence[str]) -> str:
    return " ".join(f"{key}={shown(settings, key)}" for key in keys if key in settings)
