"""What a path delivers in a slot, and what it keeps for the next one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter, mul
from typing import Any, NamedTuple

from qnexp.causes import CAUSES, NO_CAUSE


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
