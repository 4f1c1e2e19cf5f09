"""One sweep, from its overrides to how each run ended: every combination, or a search."""

import logging
import math
import re
import sys
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Glob, IntervalSweep, RangeSweep
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus, configure_log
from hydra.types import HydraContext, RunMode
from omegaconf import OmegaConf
from tqdm import tqdm

from qnexp.errors import InputError
from qnexp.identity.description import REPLICATE_KEYS
from qnexp.messages import Messages, some, warn
from qnexp.shell import override
from qnexp.simulation.catalog import is_lower_better, metric_of
from qnexp.sweeps.composing import Composer, as_list, params
from qnexp.sweeps.hydra_compat import Callbacks
from qnexp.sweeps.launching import Ended, UnfinishedError, Work, on_all_cores
from qnexp.sweeps.order import Order, Task
from qnexp.sweeps.overrides import combinations, key_of, parse, swept
from qnexp.sweeps.planner import Planner
from qnexp.tracking.tracker import Outage

_FIGURE = re.compile(r"(?<![\w.=/])\d[\d,.]*(?![\w/])")


class Sweep:
    """Plans runs and has the config's launcher carry them out, under a progress bar if `bar`."""

    def __init__(
        self, composer: Composer, overrides: list[str], task: Task, bar: bool, name: str = "config"
    ) -> None:
        self.composer, self._bar = composer, bar
        self.config = config = composer.load_configuration(name, overrides, RunMode.MULTIRUN)
        config.hydra.mode = RunMode.MULTIRUN
        configure_log(config.hydra.hydra_logging, config.hydra.verbose)
        self.directory, self.planner = Path(config.hydra.sweep.dir), Planner(composer, config)
        self.words = [*params(config), *self.planner.typed]
        """The overrides that it sweeps, with those that the config lists."""
        self.context = HydraContext(composer, Callbacks(config))
        self.searches = not config.hydra.sweeper["_target_"].endswith(".BasicSweeper")
        self.ended: dict[int, Ended] = {}
        """By the run's number."""
        self._work, self._said = Work(task, self.context.callbacks), set[str]()
        self._launcher = config.hydra.launcher["_target_"].rpartition(".")[2]
        if "hydra.run.dir" in map(key_of, overrides):
            warn("hydra.run.dir has no effect on a sweep, whose runs go to hydra.sweep.dir")

    def run(self) -> None:
        """Raises an `UnfinishedError` at the end if any run failed."""
        try:
            if self.searches:
                _Search(self).run()
            else:  # Hydra's basic sweeper would drop the runs that it does not understand.
                orders = self.planner.plan(self.planner.combinations())
                with self.opened():
                    self.report(self.launch(orders), orders)
        finally:
            if self.ended and self.directory.exists():  # Some tasks keep nothing there.
                OmegaConf.save(self.config, self.directory / "multirun.yaml")
        if failed := len(self.failed()):
            others = "; the others kept their results" if failed < len(self.ended) else ""
            raise UnfinishedError(f"{failed:,} of {some(len(self.ended), 'run')} failed{others}")

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Holds a progress bar and the workers, between Hydra's callbacks."""
        config, callbacks = self.config, self.context.callbacks
        callbacks.on_multirun_start(config=config, config_name=config.hydra.job.config_name)
        outage = Outage(self.directory, self.directory)
        outage.forget()
        self._progress = tqdm(total=0, unit="run", leave=False, disable=not self._bar, delay=1e-9)
        with self._progress, self._work.ending_with_sweep(self._launcher):
            yield
        outage.end()
        callbacks.on_multirun_end(config=config, config_name=config.hydra.job.config_name)

    def launch(self, orders: Sequence[Order]) -> Iterator[Ended]:
        """Carries out each distinct order that has not ended yet."""
        waiting = {order.number: order for order in orders if order.number not in self.ended}
        self._progress.total += len(waiting)
        self._progress.refresh()
        queue, at_once = iter(waiting.values()), self.config.hydra.sweeper.get("max_batch_size")
        while batch := list(islice(queue, at_once if at_once and at_once > 0 else None)):
            with closing(self._launch(batch)) as ending:
                for ended in ending:
                    self.ended[ended.number] = ended
                    self._progress.update()
                    yield ended

    def report(self, ending: Iterable[Ended], orders: Sequence[Order]) -> None:
        """Shows each run's messages, and its failure or result after the settings that vary."""
        labels = {order.number: order.labels for order in orders}
        first = [key_of(text) for text in self.words if parse(text).is_sweep_override()]
        shared = set.intersection(*(set(own.items()) for own in labels.values()))
        for ended in ending:
            own = labels[ended.number]
            varying = dict.fromkeys([*first, *(k for k in own if (k, own[k]) not in shared)])
            label = " ".join(f"{key}={own[key]}" for key in varying if key in own)
            self.say(ended.said, label)
            if ended.error is not None:
                tqdm.write(f"error in {label or ended.directory.name}: {ended.error}", sys.stderr)
            elif ended.line:
                tqdm.write(f"{label}: {ended.line}".removeprefix(": "), sys.stdout)
                sys.stdout.flush()

    def say(self, messages: Iterable[tuple[int, str]], label: str = "") -> None:
        """Says each once. Warnings that differ only in their figures count as the same."""
        for level, line in messages:
            is_warning = level >= logging.WARNING
            if (gist := _FIGURE.sub("", line) if is_warning else line) not in self._said:
                self._said.add(gist)
                place = f" (first in {label})" if label and is_warning else ""
                Messages([(level, line + place)]).say()

    def failed(self) -> list[Ended]:
        return [each for _, each in sorted(self.ended.items()) if each.error is not None]

    def _launch(self, orders: list[Order]) -> Generator[Ended, None, None]:
        """Hydra's plugins report only at the end, so the usual ones lend just their settings."""
        work = self._work
        runs = ((order, self.planner.compose(order.overrides, order.number)) for order in orders)
        options: Any = OmegaConf.to_container(self.config.hydra.launcher, resolve=True)
        del options["_target_"]
        if self._launcher == "BasicLauncher":
            yield from (work(*run) for run in runs)
        elif self._launcher == "JoblibLauncher":
            yield from on_all_cores(work, runs, options)
        elif self._launcher == "SlurmLauncher":
            from qnexp.sweeps.slurm import on_slurm

            yield from on_slurm(work, runs, options)
        else:
            plugin = Plugins.instance().instantiate_launcher(
                self.context,
                lambda _: work.carry_out(orders[int(HydraConfig.get().job.num)]),
                self.config,
            )
            jobs = [[*o.overrides, override("hydra.sweep.subdir", o.directory)] for o in orders]
            try:
                yield from (job.return_value for job in plugin.launch(jobs, initial_job_idx=0))
            except RuntimeError as error:  # As submitit's are, when a job's process dies.
                raise UnfinishedError(str(error)) from None


