"""A comparison: runs pooled into experiments, their paired differences, and the frame of both."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import polars as pl

from qnexp.analysis.intervals import Estimate, estimate
from qnexp.analysis.pooling import Found
from qnexp.analysis.runs import (
    CEILING_SHARE,
    METRICS,
    PAPER_METRICS,
    StoredRun,
    chosen_metrics,
    usual_metrics,
)
from qnexp.errors import InputError
from qnexp.figures.formats import Format
from qnexp.figures.labels import Wording
from qnexp.figures.means import PAIRS_OPTION
from qnexp.figures.spelling import (
    Flat,
    choices,
    in_order,
    is_number,
    is_scheduler_key,
    printable,
    shown,
    spelled,
    telling_keys,
    typed,
)
from qnexp.identity import REPLICATE_KEYS, digest
from qnexp.network.topology import Topology

GROWING = "†"
SHARED_BY_TOPOLOGIES = {f"topology.{name}" for name in Topology.model_fields}


_UNDEFINED = Estimate(None, None)
_OWN_COLUMNS = ("topology", "runs", "queue_growing", "baseline", "pairs")
_OWN_ENDINGS = ("_ci95", "_diff", "_ceiling")


@dataclass(frozen=True)
class Options:
    baseline: str | None = None
    metrics: Sequence[str] = ()
    """None stand for the usual ones."""
    warmup_slots: int = 0
    ceiling: bool = False
    wording: Wording = field(default_factory=Wording)
    x: str | None = None
    y: str | None = None
    form: Format = field(default_factory=Format)

    def __post_init__(self) -> None:
        slots: object = self.warmup_slots
        if isinstance(slots, bool) or not isinstance(slots, Integral) or self.warmup_slots < 0:
            raise InputError(f"warm-up {slots!r}: must be a whole number of slots, 0 or more")
        if self.y and self.x in (None, self.y):
            raise InputError(f"y is {self.y}, so a heatmap needs another setting as x")


def listed(names: str | Sequence[object] | None) -> list[str]:
    """Text is split at its commas."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",") if name.strip()]
    return [typed(name) for name in names or ()]


@dataclass(frozen=True, eq=False)
class Experiment:
    """Runs that differ only in their seeds."""

    runs: Sequence[StoredRun]
    scenario: str
    """Its telling settings other than the scheduler's, as text."""
    scheduler: str
    """The scheduler with its telling settings, as text."""
    _means: dict[str, Estimate] = field(default_factory=dict)

    @property
    def settings(self) -> Flat:
        return self.runs[0].settings

    @property
    def growing_queues(self) -> int:
        return sum(run.queue_growing for run in self.runs)

    @property
    def varied_seeds(self) -> set[str]:
        columns = zip(*(run.replicate for run in self.runs), strict=True)
        return {key for key, each in zip(REPLICATE_KEYS, columns, strict=True) if len({*each}) > 1}

    def mean(self, metric: str) -> Estimate:
        if metric not in self._means:
            values = ((run.replicate, run.metrics.get(metric)) for run in self.runs)
            self._means[metric] = estimate(values)
        return self._means[metric]


class Difference:
    """An experiment minus its baseline, over the runs that saw the same requests and network."""

    def __init__(self, experiment: Experiment, baseline: Experiment) -> None:
        self.baseline = baseline
        partners = defaultdict(list)
        for run in baseline.runs:
            partners[run.replicate[:2]].append(run)
        self._matches = [
            (run, other) for run in experiment.runs for other in partners[run.replicate[:2]]
        ]
        self.pairs = len({run.replicate[:2] for run, _ in self._matches})
        """Distinct draws of traffic and network. Further policies for one draw add none."""
        self._means: dict[str, Estimate] = {}

    def mean(self, metric: str) -> Estimate:
        if metric not in self._means:
            gaps = [
                ((*run.replicate, other.replicate.policy_seed), ours - theirs)
                for run, other in self._matches
                if (ours := run.metrics.get(metric)) is not None
                and (theirs := other.metrics.get(metric)) is not None
            ]
            mean, ci95 = estimate(gaps)
            # Policies alone would give an interval that says nothing of other requests.
            draws = len({seeds[:2] for seeds, _ in gaps})
            self._means[metric] = Estimate(mean, ci95 if draws > 1 else None)
        return self._means[metric]


