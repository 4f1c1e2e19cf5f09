"""What a scheduler sees, and what it returns."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from qnexp.errors import InputError
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics.key import key_fraction_of
from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.routing.router import Router
from qnexp.supply.base import Delivery, totals
from qnexp.traffic.needs import Needs

Allocation = Mapping[Request, Sequence[Path]]
"""The paths of each request that is served. Requests that are left out wait."""

_ONE_PAIR = Needs()


class Slot:
    """A read-only view of one time slot: its number, the queue, and the network as it stands.

    The paths that it finds for a request can meet that request's `min_fidelity`. A run gives
    one to its scheduler in each slot, and `qnexp.make_slot` makes one for a test.
    """

    __slots__ = ("_intact", "_needs", "_router", "_streams", "index", "queue")

    def __init__(
        self,
        index: int,
        queue: tuple[Request, ...],
        router: Router,
        needs: Mapping[int, Needs] | None = None,
        intact: Router | None = None,
        streams: bool = False,
    ) -> None:
        self.index = index
        self.queue = queue
        """Oldest first."""
        self._router, self._needs, self._intact, self._streams = router, needs, intact, streams

    @property
    def network(self) -> Network:
        """With this slot's outages and drift."""
        return self._router.network

    def needs(self, request: Request) -> Needs:
        """Its class, least fidelity, deadline and value, and the pairs that it still wants."""
        return self._needs.get(request.id, _ONE_PAIR) if self._needs else _ONE_PAIR

    def streams(self, request: Request) -> bool:
        """Whether a path would go on delivering pairs to this request after its first."""
        return self._streams and self.needs(request).pairs > 1

    def residual(self) -> Residual:
        """A fresh tally of the free capacity, to take paths from."""
        return Residual(self._router, self._needs)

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

    def cleanest_path(self, request: Request) -> Path | None:
        """The request's least noisy path before anything is taken, whatever it costs."""
        return self._router_of(request).cleanest(request.source, request.destination)

    def path(self, nodes: Sequence[int], request: Request | None = None) -> Path:
        """The path through these node numbers, for schedulers that do their own routing.

        With a request, its figures count only the pairs that meet that request's `min_fidelity`.
        """
        return (self._router_of(request) if request else self._router).path_through(nodes)

    @property
    def routing_costs(self) -> tuple[Floats, Floats]:
        """What each link adds to `path.cost`, and what passing through each node adds."""
        links, repeater, unit = self._router.physics.routing_costs(self.network)
        return links * unit, np.broadcast_to(repeater * unit, len(self.network.nodes))

    def intact(self) -> "Slot":
        """The same slot without outages or drift, to see what is worth waiting for."""
        router = self._intact or self._router
        return Slot(self.index, self.queue, router, self._needs, streams=self._streams)

    @property
    def stores_pairs(self) -> bool:
        """Whether paths use pairs that exist already, so that their figures last for one slot.

        That is so under stored pairs, and under reserved pairs once `reserve` has been called.
        """
        return self._router.offer.pairs_exist

    @property
    def reserves_pairs(self) -> bool:
        """Whether the run has reserved pairs, so that parallel paths share their successes."""
        return self._router.offer.is_reserved

    def pair_ages(self, link: int) -> tuple[int, ...]:
        """In slots, of the pairs that the link holds, in the order of their use."""
        return self._router.offer.pair_ages(link)

    @property
    def pair_counts(self) -> Integers:
        """The pairs that each link holds."""
        return self._router.offer.pair_counts(self.network)

    @property
    def pair_chances(self) -> Floats:
        """Under stored and reserved pairs, the chance that a channel of each link makes a pair."""
        return self._router.context.pair_chances

    @property
    def swap_chances(self) -> Floats:
        """Under stored and reserved pairs, the chance that a swap works at each node."""
        return self._router.context.swap_chances

    def _router_of(self, request: Request) -> Router:
        return self._router.for_min_fidelity(self.needs(request).min_fidelity)


class _Outcome(NamedTuple):
    served: Sequence[tuple[Request, Sequence[Path]]]
    winners: dict[Request, Path]
    links_used: int


class Outcome(_Outcome):
    """What came of one slot. It unpacks to the first three of these.

    Attributes:
        served: Each request that was served, with the paths that were tried for it.
        winners: The requests that succeeded, each with its earliest successful path.
        links_used: The channels that those paths took, over all links.
        pairs: The pairs that each served request got in this slot.
        key_bits: The secret key that those pairs give, in bits.
    """

    _deliveries: Sequence[Sequence[Delivery]] = ()

    @property
    def pairs(self) -> dict[Request, int]:
        return {request: totals(got)[0] for request, got in self._by_request()}

    @property
    def key_bits(self) -> dict[Request, float]:
        return {request: _key_bits(got) for request, got in self._by_request()}

    def _by_request(self) -> list[tuple[Request, Sequence[Delivery]]]:
        return [(each, got) for (each, _), got in zip(self.served, self._deliveries, strict=False)]


def _key_bits(delivered: Sequence[Delivery]) -> float:
    pairs, _, error_x, error_z, _ = totals(delivered)
    return pairs * key_fraction_of(error_x / pairs, error_z / pairs) if pairs else 0.0


class Scheduler(Protocol):
    """Anything with a `schedule` method. Every allocation is checked before it is carried out.

    More methods are called if they exist:

    - `start(scenario)` before the first slot.
    - `reserve(slot)` in each slot, before the links attempt, under stored and reserved pairs. It
      returns a mapping from link numbers to the channels that attempt.
    - `observe(outcome)` after each slot.
    - `statistics()` at the end, whose dict joins the summary.
    - `warnings()` at the end, whose lines join the run's warnings.
    """

    def schedule(self, slot: Slot) -> Allocation: ...
