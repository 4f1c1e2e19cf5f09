"""Everything about a run except its scheduler."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, InstanceOf

from qnexp.identity import Description, described
from qnexp.limits import MAX_QUEUE, MAX_SLOTS
from qnexp.network.dynamics import Dynamics, Static
from qnexp.network.network import Network
from qnexp.network.origin import description_of
from qnexp.physics.backend import Backend, heeded
from qnexp.physics.memoryless import PaperPhysics
from qnexp.settings import Count, PositiveCount, Seed, Settings
from qnexp.supply.base import Pairs
from qnexp.supply.on_demand import OnDemand
from qnexp.traffic.arrivals import Arrivals
from qnexp.traffic.classes import MixedRequests, Requests, SingleRequests, needs_of
from qnexp.traffic.needs import Stated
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
    retries: Count = 0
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
        return self._description({}).settings

    def _description(self, config: Mapping[str, Any]) -> Description:
        whole = description_of(self.network)
        for group in PARTS:
            part = getattr(self, group)
            if type(part) not in (SingleRequests, OnDemand):  # Runs of 0.1.0 do not name these.
                whole |= described(group, part, config.get(group))
        if raised := self._revisions():
            whole |= Description(
                {"physics.revision": whole.settings.get("physics.revision", 0) + raised}
            )
        if revision := self.dynamics.revision_on(self.network):
            whole |= Description({"dynamics.revision": revision})
        numbers = {key: getattr(self, key) for key in NUMBERS}
        # Earlier releases had no cooldown, and their runs keep their identities.
        settings = {key: each for key, each in numbers.items() if each or key != "cooldown_slots"}
        return whole | Description(
            {"retries.max": self.retries} | settings,
            config={"retries": {"max": self.retries}} | numbers,
        )

    def _stated_needs(self) -> list[Stated]:
        if isinstance(self.requests, MixedRequests):
            return [needs for _, needs in self.requests.shares()]
        return needs_of(self.arrivals, self.network)

    def _revisions(self) -> int:
        """How many corrections of routing could have changed this scenario's results."""
        network, physics = self.network, heeded(self.physics)
        # 0.1.0 could miss a path that needs fewer memories than a cheaper one.
        missed_paths = network.limits_memory and not physics.fixed_pairs_held
        if type(self.pairs) is not OnDemand or self.arrivals.are_flows:
            return missed_paths
        needs = self._stated_needs()
        has_deadlines = self.max_wait_slots is not None or any(
            each.deadline_slots is not None for each in needs
        )
        # 0.2.0 offered paths that could never pass, gave some failures the wrong cause, and
        # routed differently for a min_fidelity of 0.
        return missed_paths + (
            physics.filters_paths(network)
            or (physics.offers_spoilt_paths and has_deadlines)
            or physics.revises_causes(network)
            or any(each.min_fidelity == 0 for each in needs)
        )
