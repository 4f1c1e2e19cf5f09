"""One sweep, from its overrides to how each run ended."""

import logging
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import configure_log
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

from qnexp.errors import InputError
from qnexp.messages import Messages, some, warn
from qnexp.shell import override
from qnexp.sweeps.composing import Composer, as_typed, swept_params
from qnexp.sweeps.hydra_compat import Callbacks
from qnexp.sweeps.launching import Ended, Work, lifeline, on_all_cores, stop_workers
from qnexp.sweeps.order import GROUPS, Order, Task
from qnexp.sweeps.overrides import key_of, parse
from qnexp.sweeps.planner import Planned, Planner
from qnexp.tracking.session import Outage

_FIGURE = re.compile(r"(?<![\w.=/])\d[\d,.]*(?![\w/])")


class Sweep:
    """Plans runs and has the config's launcher carry them out."""

    def __init__(
        self,
        composer: Composer,
        config_name: str,
        overrides: list[str],
        task: Task,
        given: Mapping[str, Any] | None = None,
    ) -> None:
        """`given` is as in `Order`."""
        self.composer = composer
        self.config = config = composer.load_configuration(config_name, overrides, RunMode.MULTIRUN)
        config.hydra.mode = RunMode.MULTIRUN
        configure_log(config.hydra.hydra_logging, config.hydra.verbose)
        self.directory = Path(config.hydra.sweep.dir)
        self.planner = Planner(composer, config, {} if given is None else given)
        self.context = HydraContext(composer, Callbacks(config))
        self.searches = not config.hydra.sweeper["_target_"].endswith(".BasicSweeper")
        self.ended: dict[int, Ended] = {}
        """By the run's number."""
        self._work = Work(task, self.context.callbacks)
        self._launcher = config.hydra.launcher["_target_"].rpartition(".")[2]
        self._at_once = config.hydra.sweeper.get("max_batch_size")
        self._progress: Any = None
        self._said: set[str] = set()
        if self._at_once is not None and self._at_once < 1:
            raise InputError(f"hydra.sweeper.max_batch_size={self._at_once}: must be at least 1")
        if "hydra.run.dir" in map(key_of, overrides):
            warn(
                "hydra.run.dir has no effect on a sweep, whose runs go to hydra.sweep.dir, "
                f"here {self.directory}"
            )

    @contextmanager
    def opened(self, bar: bool) -> Iterator[None]:
        """The directory, a progress bar and the workers on this machine. A cluster's jobs go on."""
        config, callbacks = self.config, self.context.callbacks
        callbacks.on_multirun_start(config=config, config_name=config.hydra.job.config_name)
        self.directory.mkdir(parents=True, exist_ok=True)
        if "mode" in config.hydra.sweep:
            self.directory.chmod(int(str(config.hydra.sweep.mode), 8))
        outage = Outage(self.directory, self.directory)
        outage.forget()
        with ExitStack() as stack:
            progress = tqdm(total=0, unit="run", leave=False, disable=not bar, delay=1e-9)
            self._progress = stack.enter_context(progress)
            if self._launcher in ("JoblibLauncher", "LocalLauncher"):
                self._work.lifeline = stack.enter_context(lifeline())
            if self._launcher == "JoblibLauncher":
                stack.callback(stop_workers)
            yield
        outage.end()
        callbacks.on_multirun_end(config=config, config_name=config.hydra.job.config_name)

    def every_combination(self, bar: bool, lines: bool) -> None:
        """In place of Hydra's basic sweeper, which drops the runs that it does not understand."""
        runs = self.planner.plan(self.composer.combinations(self.config))
        with self.opened(bar):
            OmegaConf.save(self.config, self.directory / "multirun.yaml")
            self.report(self.launch(runs), runs, lines)

    def launch(self, runs: Sequence[Planned], again: bool = False) -> Iterator[Ended]:
        """Carries out each distinct run that has not ended yet, or else `again`."""
        orders = {run.order.number: run.order for run in runs}
        waiting = [order for number, order in orders.items() if again or number not in self.ended]
        self._progress.total += len(waiting)
        self._progress.refresh()
        queue = iter(waiting)
        while batch := list(islice(queue, self._at_once)):
            with closing(self._launch(batch)) as ending:  # type: ignore[type-var]
                for ended in ending:
                    self.ended[ended.number] = ended
                    self._progress.update()
                    yield ended

    def report(self, ending: Iterable[Ended], runs: Sequence[Planned], lines: bool) -> None:
        """Shows failures and messages, and with `lines` each result after what varies."""
        settings = self.config.hydra
        typed = [*swept_params(settings), *as_typed(settings.overrides.task)]
        swept = [key_of(text) for text in typed if parse(text).is_sweep_override()]
        labels = {run.order.number: run.labels for run in runs}
        keys = dict.fromkeys([*swept, *(key for own in labels.values() for key in own)])
        values = {key: {own.get(key) for own in labels.values()} for key in keys}
        for group in values.keys() & GROUPS:  # A run that cannot be built has no default option.
            values[group].discard(None)
        varying = [key for key in keys if key in swept or len(values[key]) > 1]
        for ended in ending:
            own = dict.fromkeys(set(swept).intersection(GROUPS), "null") | labels[ended.number]
            label = " ".join(f"{key}={own[key]}" for key in varying if key in own)
            self.say(ended.said, label)
            if ended.error is not None:
                tqdm.write(f"error in {label or ended.directory.name}: {ended.error}", sys.stderr)
            elif ended.reply and lines:
                tqdm.write(f"{label}: {ended.reply.line}".removeprefix(": "), sys.stdout)
                sys.stdout.flush()

    def say(self, messages: Iterable[tuple[int, str]], label: str = "") -> None:
        """Says each once. Warnings that differ only in their figures count as the same."""
        for level, line in messages:
            is_warning = level >= logging.WARNING
            if (gist := _FIGURE.sub("", line) if is_warning else line) not in self._said:
                self._said.add(gist)
                place = f" (first in {label})" if label and is_warning else ""
                Messages([(level, line + place)]).say()

    def failures(self) -> str | None:
        failed = sum(each.error is not None for each in self.ended.values())
        if not failed:
            return None
        count = f"{failed:,} of {some(len(self.ended), 'run')} failed"
        return f"{count}; the others kept their results" if failed < len(self.ended) else count

    def _launch(self, orders: list[Order]) -> Iterator[Ended]:
        runs = ((order, self._config_of(order)) for order in orders)
        options: Any = OmegaConf.to_container(self.config.hydra.launcher, resolve=True)
        del options["_target_"]
        if self._launcher == "BasicLauncher":
            yield from (self._work(*run) for run in runs)
        elif self._launcher == "JoblibLauncher":
            yield from on_all_cores(self._work, runs, options)
        elif self._launcher in ("SlurmLauncher", "LocalLauncher"):
            from qnexp.sweeps.slurm import Cluster

            yield from Cluster(options, self._launcher == "LocalLauncher").run(self._work, runs)
        else:
            yield from self._through_plugin(orders)

    def _config_of(self, order: Order) -> DictConfig:
        config = self.planner.compose(order.overrides, order.number)
        config.hydra.sweep.subdir = str(order.directory).replace("${", r"\${")
        return config

    def _through_plugin(self, orders: list[Order]) -> Iterator[Ended]:
        work = self._work
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=self.context,
            task_function=lambda _: work.carry_out(orders[int(HydraConfig.get().job.num)]),
            config=self.config,
        )
        runs = [[*o.overrides, override("hydra.sweep.subdir", o.directory)] for o in orders]
        return (job.return_value for job in launcher.launch(runs, initial_job_idx=0))
