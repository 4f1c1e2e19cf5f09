"""Requests, and the paths that serve them."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import pairwise
from operator import mul
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from qnexp.causes import NO_CAUSE
from qnexp.network.network import UNLIMITED, Network
from qnexp.physics.backend import Backend, Chain, Draw, Failures, PathLaw, Sampler, cause_at
from qnexp.physics.memoryless import PaperPhysics, chances_on
from qnexp.physics.stock import Stock

if TYPE_CHECKING:
    from functools import cached_property as lazy
else:

    class lazy:
        """It takes no lock, and gives the object no `__dict__` for the collector to walk."""

        def __init__(self, compute):
            self._compute, self._name, self.__doc__ = compute, compute.__name__, compute.__doc__

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            object.__setattr__(instance, self._name, value := self._compute(instance))
            return value


__all__ = ["lazy"]


@dataclass(frozen=True, eq=False)
class PathContext:
    """What a path's outcomes depend on. A path is current while it has its router's context."""

    network: Network
    physics: Backend
    stock: Stock | None = None

    @lazy
    def quick_chance(self) -> Callable[[Sequence[int]], float] | None:
        """From a path's links to its chance of success, if that needs no law."""
        physics = self.physics
        return chances_on(self.network, physics) if type(physics) is PaperPhysics else None

    def __reduce__(self) -> tuple[Any, ...]:
        return PathContext, (self.network, self.physics, self.stock)

    def __deepcopy__(self, memo: dict[int, Any]) -> "PathContext":
        """Only a stock ever changes."""
        return (
            PathContext(self.network, self.physics, deepcopy(self.stock, memo))
            if self.stock
            else self
        )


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
    """A route through the network as it stands in one slot. Get one from a `Slot` or `Residual`."""

    nodes: tuple[int, ...]
    links: tuple[int, ...]
    hops: int
    cost: float
    """By the run's physics. Paths with equal links and hops have exactly equal costs."""
    _lanes: tuple[int, ...] = field(repr=False)
    """What it occupies: its links, or under duplex one direction of each."""
    _context: PathContext = field(repr=False)

    @lazy
    def chain(self) -> Chain:
        network, stated = self._context.network, self._context.network.fidelity
        return Chain(
            nodes=tuple([network.nodes[node] for node in self.nodes]),
            length_km=tuple(map(network.length_km.item, self.links)),
            attenuation_db_km=tuple(map(network.attenuation_db_km.item, self.links)),
            fidelity=None if stated is None else tuple(map(stated.item, self.links)),
        )

    @lazy
    def law(self) -> PathLaw:
        return self._context.physics.law(self.chain)

    @lazy
    def success_probability(self) -> float:
        """The chance of success within one slot, under the run's physics."""
        quick = self._context.quick_chance
        return quick(self.links) if quick else self.law.success_probability

    @property
    def fidelity(self) -> float | None:
        """The mean fidelity of the pairs that it delivers; None if it delivers none."""
        law = self.law
        if not law.success_probability:
            return None
        chances = (after - before for before, after in pairwise([0.0, *law.cumulative]))
        return math.fsum(map(mul, chances, law.fidelities)) / law.success_probability

    @lazy
    def qubits(self) -> tuple[int, ...]:
        """The memories that it takes at each of its nodes."""
        held = self._context.physics.fixed_pairs_held or self.law.pairs_held
        return (held, *(2 * held,) * (self.hops - 1), held)

    @lazy
    def claims(self) -> tuple[tuple[int, int], ...]:
        """What it takes, as pairs of a place in `Residual.counts()` and an amount.

        Its links come first, and then those of its nodes whose memories are limited.
        """
        network, claims = self._context.network, [(lane, 1) for lane in self._lanes]
        if network.limits_memory:
            first_node = len(network.links) * (2 if network.duplex else 1)
            claims += [
                (first_node + node, need)
                for node, need in zip(self.nodes, self.qubits, strict=True)
                if network.memories[node] < UNLIMITED
            ]
        return tuple(claims)

    def _draw(self, uniform: float) -> Draw:
        sampler, bounds, successes = self._outcomes
        if sampler:
            return sampler(uniform)
        if success := successes[bisect_right(bounds, uniform)]:
            return success
        beyond = uniform - self.law.success_probability
        return math.inf, math.nan, cause_at(self._failures, beyond)

    @lazy
    def _outcomes(self) -> tuple[Sampler | None, Sequence[float], Sequence[Draw | None]]:
        """The physics' own sampler, or else the law's bounds and what lies below each."""
        if sampler := self._context.physics.outcome_sampler(self.chain):
            return sampler, (), ()
        times_us, bounds, fidelities, _ = self.law
        successes = [(times_us[each], fidelities[each], NO_CAUSE) for each in range(len(bounds))]
        return None, bounds, (*successes, None)

    @lazy
    def _failures(self) -> Failures:
        return self._context.physics.failure_causes(self.chain, self.law)

    @lazy
    def _can_deliver(self) -> bool:
        """Whether its pairs could meet the fidelity that is asked of it."""
        return self._context.physics.can_deliver(self.chain, lambda: self.law)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        context = deepcopy(self._context, memo)
        return self if context is self._context else replace(self, _context=context)
