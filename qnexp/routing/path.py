"""Requests, and the paths that serve them."""

from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np

from qnexp.compiled import lazy
from qnexp.errors import InputError
from qnexp.network.network import UNLIMITED, Floats, Network
from qnexp.physics.backend import Backend, Compiler, Sampler
from qnexp.physics.chain import Chain, Failures, PathLaw, Yield
from qnexp.physics.delivery import Delivery
from qnexp.physics.states import decayed, fidelity_of, lifetime, state_of
from qnexp.supply.base import ON_DEMAND, Offer
from qnexp.supply.stock import Joining

T = TypeVar("T")


class _Figure(cached_property[T]):
    """What a path reads from its sampler. It is kept unless it changes with the pairs on offer."""

    def __get__(self, path: Any, owner: Any = None) -> T:  # type: ignore[override]
        if path is None:
            return cast(T, self)
        value = self.func(path.sampler)
        if not path.context.offer.pairs_exist:
            object.__setattr__(path, str(self.attrname), value)
        return value


@dataclass(frozen=True, eq=False)
class PathContext:
    """What a path's outcomes depend on. A path is current while it has its router's context."""

    network: Network
    physics: Backend
    offer: Offer = ON_DEMAND

    @lazy
    def has_circuits(self) -> bool:
        """Whether a route that is given up loses pairs that are on their way."""
        return self.offer is ON_DEMAND and self.physics.has_circuits

    @lazy
    def filters_paths(self) -> bool:
        """Whether routing leaves out the paths whose pairs could never be good enough."""
        return bool(self.offer.stock) or self.physics.least_fidelity > 0

    @lazy
    def compiler(self) -> Compiler:
        return self.offer.compiler(self.network, self.physics)

    @lazy
    def pairs_held(self) -> int | None:
        return self.physics.fixed_pairs_held if self.physics.holds("fixed_pairs_held") else None

    @lazy
    def pair_chances(self) -> Floats:
        stock, network = self.offer.stock, self.network
        chances = stock.chances(network) if stock else self.physics.pair_chances(network)
        return np.broadcast_to(chances, len(chances))  # A view that cannot be written.

    @lazy
    def swap_chances(self) -> Floats:
        """A passive node does not swap, so nothing fails there."""
        chances, passive = self.physics.swap_chances(self.network), self.network.passive
        chances = chances if passive is None else np.where(passive, 1.0, chances)
        return np.broadcast_to(chances, len(chances))

    def __reduce__(self) -> tuple[Any, ...]:
        return PathContext, (self.network, self.physics, self.offer)

    def __deepcopy__(self, memo: dict[int, Any]) -> "PathContext":
        """Only an offer ever changes."""
        offer = deepcopy(self.offer, memo)
        return self if offer is self.offer else PathContext(self.network, self.physics, offer)


class Request(NamedTuple):
    """A wish for entanglement. Ids grow in order of arrival, which is queue order."""

    id: int
    source: int
    destination: int
    arrival_slot: int
    tries: int = 0


