"""A comparison: runs pooled into experiments, their paired differences, and the frame of both."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import polars as pl

from qnexp.comparison.experiments import SIGNIFICANCE, Difference, Experiment, Place, ranked
from qnexp.comparison.intervals import UNDEFINED, Estimate, holm
from qnexp.comparison.pooling import Found
from qnexp.comparison.runs import (
    CEILING_SHARE,
    METRICS,
    MetricFunction,
    StoredRun,
    Values,
    chosen_metrics,
    headline_metrics,
    usual_metrics,
)
from qnexp.errors import InputError
from qnexp.figures.formats import Format
from qnexp.figures.labels import GROWING, Wording
from qnexp.figures.means import PAIRS_OPTION, PARTS, part_names
from qnexp.figures.spelling import (
    Flat,
    choices,
    in_order,
    is_number,
    is_scheduler_key,
    printable,
    shown,
    spelled,
    splitting_keys,
    telling_keys,
    typed,
)
from qnexp.identity import digest
from qnexp.network.topology import Topology

SHARED_BY_TOPOLOGIES = {f"topology.{name}" for name in Topology.model_fields}


_USUAL_BY_PART = {
    "flow": ("pairs_per_s", "key_bits_per_s"),
    "class": ("success_ratio", "mean_delay_us"),
}
_LACKING = {
    "flow": "no run has flows that last, as under arrivals=flows with arrivals.sites or between",
    "class": "no run has classes of requests, as under requests=mixed",
}
_ALWAYS_CAPPED = [
    f"{name}_ceiling"
    for name in ("succeeded", "success_ratio", "successes_per_slot", "pairs_per_s")
]
_TRAINING = "scheduler.training"
_OWN_COLUMNS = ("topology", "runs", "queue_growing", "baseline", "pairs", *PARTS.values())
_OWN_ENDINGS = ("_ci95", "_diff", "_ceiling", "_diff_relative", "_diff_p", "_diff_significant")


@dataclass(frozen=True)
class Options:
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
    """`flows` or `classes`, to draw those as the series of each panel."""
    functions: Mapping[str, MetricFunction] = field(default_factory=dict)
    """The user's own metrics. `metrics` holds their names."""

    def __post_init__(self) -> None:
        slots: object = self.warmup_slots
        if isinstance(slots, bool) or not isinstance(slots, Integral) or self.warmup_slots < 0:
            raise InputError(f"warm-up {slots!r}: must be a whole number of slots, 0 or more")
        check_series(self.series)
        if self.y and self.x in (None, self.y):
            raise InputError(f"y is {self.y}, so a heatmap needs another setting as x")


def check_series(series: str | None) -> None:
    if series not in (None, *PARTS):
        raise InputError(f"series {series!r}: must be {' or '.join(PARTS)}")


def named_metrics(metrics: Any) -> tuple[list[str], dict[str, MetricFunction]]:
    """The names of what a user gave as metrics, and those of them that are functions."""
    if metrics is None or isinstance(metrics, str):
        return listed(metrics), {}
    names, functions = list[str](), dict[str, MetricFunction]()
    if isinstance(metrics, Mapping):
        metrics = [metrics]
    for each in [metrics] if callable(metrics) else metrics:
        if callable(each):
            name = (
                str(getattr(each, "__name__", "<")).replace("<lambda>", "<").replace("<", "metric")
            )
            taken = functions.get(name, each) is not each
            each = {f"{name}_{len(functions) + 1}" if taken else name: each}
        if isinstance(each, Mapping):
            if wrong := [name for name, function in each.items() if not callable(function)]:
                raise InputError(f"metric {wrong[0]!r}: must map to a function of a Result")
            functions |= {str(name): function for name, function in each.items()}
        names += map(typed, each if isinstance(each, Mapping) else [each])
    return names, functions


def listed(names: str | Sequence[object] | None) -> list[str]:
    """Text is split at its commas."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",") if name.strip()]
    return [typed(name) for name in names or ()]


def _telling(experiments: Sequence[Flat]) -> list[str]:
    """The hash of a policy's training is named only if nothing else tells."""
    plain = [{k: v for k, v in each.items() if k != _TRAINING} for each in experiments]
    keys = telling_keys(plain, SHARED_BY_TOPOLOGIES)
    return keys + splitting_keys(experiments, [_TRAINING], keys)


