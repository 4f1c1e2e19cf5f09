"""What `evaluate`, `solve` and `sensitivity` share: their flags, and a sweep in batches."""

import argparse
import inspect
import logging
import os
import sys
import textwrap
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from qnexp.cli.app import simulation_task
from qnexp.cli.terminal import new_directory, plain_reason
from qnexp.comparison.page import ReportFolder, terminal_width
from qnexp.errors import InputError
from qnexp.identity import flatten
from qnexp.messages import held_back
from qnexp.runs.building import constructor
from qnexp.runs.directory import SUMMARY, load_run
from qnexp.runs.record import read_json
from qnexp.shell import override, pasteable
from qnexp.studies.trials import Built, Job, Runner, Trial, key_of
from qnexp.sweeps.composing import explained
from qnexp.sweeps.config import make_importable
from qnexp.sweeps.job import build_job
from qnexp.sweeps.launching import Dispatcher, Ended, Reply, WorkersLostError
from qnexp.sweeps.naming import as_if_running, job_directory
from qnexp.sweeps.overrides import unpaired
from qnexp.sweeps.sweep import prepared
from qnexp.sweeps.sweeping import Sweep

RUNS = "runs"
"""The folder of a study's directory that holds its trials."""

Answer = TypeVar("Answer")
Directory = str | os.PathLike[str]


class _TrialSweep(Sweep):
    """A sweep whose jobs a study chooses as it goes. It is that study's `Runner`."""

    def conduct(self, question: Callable[[Runner], Answer], bar: bool) -> Answer:
        if self._searches:
            raise InputError("a study chooses its own trials, so leave out hydra/sweeper")
        answers: list[Answer] = []
        self._answer: Callable[[], None] = lambda: answers.append(question(self))
        self._numbers, self._known = count(), dict[tuple[str, ...], Trial]()
        self.run(bar, lines=False)
        return answers[0]

    def _every_combination(self, launcher: Dispatcher) -> None:
        self._launcher = launcher
        with ExitStack() as self._open:
            self._answer()

    def _watch(self, progress: Any, _: bool, jobs: Iterator[Ended], count: int) -> Iterator[Ended]:
        """The study reports the failures, once and not for each seed."""
        progress.total += count
        progress.refresh()
        for job in jobs:
            progress.update()
            yield job

    def jobs(self) -> list[list[str]]:
        return [list(unpaired(job)) for job in self._composer.jobs(self._config)]

    def build(self, job: Job) -> Built:
        with explained(), held_back():
            config = self._composer.load_sweep_config(self._config, list(job))
            config.hydra.mode = RunMode.RUN  # So that it leaves no mark in the sweep's directory.
            make_importable(config.hydra)
            try:
                with as_if_running(config):
                    own = [str(key) for key in config if key != "hydra"]
                    made = build_job(OmegaConf.masked_copy(config, own))
                    return Built(flatten(made.config), made.settings, _counts(made.nodes))
            except Exception as error:
                raise InputError(plain_reason(error) or traceback.format_exc().rstrip()) from None

    def directory_of(self, job: Job) -> Path:
        return job_directory(self._composer.load_sweep_config(self._config, list(job)))

    def try_out(self, jobs: Sequence[Job]) -> list[Trial]:
        wanted = [job for job in dict.fromkeys(map(tuple, jobs)) if job not in self._known]
        new = {next(self._numbers): list(job) for job in wanted}
        twins = self._launcher.plan(new)
        if 0 in new:  # Only now, so that a study that is refused leaves no directory.
            self._open.enter_context(self._opened())
            self._open.enter_context(self._launcher.workers())
        at_once = self._config.hydra.sweeper.max_batch_size
        ended = self._launcher.run({number: new[number] for number in twins.values()}, at_once)
        for number, job in new.items():
            _, directory, _, error = ended[twins[number]]
            result = load_run(directory) if error is None else None
            self._known[tuple(job)] = Trial(directory, result, error)
        return [self._known[tuple(job)] for job in jobs]


def _counts(nodes: Mapping[str, Any]) -> frozenset[str]:
    """The arguments that are annotated as `int`, or that have one as their unannotated default."""
    return frozenset(
        f"{group}.{each.name}"
        for group, node in nodes.items()
        for each in inspect.signature(constructor(group, node)).parameters.values()
        if each.annotation in (int, int | None, "int", "int | None")
        or (each.annotation is each.empty and type(each.default) is int)
    )


