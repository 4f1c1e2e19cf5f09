"""Which runs a reproduction consists of."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import qnexp
from qnexp.errors import InputError
from qnexp.identity import digest
from qnexp.learning.settings import require_extra
from qnexp.network.network import Network
from qnexp.reproduction.paper import CASES, SCHEDULERS, Case
from qnexp.runs.provenance import describe_run
from qnexp.settings import Count, PositiveCount, Settings
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Scheduler

PAPER, DEFAULT = READINGS = ("paper", "default")
"""`experiment=paper`, which matches the paper's tables, and the defaults, which follow its text."""

_MILP_SIMILARITY = 0.2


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
