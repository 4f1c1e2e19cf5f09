"""A whole comparison, and its one flat table."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from qnexp.analysis.experiments import Difference, Experiment, paired
from qnexp.analysis.intervals import Estimate
from qnexp.analysis.metrics import METRICS
from qnexp.analysis.runs import Found, StoredRun
from qnexp.analysis.varying import (
    Flat,
    in_order,
    is_number,
    is_scheduler_key,
    printable,
    shown,
    spelled,
    telling_keys,
)
from qnexp.errors import InputError
from qnexp.identity import digest

GROWING = "†"
_UNDEFINED = Estimate(None, None)


class Comparison:
    def __init__(self, found: Found, baseline: str | None = None) -> None:
        self.skipped = [printable(reason) for reason in found.skipped]
        replicates: dict[str, list[StoredRun]] = defaultdict(list)
        for run in sorted(found.runs, key=lambda run: str(run.replicate)):
            replicates[digest(run.settings)].append(run)
        groups = [replicates[key] for key in sorted(replicates)]
        self._settings = [runs[0].settings for runs in groups]
        telling = telling_keys(self._settings)
        self.scenario_keys = [key for key in telling if not is_scheduler_key(key)]
        self.scheduler_keys = [key for key in telling if is_scheduler_key(key) and "." in key]
        self.keys = [*self.scenario_keys, "scheduler", *self.scheduler_keys]
        groups.sort(key=lambda runs: in_order(runs[0].settings, self.keys))
        self.experiments = [
            Experiment(
                runs,
                scenario=self.label(runs[0].settings, self.scenario_keys),
                scheduler=self.label(runs[0].settings, ["scheduler", *self.scheduler_keys]),
            )
            for runs in groups
        ]
        self.differences = dict(self._differences(baseline))

    def label(self, settings: Flat, keys: Sequence[str]) -> str:
        """The keys as overrides. A scheduler goes by its name and what differs among its runs."""
        alike = [each for each in self._settings if each.get("scheduler") == settings["scheduler"]]
        return " ".join(
            shown(settings, key) if key == "scheduler" else f"{key}={shown(settings, key)}"
            for key in keys
            if key in settings
            and (key not in self.scheduler_keys or len({spelled(each, key) for each in alike}) > 1)
        )

    def warnings(self) -> Iterator[str]:
        """What a reader of the means must know."""
        for experiment in self.experiments:
            name, runs = f"{experiment.scheduler} {experiment.scenario}".strip(), experiment.runs
            if experiment.growing_queues:
                yield (
                    f"{GROWING} {name}: the queue kept growing in {experiment.growing_queues} of "
                    f"{len(runs)} runs, so its means depend on the number of slots"
                )
            undefined = {
                metric for run in runs for metric, value in run.metrics.items() if value is None
            }
            if partly := [m for m in undefined if experiment.means[m].mean is not None]:
                yield f"{name}: runs with no {', '.join(sorted(partly))} are left out of that mean"
            if (difference := self.differences.get(experiment)) and not difference.pairs:
                yield f"{name}: no run has the seeds of a run of its baseline, so none is paired"
        if lone := sum(len(experiment.runs) == 1 for experiment in self.experiments):
            yield (
                f"{lone} of {len(self.experiments)} experiments ran with one seed, so there is no "
                "interval; sweep seed or topology.seed to get one"
            )

    def frame(self) -> pl.DataFrame:
        """One row for each experiment; docs/comparing.md lists the columns."""
        experiments = self.experiments
        differences = [self.differences.get(experiment) for experiment in experiments]
        keys = dict.fromkeys(["topology", *self.keys])
        columns = [_setting_column(key, [each.settings for each in experiments]) for key in keys]
        columns.append(pl.Series("runs", [len(each.runs) for each in experiments]))
        columns.append(pl.Series("queue_growing", [each.growing_queues for each in experiments]))
        for name in METRICS:
            columns += _estimate_columns(name, [each.means[name] for each in experiments])
        baselines = [each and each.baseline.scheduler for each in differences]
        columns.append(pl.Series("baseline", baselines, pl.String))
        columns.append(pl.Series("pairs", [each and each.pairs for each in differences], pl.Int64))
        for name in METRICS:
            gaps = [each.means[name] if each else _UNDEFINED for each in differences]
            columns += _estimate_columns(f"{name}_diff", gaps)
        return pl.DataFrame(columns)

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
                yield from ((rival, paired(rival, baseline)) for rival in rivals)


def _setting_column(key: str, experiments: Sequence[Flat]) -> pl.Series:
    """Numbers stay numbers and flags flags. Anything else, or a mixture, is text."""
    values: list[Any] = [settings.get(key) for settings in experiments]
    given = [value for value in values if value is not None]
    if all(map(is_number, given)) or all(isinstance(value, bool) for value in given):
        return pl.Series(key, values, strict=False)
    return pl.Series(key, [None if v is None else shown({key: v}, key) for v in values])


def _estimate_columns(name: str, estimates: Sequence[Estimate]) -> list[pl.Series]:
    means, widths = zip(*estimates, strict=True)
    return [pl.Series(name, means, pl.Float64), pl.Series(f"{name}_ci95", widths, pl.Float64)]