def _trial(config: DictConfig, directory: Path) -> Reply:
    """Keeps quiet about the warnings that the run stores, of which a study shows those that bear
    on its answer. Most trials lie far from it on purpose."""
    log, held = logging.getLogger("qnexp.runs.run"), list[logging.LogRecord]()

    def hold(record: logging.LogRecord) -> bool:
        held.append(record)
        return False

    log.addFilter(hold)
    try:
        reply = simulation_task(config, directory)
    finally:
        log.removeFilter(hold)
    for record in held:
        if record.getMessage() not in read_json(directory / SUMMARY)["warnings"]:
            log.handle(record)
    return reply


class Study:
    """Where and how a study runs. The last four arguments are those of `qnexp.sweep`."""

    def __init__(
        self,
        kind: str,
        out: Directory | None,
        files: Iterable[str],
        schedulers: Mapping[str, type] | None = None,
        config_dir: Directory | None = None,
        jobs: int = 1,
        progress: bool = True,
    ) -> None:
        """Refuses a directory in which the `files` would replace the user's, before any work."""
        self.folder = ReportFolder(new_directory(kind) if out is None else Path(out), kind)
        self.folder.check_free(files)
        self._sweep_arguments, self._progress = (schedulers, config_dir, jobs), progress
        self._again: str | None = None

    @classmethod
    def of(cls, kind: str, flags: argparse.Namespace, files: Iterable[str]) -> "Study":
        """For a command, from the flags of `parse`."""
        jobs = 1 if flags.jobs is None else flags.jobs
        study = cls(kind, flags.out, files, None, flags.config_dir, jobs, sys.stderr.isatty())
        out = ["--out", study.folder.path] * (flags.out is None)
        study._again = pasteable(*flags.command.split(), *sys.argv[1:], *out)
        return study

    def conduct(self, question: Callable[[Runner], Answer], overrides: Sequence[str]) -> Answer:
        """Lets `question` run the trials that it needs, as one sweep, and returns its answer."""
        given = {key_of(str(text)) for text in overrides}
        if "hydra.sweep.subdir" in given:
            raise InputError("a study finds its trials by name, so leave out hydra.sweep.subdir")
        usual = [override("hydra.sweep.dir", self.folder.path / RUNS), "figures=false"]
        usual += ["wandb.mode=disabled"] * all(key.partition(".")[0] != "wandb" for key in given)
        usual = [word for word in usual if key_of(word) not in given]
        try:
            with prepared(overrides, *self._sweep_arguments) as (app, words):
                sweep = _TrialSweep(app, "config", [*usual, *words], _trial)
                return sweep.conduct(question, self._progress)
        except (KeyboardInterrupt, WorkersLostError):
            if self._again:
                print(f"\nTo do only what is missing:\n  {self._again}", file=sys.stderr)
            raise

    def say_where(self, names: Iterable[str]) -> None:
        files = (self.folder.path / name for name in names)
        print(f"Written to {' and '.join(str(file) for file in files if file.exists())}")


def parse(parser: argparse.ArgumentParser, jobs: str = "1") -> argparse.Namespace:
    """Adds the flags of every study. `jobs` describes the default number of processes."""
    add = parser.add_argument
    add("overrides", metavar="KEY=VALUE", nargs="*", help="settings, as for a run or a sweep")
    add("--seeds", metavar="N", type=int, help="the runs of each trial (default: 5)")
    add("--out", metavar="DIR", help="where to write and resume (default: a new one in outputs/)")
    add("--config-dir", "-cd", metavar="DIR", help="a directory with options of your own")
    add("--jobs", metavar="N", type=int, help=f"processes; -1 is all cores (default: {jobs})")
    add("--multirun", "-m", action="store_true", help=argparse.SUPPRESS)
    parser.set_defaults(command=parser.prog)
    return parser.parse_intermixed_args()


def say(text: str, indent: str = "") -> None:
    """A paragraph that fits the terminal."""
    width = terminal_width()
    if width and "\n" not in text:
        breaks = {"break_long_words": False, "break_on_hyphens": False}
        text = textwrap.fill(text, width - len(indent), **breaks)  # type: ignore[arg-type]
    print(textwrap.indent(text, indent), flush=True)
