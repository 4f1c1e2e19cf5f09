"""Which runs a reproduction consists of, and how the missing ones are made."""

from collections.abc import Iterator
from typing import NamedTuple

from qnexp.comparison.runs import StoredRun, read_run
from qnexp.errors import InputError
from qnexp.learning.settings import require_extra
from qnexp.settings import Count, PositiveCount, Settings
from qnexp.studies.reproduction.paper import CASES, SCHEDULERS, Case
from qnexp.studies.trials import first_failure
from qnexp.sweeps.batches import Runner

PAPER, DEFAULT = READINGS = ("paper", "default")
"""`experiment=paper`, which matches the paper's tables, and the defaults, which follow its text."""


class Replicate(NamedTuple):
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

    def replicates(self) -> Iterator[Replicate]:
        for reading in READINGS:
            for scheduler in SCHEDULERS:
                for seed in range(self.seed_count(scheduler)):
                    yield from (Replicate(reading, case, scheduler, seed) for case in CASES)

    def overrides(self, run: Replicate) -> list[str]:
        words = ["experiment=paper"] if run.reading == PAPER else []
        words += [f"scheduler={run.scheduler}", f"topology={run.case.topology}"]
        words += [f"retries.max={run.case.retries}", f"slots={self.slots}"]
        words += [f"seed={run.seed}", f"topology.seed={run.seed}"]
        if run.scheduler == "ppo":
            words.append(f"ppo.seed={run.seed}")
            words += [f"ppo.epochs={self.ppo_epochs}"] if self.ppo_epochs else []
        return words


def ppo_obstacle() -> str | None:
    """Why PPO cannot run here, if it cannot."""
    try:
        require_extra()
    except InputError as error:
        return str(error)
    return None


def execute(plan: Plan, runner: Runner) -> dict[Replicate, StoredRun]:
    """Every run of the plan. Those with retries go last, and so find their policy trained."""
    runs: dict[Replicate, StoredRun] = {}
    for with_retries in (False, True):
        batch = [each for each in plan.replicates() if bool(each.case.retries) == with_retries]
        trials = runner.try_out([plan.overrides(each) for each in batch])
        if failure := first_failure(trials):
            raise InputError(f"a run failed: {failure}")
        runs |= {k: read_run(t.result) for k, t in zip(batch, trials, strict=True) if t.result}
    return runs
