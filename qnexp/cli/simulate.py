"""`qnexp`: simulate, write the run directory, then report."""

import logging
import math
import re
import sys
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from qnexp.cli.summary import summary_line, summary_table
from qnexp.errors import DamagedRunError, InputError
from qnexp.runs.directory import (
    begin_run,
    check_tables,
    finish_run,
    is_finished,
    load_run,
    why_again,
)
from qnexp.runs.pictures import complete_pictures
from qnexp.runs.result import Result
from qnexp.runs.run import Run
from qnexp.settings import unknown_key
from qnexp.simulation.recording import DiskStore
from qnexp.sweeps.job import (
    Job,
    build_job,
    exclusive,
    has_config,
    in_shell_directory,
    shown,
    write_config,
)
from qnexp.sweeps.launching import Reply, in_sweep, once_in_a_sweep
from qnexp.sweeps.naming import job_settings, plain, refuse_other_job
from qnexp.sweeps.tracking import wandb_report
from qnexp.tracking.upload import Send, forget, is_owed, upload

log = logging.getLogger(__name__)


def simulate_job(config: DictConfig, directory: Path, send: Send) -> Reply:
    job = build_job(config)
    with once_in_a_sweep():
        run = Run(job.scenario, job.scheduler, DiskStore(directory), job.description, job.messages)
    with exclusive(directory):
        if in_sweep():  # Another sweep may have come first since this one was planned.
            refuse_other_job(directory, config, HydraConfig.get())  # type: ignore[arg-type]
            return _job_of_sweep(job, run, directory)
        return _alone(job, run, directory, send)


def _alone(job: Job, run: Run, directory: Path, send: Send) -> Reply:
    result, note = _finish(job, run, directory)
    place = f"Run directory: {shown(directory)}{note}"
    table = summary_table(result.summary, result.settings, result._tables.requests)
    print(f"{table}\n{place}", flush=True)
    if not job.wandb.is_off():
        with in_shell_directory():
            send(wandb_report(job, result, directory))
    reply = _reply(job, result, "")
    if reply.line:
        print(reply.line.lstrip(", "))
    return reply


def _job_of_sweep(job: Job, run: Run, directory: Path) -> Reply:
    result, note = _finish(job, run, directory)
    with in_shell_directory():  # W&B looks for a settings file there.
        owed = is_owed(job.wandb, directory)
        url = upload(wandb_report(job, result, directory)) if owed else None
    settings = job_settings(job.config, HydraConfig.get())  # type: ignore[arg-type]
    spelled = re.sub(r"-[0-9a-f]{8}$", "", directory.name)
    reply = _reply(job, result, summary_line(result.summary))
    return reply._replace(
        line=reply.line + note + (f"\nW&B: {url}" if url else ""),
        place=str(shown(directory)),
        unnamed=tuple(each for each in settings if f",{plain(each)}," not in f",{spelled},"),
    )


def _finish(job: Job, run: Run, directory: Path) -> tuple[Result, str]:
    """The run, from the directory if that holds it, and a note to that effect."""
    figures = job.config["figures"]
    if result := _finished_before(job, run, directory):
        if figures:
            complete_pictures(result, directory)
        return result, " (finished earlier)"
    begin_run(directory, run.settings, run.provenance)
    forget(directory)
    write_config(job, directory)
    result = run.execute(progress=sys.stderr.isatty() and not in_sweep(), directory=directory)
    finish_run(result, directory, figures)
    return result, ""


def _reply(job: Job, result: Result, line: str) -> Reply:
    """With the values of the `metric` key."""
    chosen = job.config["metric"]
    names = chosen if isinstance(chosen, list) else [] if chosen is None else [str(chosen)]
    entries = {key: math.nan if each is None else each for key, each in result.summary.items()}
    numbers = {key: float(each) for key, each in entries.items() if isinstance(each, int | float)}
    for name in names:
        if name not in numbers:
            raise InputError(f"metric={unknown_key(name, numbers)}")
    values = [numbers[name] for name in names]
    line += "".join(f", {name} = {value:g}" for name, value in zip(names, values, strict=True))
    return Reply(line, values if len(values) > 1 else values[0] if values else None)


def _finished_before(job: Job, run: Run, directory: Path) -> Result | None:
    """This same run, if the directory holds it whole. Only a sweep replaces another run."""
    if not is_finished(directory):
        return None
    try:
        earlier = load_run(directory)
        if not (reason := why_again(earlier, run)):
            check_tables(earlier)
            return earlier
        if not in_sweep():
            raise InputError(f"{directory} already holds another run; choose another hydra.run.dir")
    except DamagedRunError as error:
        if not (in_sweep() or has_config(job, directory)):
            raise InputError(
                f"{error}. It may be another run; choose another hydra.run.dir"
            ) from None
        reason = f"it {str(error).removeprefix(f'{directory} ')}"
    log.info(f"{directory.name} runs again: {reason}")
    return None