@dataclass(frozen=True, eq=False)
class Path:
    """A route through the network as it stands in one slot. Get one from a `Slot` or `Residual`.

    Where `slot.stores_pairs`, its figures are those of the pairs that its links would hand out
    next, so do not keep them beyond the slot.
    """

    nodes: tuple[int, ...]
    """Places in `network.nodes`, from the source on."""
    links: tuple[int, ...]
    """Rows of `network.links`, in the same order."""
    hops: int
    cost: float
    """By the run's physics. Paths with equal links and hops have exactly equal costs."""
    lanes: tuple[int, ...] = field(repr=False)
    """What it occupies: its links, or under duplex one direction of each."""
    context: PathContext = field(repr=False)

    @property
    def physics(self) -> Backend:
        return self.context.physics

    @lazy
    def chain(self) -> Chain:
        """The path as a physics sees it, with one link for the fibres around a passive node."""
        return Chain.of(self.context.network, self.nodes, self.links)

    @lazy
    def sampler(self) -> Sampler:
        """The model of this path, from which its figures and its pairs come."""
        sampler = self.context.compiler(self.nodes, self.links)
        sampler.route = self.nodes
        return sampler

    law = _Figure[PathLaw](lambda sampler: sampler.law)
    """The ways in which it can deliver its first pair within one slot, from a cold start."""
    success_probability = _Figure[float](lambda sampler: sampler.success_probability)
    """The chance that it delivers a pair within one slot, from a cold start."""
    rough_probability = _Figure[float](lambda sampler: sampler.rough_probability)
    """`success_probability`, or a rougher and much quicker estimate where that is sampled."""
    fidelity = _Figure[float | None](lambda sampler: sampler.fidelity)
    """The mean fidelity of the pairs that it delivers; None if it delivers none."""
    failures = _Figure[Failures](lambda sampler: sampler.failures)
    """Why it fails, as far as that is known without running it."""
    can_deliver = _Figure[bool](lambda sampler: sampler.can_deliver)
    """Whether its pairs could ever meet the fidelity that is asked of it."""
    rough_yield = _Figure[Yield](lambda sampler: sampler.rough_yield)
    """`expected()`, or a rougher and much quicker estimate where that is sampled."""
    _narrow_yield = _Figure[Yield](lambda sampler: sampler.rate())

    @property
    def expected_pairs(self) -> float:
        """The pairs that it streams in a slot at width 1 in the long run, within about 5%.

        Under stored and reserved pairs nothing streams, so this is `success_probability`.
        """
        return self._narrow_yield.pairs

    @property
    def expected_key_bits(self) -> float:
        """The secret key that those pairs give, in bits."""
        return self._narrow_yield.key_bits

    def expected(self, width: int = 1) -> Yield:
        """The same for a circuit of this width, whose lanes may help each other."""
        return self._narrow_yield if width == 1 else self.sampler.rate(width)

    def lane_bound(self, precision: float = 0.05) -> Yield:
        """The most that one lane yields in a slot, at any width that its links have room for."""
        widest = min(map(self.context.network.channels.item, self.links))
        return self.sampler.lane_bound(widest, precision)

    @property
    def swap_probability(self) -> float:
        """Under stored and reserved pairs, the chance that all its swaps work."""
        if isinstance(self.sampler, Joining):
            return self.sampler.swap_chance
        raise InputError(
            "path.swap_probability: under pairs=on_demand a path may try its swaps many times; "
            "use path.success_probability, or set pairs=reserved"
        )

    def fidelity_after(self, delivery: Delivery, wait_us: float) -> float:
        """The fidelity of one of its pairs that has waited at the two ends for `wait_us` µs."""
        if not any(decay := self.sampler.decay):
            return delivery.fidelity
        return fidelity_of(decayed(state_of(*delivery[2:5]), *decay, wait_us))

    def lifetime_us(self, delivery: Delivery, min_fidelity: float) -> float:
        """How long one of its pairs can wait at the two ends and keep this fidelity, in µs."""
        return lifetime(state_of(*delivery[2:5]), self.sampler.decay, min_fidelity)

    @lazy
    def qubits(self) -> tuple[int, ...]:
        """The memories that it takes at each of its nodes. A passive node gives none."""
        held, passive = self.context.pairs_held, self.context.network.passive
        if passive is None:
            return (held, *(2 * held,) * (self.hops - 1), held) if held else self.sampler.memories
        first, *inner, last = self.sampler.memories
        needs = iter(inner)
        return (first, *(0 if passive[node] else next(needs) for node in self.nodes[1:-1]), last)

    @lazy
    def claims(self) -> tuple[tuple[int, int], ...]:
        """What it takes, as pairs of a place in `Residual.counts()` and an amount.

        Its links come first, and then those of its nodes whose memories are limited.
        """
        network, claims = self.context.network, [(lane, 1) for lane in self.lanes]
        if network.limits_memory:
            first_node = len(network.links) * (2 if network.duplex else 1)
            claims += [
                (first_node + node, need)
                for node, need in zip(self.nodes, self.qubits, strict=True)
                if need and network.memories.item(node) < UNLIMITED
            ]
        return tuple(claims)

    def __reduce__(self) -> tuple[Any, ...]:
        """Without what it has worked out, since a sampler may hold closures."""
        return Path, (self.nodes, self.links, self.hops, self.cost, self.lanes, self.context)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        context = deepcopy(self.context, memo)
        return self if context is self.context else replace(self, context=context)
