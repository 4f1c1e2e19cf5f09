"""A sweeper such as Optuna, each of whose trials is the mean over the listed seeds."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import Any

import yaml
from hydra.core.override_parser.types import Glob, IntervalSweep, RangeSweep
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus

from qnexp.errors import InputError
from qnexp.identity import REPLICATE_KEYS
from qnexp.simulation.catalog import is_lower_better, metric_of
from qnexp.sweeps.composing import as_list, params
from qnexp.sweeps.launching import Ended
from qnexp.sweeps.overrides import combinations, key_of, matches, parse, swept
from qnexp.sweeps.running import Sweep


class _TrialFailedError(InputError):
    """Tells the sweeper that a trial gave no value. The reason has been shown already."""


class _Failed(JobReturn):
    """Hydra's own would print the error once more."""

    @property  # type: ignore[misc]
    def return_value(self) -> Any:
        raise _TrialFailedError


class Search:
    """Has the config's sweeper choose the trials, and stands in for its launcher."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep, self._settings = sweep, sweep.config.hydra.sweeper
        words = [*params(sweep.config), *sweep.planner.typed]
        seeds = [text for text in words if key_of(text) in REPLICATE_KEYS]
        self._replicates = combinations(seeds, sweep.composer)
        self._space = [text for text in words if text not in seeds]
        self._metrics = as_list(sweep.config.get("metric"))
        if "params" in self._settings:  # The sweeper gets them as overrides, without the seeds.
            self._settings.params = None
        if "direction" in self._settings:  # Other sweepers state their goals otherwise.
            self._set_directions()

    def run(self) -> None:
        sweep, planner = self._sweep, self._sweep.planner
        corners = combinations([*map(self._corners, self._space)], sweep.composer)
        planner.check([planner.draft([*run, *self._replicates[0]])[1] for run in corners])
        sweeper: Any = Plugins.instance().instantiate_sweeper(
            hydra_context=sweep.context, task_function=lambda _: None, config=sweep.config
        )
        getattr(sweeper, "sweeper", sweeper).launcher = self  # Plugins wrap their implementation.
        with sweep.opened():
            try:
                sweeper.sweep([*map(self._without_pattern, self._space)])
            except ValueError as error:
                is_refusal = isinstance(error, InputError) and type(error) is not _TrialFailedError
                if is_refusal or not sweep.failures():
                    raise
                return  # Too many trials failed, or Optuna has no best one.
        # It has borne its failed trials, as it was told to.
        sweep.ended = {number: each for number, each in sweep.ended.items() if each.error is None}
        self._conclude()

    def launch(self, trials: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        """What the sweeper calls for each batch of trials."""
        sweep, size = self._sweep, len(self._replicates)
        runs = [[*trial, *seeds] for trial in trials for seeds in self._replicates]
        orders = sweep.planner.plan(runs, spared=set(sweep.planner.used))
        sweep.report(map(self._judged, sweep.launch(orders)), orders)
        ended = [sweep.ended[order.number] for order in orders]
        return [_mean(trial, ended[size * n : size * (n + 1)]) for n, trial in enumerate(trials)]

    def _corners(self, text: str) -> str:
        """The override with just the ends of its range, to see which keys the trials can use."""
        key, space = text.partition("=")[0], parse(text).value()
        if isinstance(space, IntervalSweep):
            return f"{key}={space.start},{fmean([space.start or 0, space.end or 0])},{space.end}"
        if isinstance(space, RangeSweep):
            values = swept(text, self._sweep.composer)
            return f"{values[0]},{values[-1].partition('=')[2]}"
        return text

    def _without_pattern(self, text: str) -> str:
        """Lists what a pattern matches, since sweepers know only patterns of options."""
        if not isinstance(pattern := parse(text).value(), Glob):
            return text
        values = matches(text, pattern, self._sweep.composer)
        return f"{text.partition('=')[0]}=choice({','.join(values)})"

    def _set_directions(self) -> None:
        sweep, metrics = self._sweep, self._metrics
        is_judged = all(getattr(metric_of(name), "better", True) for name in metrics)
        typed = sweep.composer.merged(sweep.config, sweep.planner.typed).typed
        if "hydra.sweeper.direction" in typed:
            is_judged = len(metrics) == len(as_list(self._settings.direction))
        elif metrics:
            ways = ["minimize" if is_lower_better(name) else "maximize" for name in metrics]
            self._settings.direction = ways if ways[1:] else ways[0]
        if not (metrics and is_judged):
            raise InputError(
                "a search needs a metric, as in metric=success_ratio, and a direction for each, "
                "as in hydra.sweeper.direction=maximize, unless qnexp knows which way is better"
            )

    def _judged(self, ended: Ended) -> Ended:
        """A run can finish without a value to compare, as with the mean delay of no successes."""
        if ended.error is None and any(map(math.isnan, _values(ended) or [math.nan])):
            self._sweep.ended[ended.number] = ended = ended._replace(
                error="this run has no value of the metric. To go on after such trials, set "
                "hydra.sweeper.max_failure_rate=1"
            )
        return ended

    def _conclude(self) -> None:
        """Hydra only logs the best values, and qnexp keeps its log quiet."""
        file = self._sweep.directory / "optimization_results.yaml"
        if not file.exists():
            return
        if "best_value" in (best := yaml.safe_load(file.read_bytes())):
            word = "Highest" if "max" in str(self._settings.direction) else "Lowest"
            mean = f" (the mean of {len(self._replicates)} runs)" if self._replicates[1:] else ""
            where = " ".join(f"{key}={each}" for key, each in best["best_params"].items())
            print(f"{word} {self._metrics[0]}: {best['best_value']:g}{mean}, with {where}")
        print(f"The search's result: {file}")


def _values(ended: Ended) -> list[float]:
    return as_list(ended.reply and ended.reply.metric)


def _mean(trial: Sequence[str], runs: Sequence[Ended]) -> JobReturn:
    if any(each.error is not None for each in runs):
        return _Failed(list(trial), status=JobStatus.FAILED)
    means = list(map(fmean, zip(*map(_values, runs), strict=True)))
    returned = JobReturn(list(trial), status=JobStatus.COMPLETED)
    returned.return_value = means if means[1:] else means[0]
    return returned
