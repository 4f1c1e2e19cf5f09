"""Runs the jobs of a plan that are not on disk yet, in parallel."""

import logging
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from joblib import Parallel, delayed
from tqdm import tqdm

from qnexp.analysis.runs import StoredRun, read_run
from qnexp.errors import InputError
from qnexp.reproduction.plan import Job, Plan
from qnexp.runs.directory import SUMMARY, save_run
from qnexp.runs.run import Run
from qnexp.simulation.recording import TableStore

log = logging.getLogger(__name__)

_REHEARSAL_SLOTS = 5


def execute(plan: Plan, out: Path, workers: int) -> dict[Job, StoredRun]:
    """Every run of the plan. Those that `out` holds whole are read, and the rest are made."""
    jobs, runs = list(plan.jobs()), {}
    for job in jobs:
        with suppress(InputError):
            runs[job] = read_run(out / plan.directory(job))
    missing = [job for job in jobs if job not in runs]
    log.info(
        "%d of %d runs to do; if interrupted, the same command goes on", len(missing), len(jobs)
    )
    parallel = Parallel(workers, return_as="generator_unordered", batch_size=1)
    done = parallel(delayed(_run_batch)(plan, batch, out.absolute()) for batch in _batches(missing))
    with tqdm(total=len(missing), unit="run", leave=False, disable=not sys.stderr.isatty()) as bar:
        for batch in done:
            runs |= {job: read_run(out / plan.directory(job)) for job in batch}
            bar.update(len(batch))
    return {job: runs[job] for job in jobs}


def _batches(jobs: Sequence[Job]) -> list[list[Job]]:
    """One network's retry settings stay together, so that their policy is trained once.

    Training takes longest and goes first, which keeps every worker busy to the end.
    """
    batches = defaultdict(list)
    for job in jobs:
        batches[job.reading, job.case.topology, job.scheduler, job.seed].append(job)
    return sorted(batches.values(), key=lambda batch: batch[0].scheduler != "ppo")


def _run_batch(plan: Plan, batch: Sequence[Job], out: Path) -> Sequence[Job]:
    with _quiet():
        # Loading compiled kernels must not count as scheduling time.
        _run(plan.model_copy(update={"slots": _REHEARSAL_SLOTS}), batch[0]).execute(progress=False)
        for job in batch:
            result, directory = _run(plan, job).execute(progress=False), out / plan.directory(job)
            (directory / SUMMARY).unlink(missing_ok=True)  # Of a damaged run.
            save_run(result, directory, figures=False)
    return batch


def _run(plan: Plan, job: Job) -> Run:
    return Run(plan.scenario(job), plan.scheduler(job), TableStore())


@contextmanager
def _quiet() -> Iterator[None]:
    """Some runs are overloaded by design. The report flags them; their summaries say why."""
    logger = logging.getLogger("qnexp")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
