"""Everything about a run except its scheduler."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, InstanceOf

from qnexp.identity.description import Description, described
from qnexp.limits import MAX_QUEUE, MAX_SLOTS
from qnexp.network.dynamics import Dynamics, Static
from qnexp.network.network import Network
from qnexp.network.origin import description_of
from qnexp.physics.backend import Backend
from qnexp.physics.memoryless import PaperPhysics
from qnexp.settings import Count, PositiveCount, Seed, Settings
from qnexp.supply.base import OnDemand, Pairs
from qnexp.traffic.arrivals import Arrivals
from qnexp.traffic.classes import Requests, SingleRequests
from qnexp.traffic.poisson import Poisson

PARTS = ("physics", "arrivals", "requests", "pairs", "dynamics")
"""The fields that are groups of the config."""
NUMBERS = ("slots", "seed", "queue_limit", "max_wait_slots", "cooldown_slots")
"""Those that are keys at its top."""


class Scenario(Settings):
    """Everything about a run except its scheduler, as a scheduler's `start` gets it.

    Args:
        network: The intact network, without outages or drift.
        physics, arrivals, requests, pairs, dynamics: The parts of the run, as in `simulate`.
        retries, slots, seed, queue_limit, max_wait_slots, cooldown_slots: As in `simulate`.
    """

    network: InstanceOf[Network]
    physics: InstanceOf[Backend] = Field(default_factory=PaperPhysics)
    arrivals: InstanceOf[Arrivals] = Field(default_factory=Poisson)
    requests: InstanceOf[Requests] = Field(default_factory=SingleRequests)
    pairs: InstanceOf[Pairs] = Field(default_factory=OnDemand)
    dynamics: InstanceOf[Dynamics] = Field(default_factory=Static)
    retries: Count | None = None
    """With None, each request goes on for as long as its needs and the physics suggest."""
    slots: Annotated[PositiveCount, Field(le=MAX_SLOTS)] = 1000
    seed: Seed = 0
    queue_limit: Annotated[PositiveCount, Field(le=MAX_QUEUE)] = 10_000
    max_wait_slots: Count | None = None
    """A request that is still queued this many slots after its arrival slot is dropped."""
    cooldown_slots: Annotated[Count, Field(le=MAX_SLOTS)] = 0
    """The most further slots without arrivals. They count for outcomes, and not for rates."""

    @property
    def states_needs(self) -> bool:
        """Whether its requests have classes or needs of their own."""
        return self.requests.states_needs(self.arrivals, self.network)

    def describe(self) -> dict[str, Any]:
        """Flat settings, under the keys of the command line."""
        return self.description({}).settings

    def description(self, nodes: Mapping[str, Any]) -> Description:
        """`nodes` holds the config of each part that a config made."""
        whole = description_of(self.network)
        for group in PARTS:
            whole |= described(group, getattr(self, group), nodes.get(group))
        numbers = {key: getattr(self, key) for key in NUMBERS}
        return whole | Description(
            {"retries.max": self.retries} | numbers,
            config={"retries": {"max": self.retries}} | numbers,
        )