class _Search:
    """Has a sweeper such as Optuna choose the trials, and stands in for its launcher."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep, self._settings = sweep, sweep.config.hydra.sweeper
        seeds = [text for text in sweep.words if key_of(text) in REPLICATE_KEYS]
        self._replicates = combinations(seeds, sweep.composer)
        self._space = [self._listed(text) for text in sweep.words if text not in seeds]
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
                sweeper.sweep(self._space)
            except ValueError as error:
                if isinstance(error, InputError) or not sweep.failed():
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
        return [_Trial(ended[start : start + size]) for start in range(0, len(ended), size)]

    def _listed(self, text: str) -> str:
        """The override with what its pattern matches, since sweepers expand no patterns."""
        if not isinstance(parse(text).value(), Glob):
            return text
        values = (each.partition("=")[2] for each in swept(text, self._sweep.composer))
        return f"{text.partition('=')[0]}=choice({','.join(values)})"

    def _corners(self, text: str) -> str:
        """The override with just the ends of its range, to see which keys the trials can use."""
        match parse(text).value():
            case IntervalSweep(start=start, end=end) | RangeSweep(start=start, stop=end):
                return f"{text.partition('=')[0]}={start},{end}"
        return text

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
        if ended.error is None and any(map(math.isnan, ended.metrics or [math.nan])):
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


class _Trial(JobReturn):
    """The mean over its runs, which differ only in their seeds."""

    def __init__(self, runs: Sequence[Ended]) -> None:
        self._runs = runs
        failed = any(each.error is not None for each in runs)
        super().__init__(status=JobStatus.FAILED if failed else JobStatus.COMPLETED)

    @property  # type: ignore[misc]
    def return_value(self) -> float | list[float]:
        if self.status == JobStatus.FAILED:
            raise ValueError("a run of this trial failed")
        means = list(map(fmean, zip(*(each.metrics for each in self._runs), strict=True)))
        return means if means[1:] else means[0]
