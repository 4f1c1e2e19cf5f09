"""Requests, and the paths that serve them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from qnexp.network.network import UNLIMITED, Network
from qnexp.physics.base import Physics
from qnexp.physics.law import Chain, PathLaw


class Request(NamedTuple):
    """A wish for one entangled pair. Ids grow in order of arrival, which is queue order."""

    id: int
    source: int
    destination: int
    arrival_slot: int
    tries: int = 0


@dataclass(frozen=True, eq=False)
class Path:
    """A route through the network as it stands in one slot. Get one from a `Slot` or `Residual`."""

    nodes: tuple[int, ...]
    links: tuple[int, ...]
    hops: int
    cost: float
    """The paper's path cost. Paths with equal loss and hops have exactly equal costs."""
    _lanes: tuple[int, ...] = field(repr=False)
    """What it occupies: its links, or under duplex one direction of each."""
    _network: Network = field(repr=False)
    _physics: Physics = field(repr=False)

    @property
    def chain(self) -> Chain:
        network = self._network
        return Chain(
            nodes=tuple([network.nodes[node] for node in self.nodes]),
            length_km=tuple(map(network.length_km.item, self.links)),
            attenuation_db_km=tuple(map(network.attenuation_db_km.item, self.links)),
        )

    @cached_property
    def law(self) -> PathLaw:
        return self._physics.law(self.chain)

    @cached_property
    def success_probability(self) -> float:
        """The chance of success within one slot, under the run's physics."""
        return self.law.success_probability

    @cached_property
    def qubits(self) -> tuple[int, ...]:
        """The memories that it takes at each of its nodes."""
        held = self.law.pairs_held
        return (held, *(2 * held,) * (self.hops - 1), held)

    @cached_property
    def claims(self) -> tuple[tuple[int, int], ...]:
        """What it takes, as pairs of a place in `Residual.counts()` and an amount.

        Its links come first, and then those of its nodes whose memories are limited.
        """
        network, claims = self._network, [(lane, 1) for lane in self._lanes]
        if network.limits_memory:
            first_node = len(network.links) * (2 if network.duplex else 1)
            claims += [
                (first_node + node, need)
                for node, need in zip(self.nodes, self.qubits, strict=True)
                if network.memories[node] < UNLIMITED
            ]
        return tuple(claims)
