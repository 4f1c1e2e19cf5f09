"""What a scheduler sees, and what it returns."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from qnexp.errors import InputError
from qnexp.network.network import Network
from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual, StockResidual
from qnexp.routing.router import Router
from qnexp.traffic.needs import Needs

Allocation = Mapping[Request, Sequence[Path]]
"""The paths of each request that is served. Requests that are left out wait."""

_ONE_PAIR = Needs()


class Slot:
    """A read-only view of one time slot: its number, the queue, and the network as it stands.

    The paths that it finds for a request can meet that request's `min_fidelity`.
    """

    __slots__ = ("_intact", "_needs", "_router", "index", "queue")

    def __init__(
        self,
        index: int,
        queue: tuple[Request, ...],
        router: Router,
        needs: Mapping[int, Needs] | None = None,
        intact: Router | None = None,
    ) -> None:
        self.index = index
        self.queue = queue
        """Oldest first."""
        self._router, self._needs, self._intact = router, needs, intact

    @property
    def network(self) -> Network:
        return self._router.network

    @property
    def stores_pairs(self) -> bool:
        """Whether paths use pairs from a stock, so that their chances change from slot to slot."""
        return self._router.stock is not None

    def needs(self, request: Request) -> Needs:
        """Its class, least fidelity, deadline and value, and the pairs that it still wants."""
        return self._needs.get(request.id, _ONE_PAIR) if self._needs else _ONE_PAIR

    def pair_ages(self, link: int) -> tuple[int, ...]:
        """In slots, of the pairs that the link has in stock, in the order of their use."""
        return self._router.stock.ages(link) if self._router.stock else ()

    def residual(self) -> Residual:
        """A fresh tally of the free capacity, to take paths from."""
        return (StockResidual if self._router.stock else Residual)(self._router, self._needs)

    def cheapest_path(self, request: Request) -> Path | None:
        """The request's cheapest path before anything is taken."""
        router = self._router_of(request) if self._needs else self._router
        return router.cheapest(request.source, request.destination)

    def cheapest_paths(self, request: Request, count: int = 1) -> tuple[Path, ...]:
        """The request's cheapest paths before anything is taken; none if an outage cuts it off."""
        if count < 1:
            raise InputError(f"cheapest_paths: count={count}: must be at least 1")
        router = self._router_of(request) if self._needs else self._router
        return router.candidates(request.source, request.destination, count)

    def many_paths(self, request: Request, count: int) -> tuple[Path, ...]:
        """Like `cheapest_paths`, but much faster for large counts, and it may miss some."""
        router = self._router_of(request) if self._needs else self._router
        return router.many_paths(request.source, request.destination, count)

    def path(self, nodes: Sequence[int], request: Request | None = None) -> Path:
        """The path through these node numbers, for schedulers that do their own routing.

        With a request, its figures count only the pairs that meet that request's `min_fidelity`.
        """
        return (self._router_of(request) if request else self._router).path_through(nodes)

    def intact(self) -> "Slot":
        """The same slot without outages or drift, to see what is worth waiting for."""
        return Slot(self.index, self.queue, self._intact or self._router, self._needs)

    def _router_of(self, request: Request) -> Router:
        return self._router.for_min_fidelity(self.needs(request).min_fidelity)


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
