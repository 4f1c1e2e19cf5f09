"""What a scheduler sees, and what it returns."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from qnexp.errors import InputError
from qnexp.network.network import Network
from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.routing.router import Router

Allocation = Mapping[Request, Sequence[Path]]
"""The paths of each request that is served. Requests that are left out wait."""


class Slot:
    """A read-only view of one time slot: its number, the queue, and the network as it stands."""

    __slots__ = ("_router", "index", "queue")

    def __init__(self, index: int, queue: tuple[Request, ...], router: Router) -> None:
        self.index = index
        self.queue = queue
        """Oldest first."""
        self._router = router

    @property
    def network(self) -> Network:
        return self._router.network

    def residual(self) -> Residual:
        """A fresh tally of the free capacity, to take paths from."""
        return Residual(self._router)

    def cheapest_path(self, request: Request) -> Path | None:
        """The request's cheapest path before anything is taken."""
        return self._router.cheapest(request.source, request.destination)

    def many_paths(self, request: Request, count: int) -> tuple[Path, ...]:
        """Like `cheapest_paths`, but much faster for large counts, and it may miss some."""
        return self._router.many_paths(request.source, request.destination, count)

    def cheapest_paths(self, request: Request, count: int = 1) -> tuple[Path, ...]:
        """The request's cheapest paths before anything is taken; none if an outage cuts it off."""
        if count < 1:
            raise InputError(f"cheapest_paths: count={count}: must be at least 1")
        return self._router.candidates(request.source, request.destination, count)

    def path(self, nodes: Sequence[int]) -> Path:
        """The path through these node numbers, for schedulers that do their own routing."""
        return self._router.path_through(nodes)


class Outcome(NamedTuple):
    """What came of one slot."""

    served: Sequence[tuple[Request, Sequence[Path]]]
    winners: dict[Request, Path]
    """The requests that succeeded, each with its earliest successful path."""
    links_used: int


class Scheduler(Protocol):
    """Anything with a `schedule` method. Every allocation is checked before it is carried out.

    Three more methods are called if they exist: `start(scenario)` before the first slot,
    `observe(outcome)` after each slot, and `statistics()`, whose dict joins the summary.
    """

    def schedule(self, slot: Slot) -> Allocation: ...
