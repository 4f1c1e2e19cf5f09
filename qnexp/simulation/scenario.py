"""Everything about a run except its scheduler."""

from typing import Annotated, Any

from pydantic import Field, InstanceOf

from qnexp.identity import recorded
from qnexp.limits import MAX_QUEUE, MAX_SLOTS
from qnexp.network.dynamics import Dynamics, Static
from qnexp.network.network import Network
from qnexp.physics.base import Physics
from qnexp.physics.paper import PaperPhysics
from qnexp.settings import Count, PositiveCount, Seed, Settings
from qnexp.traffic.arrivals import Arrivals
from qnexp.traffic.poisson import Poisson


class Scenario(Settings):
    network: InstanceOf[Network]
    physics: InstanceOf[Physics] = Field(default_factory=PaperPhysics)
    arrivals: InstanceOf[Arrivals] = Field(default_factory=Poisson)
    dynamics: InstanceOf[Dynamics] = Field(default_factory=Static)
    retries: Count = 0
    slots: Annotated[PositiveCount, Field(le=MAX_SLOTS)] = 1000
    seed: Seed = 0
    queue_limit: Annotated[PositiveCount, Field(le=MAX_QUEUE)] = 10_000
    max_wait_slots: Count | None = None
    """A request that is still queued this many slots after its arrival slot is dropped."""

    def describe(self) -> dict[str, Any]:
        """Flat settings, under the keys of the command line."""
        return {
            **(self.network.origin or {"topology": self.network.digest()[:12]}),
            **recorded("physics", self.physics),
            **recorded("arrivals", self.arrivals),
            **recorded("dynamics", self.dynamics),
            "retries.max": self.retries,
            "slots": self.slots,
            "seed": self.seed,
            "queue_limit": self.queue_limit,
            "max_wait_slots": self.max_wait_slots,
        }