def mean_windows(runs: Sequence[StoredRun]) -> pl.DataFrame:
    """The windowed metrics averaged over replicates, with successes per slot."""
    return (
        pl.concat((run.windows for run in runs), how="diagonal_relaxed")
        .with_columns(succeeded=pl.col("succeeded") / pl.col("slots"))
        .group_by(last_slot=pl.col("first_slot") + pl.col("slots"))
        .mean()
        .sort("last_slot")
    )


def pooled_delays(runs: Sequence[StoredRun]) -> pl.DataFrame:
    return pl.concat(run.delays for run in runs).group_by("delay_us").sum().sort("delay_us")


class Comparison:
    def __init__(self, found: Found, options: Options) -> None:
        self.options, self._notes = options, found.notes
        self.skipped = [printable(reason) for reason in found.skipped]
        values = [run.metrics for run in found.runs]
        chosen = chosen_metrics(options.metrics, values)
        self.metrics = chosen or usual_metrics(values)
        """Those of the frame."""
        self.shown_metrics = chosen or [*PAPER_METRICS, *[CEILING_SHARE] * options.ceiling]
        """Those of the printed tables and the sweep figures."""
        replicates: dict[str, list[StoredRun]] = defaultdict(list)
        for run in sorted(found.runs, key=lambda run: str(run.replicate)):
            replicates[digest(run.settings)].append(run)
        groups = [replicates[key] for key in sorted(replicates)]
        telling = telling_keys([runs[0].settings for runs in groups], SHARED_BY_TOPOLOGIES)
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
        classes = (name[6:].rpartition(".")[0] for name in names if name.startswith("class."))
        return [*names, *dict.fromkeys(classes)]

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
            lacking = (m for m in self.metrics if any(r.metrics.get(m) is None for r in runs))
            if partly := sorted(m for m in lacking if experiment.mean(m).mean is not None):
                yield printable(
                    f"{name}: runs with no {', '.join(partly)} are left out of that mean"
                )
            if (difference := self.differences.get(experiment)) and not difference.pairs:
                yield f"{name}: no run has the seeds of a run of its baseline, so none is paired"
        if lone := sum(len(experiment.runs) == 1 for experiment in self.experiments):
            yield (
                f"{lone} of {len(self.experiments)} experiments ran with one seed, so there is no "
                "interval; sweep seed or topology.seed to get one"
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
        scenarios = defaultdict(list)
        for experiment in self.experiments:
            shared = {k: v for k, v in experiment.settings.items() if not is_scheduler_key(k)}
            scenarios[digest(shared)].append(experiment)
        for rivals in scenarios.values():
            if baseline := next(filter(is_wanted, rivals), None):
                rivals.remove(baseline)
                yield from ((rival, Difference(rival, baseline)) for rival in rivals)


def as_frame(comparison: Comparison, also: Sequence[str] = ()) -> pl.DataFrame:
    """One row for each experiment, with the comparison's metrics and `also` these."""
    experiments = comparison.experiments
    metrics = list(dict.fromkeys([*comparison.metrics, *also]))
    # The ten of the first release keep their places, ahead of all that came later.
    first = metrics if comparison.options.metrics else METRICS
    later = [name for name in metrics if name not in first]
    differences = [comparison.differences.get(experiment) for experiment in experiments]

    def means(names: Sequence[str]) -> list[pl.Series]:
        estimates = {column_of(comparison, m): [e.mean(m) for e in experiments] for m in names}
        return [series for name in estimates for series in _estimate_columns(name, estimates[name])]

    def gaps(names: Sequence[str]) -> list[pl.Series]:
        return [
            series
            for name in names
            for estimates in [[each.mean(name) if each else _UNDEFINED for each in differences]]
            for series in _estimate_columns(f"{column_of(comparison, name)}_diff", estimates)
        ]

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
            ),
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
