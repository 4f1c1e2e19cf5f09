"""The main job: simulate, write the run directory, then report."""

import logging
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from qnexp.cli.build import Job, build_job, in_sweep
from qnexp.cli.naming import job_name
from qnexp.cli.summary import summary_line, summary_table
from qnexp.errors import DamagedRunError, InputError
from qnexp.runs.directory import begin_run, finish_run, is_finished, load_run
from qnexp.runs.matching import differences
from qnexp.runs.pictures import FIGURES
from qnexp.runs.record import config_text
from qnexp.runs.result import Result
from qnexp.runs.run import Run
from qnexp.simulation.store import DiskStore
from qnexp.tracking.tracker import Tracker, tracked
from qnexp.tracking.upload import Report, receipt, uploader

log = logging.getLogger(__name__)


def simulate_job(config: DictConfig, directory: Path) -> None:
    job = build_job(config)
    run = Run(job.scenario, job.scheduler, DiskStore(directory), job.description, job.messages)
    mode = job.wandb.effective_mode()
    wanted = mode != "disabled"
    # The jobs of a sweep share a process, so they load W&B only once anyway.
    with exclusive(directory), uploader(mode, separate=wanted and not in_sweep()) as upload:
        if result := _finished_before(run, directory):
            _report(result, directory, " (finished earlier)")
        else:
            begin_run(directory, run.settings, run.provenance)
            receipt(directory).unlink(missing_ok=True)
            write_config(job, directory)
            result = run.execute(progress=sys.stderr.isatty() and not in_sweep())
            finish_run(result, directory)
            _report(result, directory)
        if wanted and not receipt(directory).exists():
            figures = [directory / name for name in FIGURES]
            details = wandb_run(job, directory, "simulation")
            upload(Report(details, result.windows.to_dicts(), figures, result.summary))


@contextmanager
def exclusive(directory: Path) -> Iterator[None]:
    """Jobs of a sweep that differ only in unused keys share a directory, so they take turns."""
    lock = FileLock(directory / ".lock", blocking=in_sweep())
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another run is writing to {directory}") from None
    try:
        yield
    finally:
        lock.release()


def write_config(job: Job, directory: Path) -> None:
    """The resolved config, at the top and where Hydra's users look for it."""
    hidden = directory / ".hydra"
    hidden.mkdir(exist_ok=True)
    text = config_text(job.config)
    for folder in (directory, hidden):
        (folder / "config.yaml").write_text(text, encoding="utf-8")
    OmegaConf.save(HydraConfig.get().overrides.task, hidden / "overrides.yaml")


def tracked_job(job: Job, directory: Path, job_type: str) -> AbstractContextManager[Tracker]:
    return tracked(**wandb_run(job, directory, job_type))


def wandb_run(job: Job, directory: Path, job_type: str) -> dict[str, Any]:
    """The job's W&B run: named by its settings, with the sweep as its group."""
    hydra: DictConfig = HydraConfig.get()  # type: ignore[assignment]
    return {
        "settings": job.wandb,
        "directory": directory,
        "name": job_name(OmegaConf.create(job.config), hydra),
        "job_type": job_type,
        "config": job.config | {"option": job.options},
        "group": Path(hydra.sweep.dir).absolute().name if in_sweep() else None,
    }


def _finished_before(run: Run, directory: Path) -> Result | None:
    """This same run, if the directory holds it whole. Only a sweep replaces another run."""
    if not is_finished(directory):
        return None
    with suppress(DamagedRunError):
        earlier = load_run(directory)
        if not (changed := differences(earlier, run)):
            return earlier
        if in_sweep():
            log.info(f"{directory.name} runs again: it differs in {', '.join(changed[:4])}")
    if not in_sweep():
        raise InputError(f"{directory} already holds another run; choose another hydra.run.dir")
    return None


def _report(result: Result, directory: Path, note: str = "") -> None:
    cwd = Path.cwd()
    shown = directory.relative_to(cwd) if directory.is_relative_to(cwd) else directory
    if in_sweep():
        print(f"{shown}: {summary_line(result.summary)}{note}", flush=True)
    else:
        print(f"{summary_table(result.summary)}\nRun directory: {shown}{note}", flush=True)
