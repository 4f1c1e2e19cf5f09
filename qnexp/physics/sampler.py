"""The one model of a path. A physics compiles a chain into it, and all the rest asks only it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import add, itemgetter, mul
from typing import TYPE_CHECKING, Any, NamedTuple

from qnexp.causes import CAUSES, NO_CAUSE, UNKNOWN
from qnexp.physics.chain import Failures, PathLaw, Yield
from qnexp.physics.states import Decay

if TYPE_CHECKING:
    from functools import cached_property as lazy
else:

    class lazy:
        """A `cached_property` that takes no lock, for objects that are made by the million."""

        def __init__(self, compute):
            self._compute, self._name, self.__doc__ = compute, compute.__name__, compute.__doc__

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            object.__setattr__(instance, self._name, value := self._compute(instance))
            return value


__all__ = ["Advanced", "Circuit", "Delivery", "Sampler", "lazy"]

_Z_99 = 2.576


class Delivery(NamedTuple):
    """One pair, or all the pairs that one route gave a flow in a slot, with their mean figures."""

    time_us: float
    """When the first was confirmed, from the start of the slot."""
    count: int  # type: ignore[assignment]
    fidelity: float
    error_x: float
    error_z: float
    route: tuple[int, ...]
    """The numbers of the nodes that it came by."""


class Advanced(NamedTuple):
    """What one slot brought a request, or one of its routes."""

    deliveries: Sequence[Delivery]
    """In order of time."""
    cause: int
    """0, or else why there is no delivery. Of several causes, the one that got furthest."""
    worked: Sequence[bool]
    """For each path that was listed, whether it delivered."""


NOTHING = tuple(Advanced((), cause, (False,)) for cause in range(len(CAUSES) + 1))
"""By cause, the failure of one path."""


@dataclass(slots=True)
class Circuit:
    """A route that is held for one request or flow."""

    width: int = 1
    """How many times the allocation lists the route."""
    state: Any = None
    """Whatever its sampler keeps from one slot to the next. It must copy and pickle."""


class Sampler(ABC):
    """All that there is to know of one path under one physics. It holds nothing that changes."""

    law: PathLaw
    """The first pair of one slot, at width 1 and from a cold start. It may be an estimate."""
    memories: tuple[int, ...]
    """The memories that one lane takes at each node of the chain."""
    failures: Failures = ((UNKNOWN, 1.0),)
    """Why a draw fails, as far as that is known without drawing."""
    decay = Decay()
    """Per µs, of a delivered pair that waits at the two ends."""
    route: tuple[int, ...] = ()
    """What its deliveries name as their route. The path that asks for the sampler sets it."""

    @abstractmethod
    def rate(self, width: int = 1, precision: float = 0.05, restart_us: float = math.inf) -> Yield:
        """What a circuit delivers in a slot in the long run, within about `precision` of itself.

        With `restart_us`, the circuit is emptied that often.
        """

    @abstractmethod
    def draw(self, uniform: float) -> Advanced:
        """One slot of one path, from a cold start to its first pair."""

    def advance(
        self, circuit: Circuit, most: float, singly: bool, uniforms: Iterator[float]
    ) -> Advanced:
        """Run the circuit for one slot, or until it has delivered `most` pairs.

        Unless they are wanted `singly`, all its pairs come as one delivery. By default, each lane
        starts afresh and knows nothing of the others.
        """
        lanes = [self.stream(next(uniforms), most, circuit.width) for _ in range(circuit.width)]
        whole = together(lanes, most)
        return whole if singly else whole._replace(deliveries=summed(whole.deliveries))

    def stream(self, uniform: float, most: float, width: int) -> Advanced:
        """One slot of one of `width` such lanes, of which `most` pairs are wanted in all."""
        return self.draw(uniform)

    @property
    def success_probability(self) -> float:
        return self.law.success_probability

    @property
    def fidelity(self) -> float | None:
        """The mean of `law`, or None if that has no outcome."""
        return self.law.mean(self.law.fidelities) if self.law.success_probability else None

    @property
    def rough_probability(self) -> float:
        """`success_probability`, or a rougher estimate that is much quicker."""
        return self.success_probability

    @property
    def rough_yield(self) -> Yield:
        """`rate()`, or a rougher estimate that is much quicker."""
        return self.rate()

    @property
    def guessed_yield(self) -> Yield:
        """As `rough_yield`, but quick even where few pairs pass the threshold, and rougher."""
        return self.rough_yield

    @property
    def can_deliver(self) -> bool:
        """Whether a pair could ever be good enough."""
        return self.success_probability > 0

    @property
    def keeping(self) -> "Sampler":
        """The same path with ends that keep their qubits."""
        return self

    def lane_bound(self, widest: int, precision: float = 0.05) -> Yield:
        """The most that one lane yields in a circuit of any width up to `widest`."""
        return self.rate(1, precision)

    def chance_at_most(self, draws: int, slots: int = 1) -> float:
        """A bound on `success_probability`: itself, or the top of a 99% interval of draws.

        For a circuit that goes on, it bounds the chance of a first pair within that many `slots`.
        """
        return self.success_probability

    def one_pair(self, time_us: float, *figures: float) -> Advanced:
        """A success of this path, with the pair's fidelity and error rates."""
        return Advanced((Delivery._make((time_us, 1, *figures, self.route)),), NO_CAUSE, (True,))


def summed(deliveries: Sequence[Delivery]) -> Sequence[Delivery]:
    """One route's deliveries as one."""
    if len(deliveries) < 2:
        return deliveries
    times_us, counts, *figures, routes = zip(*deliveries, strict=True)
    fidelity, error_x, error_z = (sum(map(mul, counts, each)) / sum(counts) for each in figures)
    return [Delivery(min(times_us), sum(counts), fidelity, error_x, error_z, routes[0])]


def together(parts: Sequence[Advanced], most: float) -> Advanced:
    """What several paths brought one request, as far as it wants them."""
    deliveries = sorted((each for part in parts for each in part.deliveries), key=itemgetter(0))
    cause = NO_CAUSE if deliveries else max(part.cause for part in parts)
    worked = [each for part in parts for each in part.worked]
    return Advanced(deliveries if most == math.inf else deliveries[: int(most)], cause, worked)


def memories_for(pairs_held: Sequence[int]) -> tuple[int, ...]:
    """By node, given the pairs that each link holds at once."""
    return tuple(map(add, (0, *pairs_held), (*pairs_held, 0)))


def top_of_interval(won: int, draws: int) -> float:
    """The top of Wilson's 99% interval for a chance of success."""
    spread = _Z_99 * math.sqrt(won * (1 - won / draws) + _Z_99**2 / 4)
    return min((won + _Z_99**2 / 2 + spread) / (draws + _Z_99**2), 1.0)
