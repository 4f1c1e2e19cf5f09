"""One sweep, from its overrides to how each run ended."""

import logging
import re
import sys
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import configure_log
from hydra.types import HydraContext, RunMode
from omegaconf import OmegaConf
from tqdm import tqdm

from qnexp.errors import InputError
from qnexp.messages import Messages, some, warn
from qnexp.shell import override
from qnexp.sweeps.composing import Composer, params
from qnexp.sweeps.hydra_compat import Callbacks
from qnexp.sweeps.launching import Ended, Work, lifeline, on_all_cores, stop_workers
from qnexp.sweeps.order import GROUPS, Order, Task
from qnexp.sweeps.overrides import key_of, parse
from qnexp.sweeps.planner import Planner
from qnexp.tracking.session import Outage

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
        self.context = HydraContext(composer, Callbacks(config))
        self.searches = not config.hydra.sweeper["_target_"].endswith(".BasicSweeper")
        self.ended: dict[int, Ended] = {}
        """By the run's number."""
        self._work, self._said = Work(task, self.context.callbacks), set[str]()
        self._launcher = config.hydra.launcher["_target_"].rpartition(".")[2]
        self._at_once = config.hydra.sweeper.get("max_batch_size")
        if self._at_once is not None and self._at_once < 1:
            raise InputError(f"hydra.sweeper.max_batch_size={self._at_once}: must be at least 1")
        last = {key_of(text): text for text in overrides if "{" not in text}
        for text in (text for text in overrides if "{" not in text):
            if parse(text).is_sweep_override() and text != last[key_of(text)]:
                warn(f"{text} has no effect, because {last[key_of(text)]} comes later")
        if "hydra.run.dir" in map(key_of, overrides):
            warn("hydra.run.dir has no effect on a sweep, whose runs go to hydra.sweep.dir")

    def run(self) -> None:
        """Runs every combination. Hydra's basic sweeper drops those that it does not understand."""
        orders = self.planner.plan(self.planner.combinations())
        with self.opened():
            OmegaConf.save(self.config, self.directory / "multirun.yaml")
            self.report(self.launch(orders), orders)

    @contextmanager
    def opened(self) -> Iterator[None]:
        """The directory, a progress bar and the workers on this machine. A cluster's jobs go on."""
        config, callbacks = self.config, self.context.callbacks
        callbacks.on_multirun_start(config=config, config_name=config.hydra.job.config_name)
        self.directory.mkdir(parents=True, exist_ok=True)
        if "mode" in config.hydra.sweep:
            self.directory.chmod(int(str(config.hydra.sweep.mode), 8))
        outage = Outage(self.directory, self.directory)
        outage.forget()
        self._progress = tqdm(total=0, unit="run", leave=False, disable=not self._bar, delay=1e-9)
        with self._progress, ExitStack() as stack:
            if self._launcher in ("JoblibLauncher", "LocalLauncher"):
                self._work.lifeline = stack.enter_context(lifeline())
            if self._launcher == "JoblibLauncher":
                stack.callback(stop_workers)
            yield
        outage.end()
        callbacks.on_multirun_end(config=config, config_name=config.hydra.job.config_name)

    def launch(self, orders: Sequence[Order]) -> Iterator[Ended]:
        """Carries out each distinct order that has not ended yet."""
        waiting = {order.number: order for order in orders if order.number not in self.ended}
        self._progress.total += len(waiting)
        self._progress.refresh()
        queue = iter(waiting.values())
        while batch := list(islice(queue, self._at_once)):
            with closing(self._launch(batch)) as ending:
                for ended in ending:
                    self.ended[ended.number] = ended
                    self._progress.update()
                    yield ended

    def report(self, ending: Iterable[Ended], orders: Sequence[Order]) -> None:
        """Shows each run's messages, and its failure or result after the settings that vary."""
        words = [*params(self.config), *self.planner.typed]
        swept = [key_of(text) for text in words if parse(text).is_sweep_override()]
        labels = {order.number: order.labels for order in orders}
        varying = dict.fromkeys(swept)
        for key in dict.fromkeys(key for own in labels.values() for key in own):
            # A run that cannot be built has no default option.
            if (
                len({own.get(key) for own in labels.values() if key in own or key not in GROUPS})
                > 1
            ):
                varying[key] = None
        for ended in ending:
            own = dict.fromkeys(set(swept).intersection(GROUPS), "null") | labels[ended.number]
            label = " ".join(f"{key}={own[key]}" for key in varying if key in own)
            self.say(ended.said, label)
            if ended.error is not None:
                tqdm.write(f"error in {label or ended.directory.name}: {ended.error}", sys.stderr)
            elif ended.reply and ended.reply.line:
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
        """How many runs failed, if any did."""
        failed = sum(each.error is not None for each in self.ended.values())
        others = "; the others kept their results" if failed < len(self.ended) else ""
        return f"{failed:,} of {some(len(self.ended), 'run')} failed{others}" if failed else None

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
        elif self._launcher in ("SlurmLauncher", "LocalLauncher"):
            from qnexp.sweeps.slurm import Cluster

            yield from Cluster(options, self._launcher == "LocalLauncher").run(work, runs)
        else:
            plugin = Plugins.instance().instantiate_launcher(
                self.context,
                lambda _: work.carry_out(orders[int(HydraConfig.get().job.num)]),
                self.config,
            )
            jobs = [[*o.overrides, override("hydra.sweep.subdir", o.directory)] for o in orders]
            yield from (job.return_value for job in plugin.launch(jobs, initial_job_idx=0))