class Comparison:
    def __init__(self, found: Found, options: Options) -> None:
        self.options, self._notes = options, found.notes
        self.skipped = [printable(reason) for reason in found.skipped]
        self.are_trainings = found.runs[0].is_training
        self.trainings = self if self.are_trainings else None
        """The comparison of the trainings that were found, whose curves are drawn."""
        if found.trainings and not self.are_trainings:
            plain = Options(wording=options.wording, form=options.form)
            self.trainings = Comparison(Found(list(found.trainings), []), plain)
        self._choose_metrics([run.metrics for run in found.runs])
        self._p_values: dict[str, dict[Experiment, float | None]] = {}
        replicates: dict[str, list[StoredRun]] = defaultdict(list)
        for run in sorted(found.runs, key=lambda run: str(run.replicate)):
            replicates[digest(run.settings)].append(run)
        groups = [replicates[key] for key in sorted(replicates)]
        telling = _telling([runs[0].settings for runs in groups])
        self.scenario_keys = [key for key in telling if not is_scheduler_key(key)]
        self.scheduler_keys = [key for key in telling if is_scheduler_key(key) and "." in key]
        self.keys = [*self.scenario_keys, "scheduler", *self.scheduler_keys]
        groups.sort(key=lambda runs: in_order(runs[0].settings, self.keys))
        self._spellings: dict[tuple[str, str], set[str]] = defaultdict(set)
        for settings, key in ((runs[0].settings, key) for runs in groups for key in telling):
            self._spellings[settings["scheduler"], key].add(spelled(settings, key))
        self.experiments = [
            Experiment(
                runs,
                scenario=self._label(runs[0].settings, self.scenario_keys),
                scheduler=self._label(runs[0].settings, ["scheduler", *self.scheduler_keys]),
            )
            for runs in groups
        ]
        self.differences = dict(self._differences(options.baseline))
        self._check_axes()
        if options.wording.order:  # Last, so that it does not change the baseline.
            rank = options.wording.rank
            self.experiments.sort(key=lambda each: in_order(each.settings, self.keys, rank))

    def _choose_metrics(self, runs: Sequence[Values]) -> None:
        options = self.options
        chosen = chosen_metrics(options.metrics, runs)
        self.shown_metrics = list(
            dict.fromkeys([*(chosen or headline_metrics(runs)), *[CEILING_SHARE] * options.ceiling])
        )
        """Those of the printed tables and the sweep figures."""
        self.metrics = [*self.shown_metrics] if chosen else usual_metrics(runs)
        """Those of the frame."""
        self.series_metrics: list[str] = []
        """Those that are drawn for each flow or class."""
        if options.series:
            group, present = PARTS[options.series], list(dict.fromkeys(n for r in runs for n in r))
            wanted = dict.fromkeys(
                name.rpartition(".")[2] if name.startswith(f"{group}.") else name
                for name in chosen or _USUAL_BY_PART[group]
            )
            self.series_metrics = [name for name in wanted if part_names(present, group, [name])]
            if not self.series_metrics:
                have = dict.fromkeys(
                    n.rpartition(".")[2] for n in present if n.startswith(f"{group}.")
                )
                raise InputError(
                    f"series {options.series}: "
                    + (
                        f"choose metrics that each has: {', '.join(have)}"
                        if have
                        else _LACKING[group]
                    )
                )
            patterns = [f"{group}.*.{name}" for name in self.series_metrics]
            self.metrics = list(dict.fromkeys([*self.metrics, *chosen_metrics(patterns, runs)]))

    def p_value(self, experiment: Experiment, metric: str) -> float | None:
        """Of its difference from its baseline, after Holm's correction over this metric's."""
        if metric not in self._p_values:
            raw = [each.p_value(metric) for each in self.differences.values()]
            self._p_values[metric] = dict(zip(self.differences, holm(raw), strict=True))
        return self._p_values[metric].get(experiment)

    def ranking(self, metric: str) -> list[list[Place]]:
        """For each scenario, its experiments from the best to the worst. If no scenario has two,
        the scenarios themselves are ranked."""
        scenarios = self._scenarios()
        paired = any(len(rivals) > 1 for rivals in scenarios)
        return ranked(scenarios if paired else [self.experiments], metric, paired)

    def _scenarios(self) -> list[list[Experiment]]:
        scenarios = defaultdict(list)
        for experiment in self.experiments:
            shared = {k: v for k, v in experiment.settings.items() if not is_scheduler_key(k)}
            scenarios[digest(shared)].append(experiment)
        return list(scenarios.values())

    def names(self) -> list[str]:
        """All that a label or an order can speak of."""
        names = dict.fromkeys(["ceiling"])
        for experiment in self.experiments:
            settings = {key: experiment.settings.get(key) for key in self.keys}
            names |= dict.fromkeys([*experiment.settings, *map(typed, settings.values())])
            names |= dict.fromkeys(f"{key}={typed(value)}" for key, value in settings.items())
            variant = [k for k in self.scheduler_keys if f" {k}=" in experiment.scheduler]
            overrides = (f"{key}={typed(settings[key])}" for key in variant)
            names[" ".join([typed(settings["scheduler"]), *overrides])] = None
            names |= dict.fromkeys(name for run in experiment.runs for name in run.metrics)
        of_parts = (name for name in names if name.startswith(("class.", "flow.")))
        parts = dict.fromkeys(name.partition(".")[2].rpartition(".")[0] for name in of_parts)
        others = self.trainings.names() if self.trainings and not self.are_trainings else []
        return [*names, *parts, *others]

    def warnings(self) -> Iterator[str]:
        """What a reader of the means must know."""
        yield from self._notes
        for experiment in self.experiments:
            name, runs = f"{experiment.scheduler} {experiment.scenario}".strip(), experiment.runs
            if experiment.growing_queues:
                yield (
                    f"{GROWING} {name}: the queue kept growing in {experiment.growing_queues} of "
                    f"{len(runs)} runs, so its means depend on the number of slots"
                )
            own = (name for name in self.metrics if not name.startswith("flow."))
            lacking = (m for m in own if any(r.metrics.get(m) is None for r in runs))
            if partly := sorted(m for m in lacking if experiment.mean(m).mean is not None):
                yield printable(
                    f"{name}: runs with no {', '.join(partly)} are left out of that mean"
                )
            if (difference := self.differences.get(experiment)) and not difference.pairs:
                yield f"{name}: no run has the seeds of a run of its baseline, so none is paired"
        if lone := sum(len(experiment.runs) == 1 for experiment in self.experiments):
            yield (
                f"{lone} of {len(self.experiments)} experiments ran with one seed, so there is no "
                f"interval; sweep {'ppo.seed' if self.are_trainings else 'seed or topology.seed'} "
                "to get one"
            )
        whole = {name for each in self.experiments for run in each.runs for name in run.with_warmup}
        whole -= {"scheduling_ms_per_slot"} - {*self.shown_metrics}  # It would always be named.
        if kept := [name for name in self.metrics if name in whole]:
            yield printable(f"recorded for whole runs only, so with the warm-up: {', '.join(kept)}")

    def _label(self, settings: Flat, keys: Sequence[str]) -> str:
        """The keys as overrides. A scheduler goes by its name and what differs among its runs."""
        return " ".join(
            shown(settings, key) if key == "scheduler" else f"{key}={shown(settings, key)}"
            for key in keys
            if key in settings
            and (
                key not in self.scheduler_keys
                or len(self._spellings[settings["scheduler"], key]) > 1
            )
        )

    def _check_axes(self) -> None:
        for key in (self.options.x, self.options.y):
            if key is not None and key not in self.keys:
                raise InputError(f"{key}: these runs do not vary it; {choices(key, self.keys)}")

    def _differences(self, wanted: str | None) -> Iterator[tuple[Experiment, Difference]]:
        def is_wanted(experiment: Experiment) -> bool:
            return wanted in (None, experiment.scheduler, experiment.settings["scheduler"])

        if not any(map(is_wanted, self.experiments)):
            labels = dict.fromkeys(experiment.scheduler for experiment in self.experiments)
            raise InputError(f"baseline {wanted!r}: no such runs; choose from {', '.join(labels)}")
        for rivals in self._scenarios():
            if baseline := next(filter(is_wanted, rivals), None):
                rivals.remove(baseline)
                yield from ((rival, Difference(rival, baseline)) for rival in rivals)


