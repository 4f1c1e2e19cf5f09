"""A job's W&B run: named by its settings, with the sweep as its group."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from qnexp.cli.job import Job, in_shell_directory
from qnexp.cli.launching import in_sweep
from qnexp.cli.naming import job_name
from qnexp.runs.result import Result
from qnexp.tracking.tracker import Tracker, tracked
from qnexp.tracking.upload import Report


@contextmanager
def tracked_job(job: Job, directory: Path, job_type: str) -> Iterator[Tracker]:
    with ExitStack() as run:
        with in_shell_directory():  # W&B looks for a settings file there.
            tracker = run.enter_context(tracked(**_details(job, directory, job_type)))
        yield tracker


def wandb_report(job: Job, result: Result, directory: Path) -> Report:
    details, pictures = _details(job, directory, "simulation"), sorted(directory.glob("*.png"))
    return Report(details, result.windows.to_dicts(), pictures, result.summary)


def name_of(job: Job) -> str:
    hydra: DictConfig = HydraConfig.get()  # type: ignore[assignment]
    return job_name(job.config, hydra)


def _details(job: Job, directory: Path, job_type: str) -> dict[str, Any]:
    hydra = HydraConfig.get()
    sweep = Path(hydra.runtime.cwd, hydra.sweep.dir) if in_sweep() else None
    return {
        "settings": job.wandb,
        "directory": directory,
        "name": name_of(job),
        "job_type": job_type,
        "config": job.config | {"option": job.options},
        "group": sweep and sweep.name,
        "sweep_directory": sweep,
    }
