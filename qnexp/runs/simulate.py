"""The one call that notebooks need."""

from typing import Any

from qnexp.network.dynamics import Dynamics
from qnexp.network.network import Network
from qnexp.network.topology import Topology, as_network
from qnexp.physics.backend import Backend
from qnexp.runs.result import Result
from qnexp.runs.run import Run
from qnexp.simulation.scenario import PARTS, Scenario
from qnexp.simulation.slot import Scheduler
from qnexp.simulation.store import TableStore
from qnexp.simulation.supply import Pairs
from qnexp.traffic.arrivals import Arrivals
from qnexp.traffic.classes import Requests


def simulate(
    network: Network | Topology | Any,
    scheduler: Scheduler,
    *,
    physics: Backend | None = None,
    arrivals: Arrivals | None = None,
    requests: Requests | None = None,
    pairs: Pairs | None = None,
    dynamics: Dynamics | None = None,
    retries: int = 0,
    slots: int = 1000,
    seed: int = 0,
    queue_limit: int = 10_000,
    max_wait_slots: int | None = None,
    progress: bool = False,
) -> Result:
    """Run a scheduler on a `Network`, a topology or a networkx graph. Nothing is written.

    The defaults are those of the command line: the paper's physics, Poisson arrivals at the
    network's load, and a network that does not change.
    """
    parts: dict[str, Any] = dict(
        zip(PARTS, (physics, arrivals, requests, pairs, dynamics), strict=True)
    )
    scenario = Scenario(
        network=as_network(network),
        **{name: part for name, part in parts.items() if part is not None},
        retries=retries,
        slots=slots,
        seed=seed,
        queue_limit=queue_limit,
        max_wait_slots=max_wait_slots,
    )
    return Run(scenario, scheduler, TableStore()).execute(progress)