def as_frame(comparison: Comparison, also: Sequence[str] = ()) -> pl.DataFrame:
    """One row for each experiment, with the comparison's metrics and `also` these."""
    experiments = comparison.experiments
    metrics = list(dict.fromkeys([*comparison.metrics, *also]))
    # The ten of the first release keep their places, ahead of all that came later.
    first = metrics if comparison.options.metrics or comparison.are_trainings else METRICS
    later = [name for name in metrics if name not in first]
    differences = [comparison.differences.get(experiment) for experiment in experiments]

    def means(names: Sequence[str]) -> list[pl.Series]:
        estimates = {column_of(comparison, m): [e.mean(m) for e in experiments] for m in names}
        return [series for name in estimates for series in _estimate_columns(name, estimates[name])]

    def gaps(names: Sequence[str]) -> list[pl.Series]:
        return [
            series
            for name in names
            for estimates in [[each.mean(name) if each else UNDEFINED for each in differences]]
            for series in _estimate_columns(f"{column_of(comparison, name)}_diff", estimates)
        ]

    def tests(name: str) -> list[pl.Series]:
        column = f"{column_of(comparison, name)}_diff"
        gains = [each.relative(name) if each else UNDEFINED for each in differences]
        p = pl.Series(f"{column}_p", [comparison.p_value(e, name) for e in experiments], pl.Float64)
        significant = (p < SIGNIFICANCE).alias(f"{column}_significant")
        return [*_estimate_columns(f"{column}_relative", gains), p, significant]

    keys = dict.fromkeys(["topology", *comparison.keys])
    capped = [f"{name}_ceiling" for name in metrics if comparison.options.ceiling]
    return pl.DataFrame(
        [
            *(_setting_column(key, [each.settings for each in experiments]) for key in keys),
            pl.Series("runs", [len(each.runs) for each in experiments]),
            pl.Series("queue_growing", [each.growing_queues for each in experiments]),
            *means(first),
            pl.Series("baseline", [d and d.baseline.scheduler for d in differences], pl.String),
            pl.Series("pairs", [each and each.pairs for each in differences], pl.Int64),
            *gaps(first),
            *means(later),
            *gaps(later),
            *(
                pl.Series(name, [each.mean(name).mean for each in experiments], pl.Float64)
                for name in capped
                if any(name in each.runs[0].metrics for each in experiments)
                or name in _ALWAYS_CAPPED
            ),
            *(series for name in metrics for series in tests(name)),
        ]
    )


def column_of(comparison: Comparison, metric: str) -> str:
    """A metric whose name another column has, or could have, goes under `summary.`."""
    stems = (metric.removesuffix(ending) for ending in _OWN_ENDINGS if metric.endswith(ending))
    taken = metric in (*_OWN_COLUMNS, *comparison.keys)
    return f"summary.{metric}" if taken or set(stems) & set(comparison.metrics) else metric


def _setting_column(key: str, experiments: Sequence[Flat]) -> pl.Series:
    """Numbers stay numbers and flags flags. Anything else, or a mixture, is text."""
    values: list[Any] = [settings.get(key) for settings in experiments]
    given = [value for value in values if value is not None]
    if all(map(is_number, given)) or all(isinstance(value, bool) for value in given):
        return pl.Series(key, values, strict=False)
    name = PAIRS_OPTION if key == "pairs" else key
    return pl.Series(name, [None if v is None else shown({key: v}, key) for v in values])


def _estimate_columns(name: str, estimates: Sequence[Estimate]) -> list[pl.Series]:
    means, widths = ([each[part] for each in estimates] for part in (0, 1))
    return [pl.Series(name, means, pl.Float64), pl.Series(f"{name}_ci95", widths, pl.Float64)]
