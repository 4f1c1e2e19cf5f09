"""Which runs a reproduction consists of, and how the missing ones are made."""

import logging
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from joblib import Parallel, delayed
from tqdm import tqdm

import qnexp
from qnexp.comparison.runs import StoredRun, read_run
from qnexp.errors import InputError
from qnexp.identity import digest
from qnexp.learning.settings import require_extra
from qnexp.network.network import Network
from qnexp.runs.directory import SUMMARY, save_run
from qnexp.runs.record import describe_run
from qnexp.runs.run import Run
from qnexp.settings import Count, PositiveCount, Settings
from qnexp.simulation.recording import TableStore
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Scheduler
from qnexp.studies.reproduction.paper import CASES, SCHEDULERS, Case

PAPER, DEFAULT = READINGS = ("paper", "default")
"""`experiment=paper`, which matches the paper's tables, and the defaults, which follow its text."""

_MILP_SIMILARITY, _REHEARSAL_SLOTS = 0.2, 5

log = logging.getLogger(__name__)


class Job(NamedTuple):
    reading: str
    case: Case
    scheduler: str
    seed: int
    """Draws the network, the traffic and the policy, so that replicates are independent."""


class Plan(Settings):
    seeds: PositiveCount = 10
    ppo_seeds: Count = 3
    """The first few of the seeds, since each trains a policy for every network."""
    ppo_epochs: PositiveCount | None = None
    """None is as long as `ppo=quick` trains."""
    slots: PositiveCount = 1000

    def seed_count(self, scheduler: str) -> int:
        if scheduler != "ppo":
            return self.seeds
        return 0 if ppo_obstacle() else min(self.seeds, self.ppo_seeds)

    def jobs(self) -> Iterator[Job]:
        for reading in READINGS:
            for scheduler in SCHEDULERS:
                for seed in range(self.seed_count(scheduler)):
                    yield from (Job(reading, case, scheduler, seed) for case in CASES)

    def scenario(self, job: Job) -> Scenario:
        drawn = network(job.case.topology, job.seed, duplex=job.reading == PAPER)
        return Scenario(network=drawn, retries=job.case.retries, slots=self.slots, seed=job.seed)

    def scheduler(self, job: Job) -> Scheduler:
        if job.scheduler == "milp":
            return qnexp.Milp(similarity=_MILP_SIMILARITY if job.reading == PAPER else None)
        if job.scheduler == "ppo":
            shortened: dict[str, Any] = {"epochs": self.ppo_epochs} if self.ppo_epochs else {}
            return qnexp.Ppo(ppo=qnexp.PpoSettings(seed=job.seed, **shortened))
        heuristic: Scheduler = getattr(qnexp, job.scheduler.title().replace("_", ""))()
        return heuristic

    def settings(self, job: Job) -> dict[str, Any]:
        return describe_run(self.scenario(job), self.scheduler(job)).settings

    def directory(self, job: Job) -> Path:
        """Relative. The hash keeps a run apart from that of another plan or other defaults."""
        topology, retries = job.case
        name = f"scheduler={job.scheduler},topology={topology},retries={retries},seed={job.seed}"
        return Path("runs", job.reading, f"{name}-{digest(self.settings(job))[:8]}")


def ppo_obstacle() -> str | None:
    """Why PPO cannot run here, if it cannot."""
    try:
        require_extra()
    except InputError as error:
        return str(error)
    return None


@cache
def network(topology: str, seed: int, duplex: bool) -> Network:
    return qnexp.paper_network(topology, seed=seed, duplex=duplex)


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
