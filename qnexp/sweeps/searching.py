"""A sweeper such as Optuna, each of whose trials is the mean over the listed seeds."""

import math
import sys
from collections.abc import Sequence
from statistics import fmean
from typing import Any

import yaml
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from omegaconf import ListConfig, open_dict
from tqdm import tqdm

from qnexp.errors import InputError
from qnexp.identity import REPLICATE_KEYS
from qnexp.simulation.catalog import is_lower_better, metric_of
from qnexp.sweeps.composing import as_typed, swept_params
from qnexp.sweeps.launching import Ended
from qnexp.sweeps.overrides import combinations, key_of, parse, swept, with_matches
from qnexp.sweeps.running import Sweep


class _TrialFailedError(InputError):
    """Tells the sweeper that a trial gave no value. The reason has been shown already."""


class Search:
    """It stands in for the sweeper's launcher."""

    def __init__(self, sweep: Sweep, lines: bool) -> None:
        self._sweep, self._lines = sweep, lines
        settings = sweep.config.hydra
        words = [*swept_params(settings), *as_typed(settings.overrides.task)]
        seeds = [text for text in words if key_of(text) in REPLICATE_KEYS]
        self._replicates = combinations(seeds, sweep.composer)
        self._space = [text for text in words if text not in seeds]
        self._metrics = _listed(sweep.config.get("metric"))
        if params := settings.sweeper.get("params"):
            with open_dict(params):
                for key in params.keys() & REPLICATE_KEYS:
                    del params[key]
        if "direction" in settings.sweeper:  # Other sweepers state their goals otherwise.
            self._set_directions()

    def run(self, bar: bool) -> None:
        sweep, planner = self._sweep, self._sweep.planner
        corners = combinations([*map(self._corners, self._space)], sweep.composer)
        planner.check([planner.draft([*run, *self._replicates[0]]).usage for run in corners])
        sweeper: Any = Plugins.instance().instantiate_sweeper(
            hydra_context=sweep.context, task_function=lambda _: None, config=sweep.config
        )
        getattr(sweeper, "sweeper", sweeper).launcher = self  # Plugins wrap their implementation.
        typed = [
            text for text in as_typed(sweep.config.hydra.overrides.task) if text in self._space
        ]
        with sweep.opened(bar):
            try:
                sweeper.sweep([with_matches(text, sweep.composer) for text in typed])
            except _TrialFailedError:
                return
            except ValueError:
                if sweep.failures() and not isinstance(sys.exception(), InputError):
                    return  # Optuna has no best trial.
                raise
        # It has borne its failed trials, as it was told to.
        sweep.ended = {number: each for number, each in sweep.ended.items() if each.error is None}
        tqdm.write(self._conclusion(), sys.stdout)

    def launch(self, trials: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        sweep, size = self._sweep, len(self._replicates)
        overrides = [[*trial, *seeds] for trial in trials for seeds in self._replicates]
        runs = sweep.planner.plan(overrides, spared=set(sweep.planner.used))
        sweep.report(map(self._judged, sweep.launch(runs)), runs, self._lines)
        ended = [sweep.ended[run.order.number] for run in runs]
        return [_mean(trial, ended[size * n : size * (n + 1)]) for n, trial in enumerate(trials)]

    def _corners(self, text: str) -> str:
        """The override with just the ends of its range, to see which keys the trials can use."""
        override = parse(text)
        space: Any = override.value()
        if override.is_interval_sweep():
            ends = [space.start, (space.start + space.end) / 2, space.end]
        elif override.is_range_sweep():
            values = [each.partition("=")[2] for each in swept(text, self._sweep.composer)]
            ends = [values[0], values[-1]]
        else:
            return text
        return f"{override.get_key_element()}={','.join(map(str, ends))}"

    def _set_directions(self) -> None:
        config, metrics = self._sweep.config, self._metrics
        judged = all(getattr(metric_of(name), "better", True) for name in metrics)
        if self._sweep.composer.is_typed("hydra.sweeper.direction", config):
            judged = len(metrics) == len(_listed(config.hydra.sweeper.direction))
        elif metrics:
            ways = ["minimize" if is_lower_better(name) else "maximize" for name in metrics]
            config.hydra.sweeper.direction = ways if ways[1:] else ways[0]
        if not (metrics and judged):
            raise InputError(
                "a search needs a metric, as in metric=success_ratio, and a direction for each, "
                "as in hydra.sweeper.direction=maximize, unless qnexp knows which way is better"
            )

    def _judged(self, ended: Ended) -> Ended:
        """A run can finish without a value to compare, as with the mean delay of no successes."""
        values = _listed(ended.reply and ended.reply.metric)
        if ended.error is None and (not values or any(map(math.isnan, values))):
            self._sweep.ended[ended.number] = ended = ended._replace(
                error="this run has no value of the metric. To go on after such trials, set "
                "hydra.sweeper.max_failure_rate=1"
            )
        return ended

    def _conclusion(self) -> str:
        """Hydra only logs the best values, and qnexp keeps its log quiet."""
        file = self._sweep.directory / "optimization_results.yaml"
        best = yaml.safe_load(file.read_bytes()) if file.exists() else {}
        place = f"The search's result: {file}" if best else ""
        if "best_value" not in best:
            return place
        word = "Highest" if "max" in str(self._sweep.config.hydra.sweeper.direction) else "Lowest"
        value = f"{best['best_value']:g}"
        if self._replicates[1:]:
            value += f" (the mean of {len(self._replicates)} runs)"
        where = " ".join(f"{key}={each}" for key, each in best["best_params"].items())
        return f"{word} {self._metrics[0]}: {value}, with {where}\n{place}"


def _mean(trial: Sequence[str], runs: Sequence[Ended]) -> JobReturn:
    returned = JobReturn(list(trial), status=JobStatus.COMPLETED)
    if any(each.error is not None for each in runs):
        return _Failed(list(trial), status=JobStatus.FAILED)
    values = (_listed(each.reply and each.reply.metric) for each in runs)
    means = list(map(fmean, zip(*values, strict=True)))
    returned.return_value = means if means[1:] else means[0]
    return returned


class _Failed(JobReturn):
    """Hydra's own would print the error once more."""

    @property  # type: ignore[misc]
    def return_value(self) -> Any:
        raise _TrialFailedError


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | ListConfig) else [] if value is None else [value]
