"""Requests, and the paths that serve them."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from qnexp.errors import InputError
from qnexp.network.network import UNLIMITED, Floats, Network
from qnexp.physics.backend import Backend, Chain, Failures, PathLaw, Streamed, Yield
from qnexp.supply.base import Delivery, Offer
from qnexp.supply.on_demand import ON_DEMAND

if TYPE_CHECKING:
    from functools import cached_property as lazy
    from functools import cached_property as offered
else:

    class lazy:
        """A `cached_property` for objects that are made by the million.

        It takes no lock, and gives the object no `__dict__` for the collector to walk.
        """

        def __init__(self, compute):
            self._compute, self._name, self.__doc__ = compute, compute.__name__, compute.__doc__

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            object.__setattr__(instance, self._name, value := self._compute(instance))
            return value

    class offered(lazy):
        """A figure of a path, which is kept unless it changes with the pairs on offer."""

        def __get__(self, path, owner=None):
            if path is None:
                return self
            value = self._compute(path)
            if not path.context.offer.pairs_exist:
                object.__setattr__(path, self._name, value)
            return value


@dataclass(frozen=True, eq=False)
class PathContext:
    """What a path's outcomes depend on. A path is current while it has its router's context."""

    network: Network
    physics: Backend
    offer: Offer = ON_DEMAND

    @lazy
    def quick_chance(self) -> Callable[[Sequence[int]], float] | None:
        """From a path's links to its chance of success on demand, if that needs no law."""
        return self.physics.quick_chances(self.network)

    @lazy
    def pairs_held(self) -> int | None:
        return self.physics.fixed_pairs_held

    @lazy
    def pair_chances(self) -> Floats:
        return _read_only(self.physics.pair_chances(self.network))

    @lazy
    def swap_chances(self) -> Floats:
        return _read_only(self.physics.swap_chances(self.network))

    @lazy
    def has_circuits(self) -> bool:
        """Whether a route that is given up loses pairs that are on their way."""
        return self.offer is ON_DEMAND and self.physics.uses_link_fidelity

    @lazy
    def can_stream(self) -> bool:
        try:
            self.physics.check_streaming()
        except InputError:
            return False
        return True

    def __reduce__(self) -> tuple[Any, ...]:
        return PathContext, (self.network, self.physics, self.offer)

    def __deepcopy__(self, memo: dict[int, Any]) -> "PathContext":
        """Only an offer ever changes."""
        offer = deepcopy(self.offer, memo)
        return self if offer is self.offer else PathContext(self.network, self.physics, offer)


def _read_only(values: Floats) -> Floats:
    values = values.view()
    values.setflags(write=False)
    return values


class Request(NamedTuple):
    """A wish for entanglement. Ids grow in order of arrival, which is queue order."""

    id: int
    source: int
    destination: int
    arrival_slot: int
    tries: int = 0


class _Remembering:
    """Gives a class with slots a place for its `lazy` values."""


@dataclass(frozen=True, eq=False, slots=True)
class Path(_Remembering):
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

    @lazy
    def chain(self) -> Chain:
        """The path as a physics sees it."""
        return Chain.of(self.context.network, self.nodes, self.links)

    @offered
    def law(self) -> PathLaw:
        """The ways in which it can deliver its first pair within one slot."""
        return self.context.offer.law(self)

    @offered
    def rough_probability(self) -> float:
        """`success_probability`, or a rougher estimate where that is slow, as in long slots."""
        return self.context.offer.rough_probability(self)

    @offered
    def success_probability(self) -> float:
        """The chance that it delivers a pair within one slot."""
        return self.context.offer.success_probability(self)

    @property
    def fidelity(self) -> float | None:
        """The mean fidelity of the pairs that it delivers; None if it delivers none."""
        return self.context.offer.fidelity(self)

    @property
    def expected_pairs(self) -> float:
        """The pairs that it would stream in one slot, within about 5%.

        Under stored and reserved pairs nothing streams, so this is `success_probability`.
        """
        return self._yield[0]

    @property
    def expected_key_bits(self) -> float:
        """The secret key that those pairs would give, in bits."""
        return self._yield[1]

    @property
    def swap_probability(self) -> float:
        """Under stored and reserved pairs, the chance that all its swaps work."""
        return self.context.offer.swap_probability(self)

    @lazy
    def qubits(self) -> tuple[int, ...]:
        """The memories that it takes at each of its nodes."""
        if held := self.context.pairs_held:
            return (held, *(2 * held,) * (self.hops - 1), held)
        return self.context.physics.memories_taken(self.chain, lambda: self.law)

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
                if network.memories[node] < UNLIMITED
            ]
        return tuple(claims)

    @offered
    def _yield(self) -> tuple[float, float]:
        return self.context.offer.expected_yield(self)

    # What follows is worked out once for each path, since a run draws the same ones many times.

    @lazy
    def _prepared(self) -> Any:
        return self.context.offer.prepare(self)

    @lazy
    def _failures(self) -> Failures:
        return self.context.physics.failure_causes(self.chain, self.law)

    @lazy
    def _flow_sampler(self) -> Callable[[float], Streamed]:
        return self.context.physics.flow_sampler(self.chain)

    @lazy
    def _stream_sampler(self) -> Callable[[float, int], tuple[Sequence[Delivery], int]]:
        return self.context.physics.stream_sampler(self.chain)

    @lazy
    def _can_deliver(self) -> bool:
        """Whether its pairs could meet the fidelity that is asked of it."""
        return self.context.offer.can_deliver(self)

    _lanes = property(lambda self: self.lanes)
    _context = property(lambda self: self.context)
    can_deliver = property(lambda self: self._can_deliver)
    failures = property(lambda self: self._failures)

    def expected(self, width: int = 1) -> Yield:
        """What a circuit of this width delivers in one slot, in the long run."""
        return Yield(width * self.expected_pairs, width * self.expected_key_bits)

    def lane_bound(self, precision: float = 0.05) -> Yield:
        """The most that one lane yields in a slot, at any width that the path has room for."""
        return self.context.physics.expected_yield(self.chain, precision)

    def fidelity_after(self, delivery: Delivery, wait_us: float) -> float:
        """The fidelity of a delivered pair that has waited at the two ends."""
        return delivery.fidelity

    def lifetime_us(self, delivery: Delivery, min_fidelity: float) -> float:
        """How long a delivered pair can wait at the two ends before it falls below a fidelity."""
        return math.inf

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        context = deepcopy(self.context, memo)
        return self if context is self.context else replace(self, context=context)
