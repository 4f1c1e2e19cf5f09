"""Delivered pairs that wait at their two ends until a request holds enough of them at once."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from heapq import heappop, heappush
from math import inf
from typing import NamedTuple

from qnexp.network.network import Network
from qnexp.routing.path import Path, Request
from qnexp.simulation.slot import Slot
from qnexp.supply.base import Delivery, Served
from qnexp.traffic.needs import Needs


class _Pair(NamedTuple):
    last_us: float
    """The last moment at which it still counts, from the start of the run."""
    confirmed_us: float
    number: int
    """It breaks ties, since paths have no order."""
    delivery: Delivery
    path: Path


@dataclass(slots=True)
class _Window:
    ends: tuple[int, int]
    size: int
    pairs: list[_Pair] = field(default_factory=list)
    """A heap, with the pair that is dropped soonest on top."""
    seen: int = 0

    def drop_before(self, now_us: float) -> None:
        while self.pairs and self.pairs[0].last_us < now_us:
            heappop(self.pairs)


class Windows(dict[int, _Window]):
    """The windows that hold pairs, by their requests' ids."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self._memories = network.memories if network.limits_memory else None
        self._room: dict[int, int] = {}
        """How many pairs each served request can hold in this slot."""

    @staticmethod
    def could_hold(path: Path, size: int) -> bool:
        """Whether its ends have memories for all but the last pair, beside one lane."""
        network = path.context.network
        return not network.limits_memory or all(
            size - 1 + path.qubits[end] <= network.memories[path.nodes[end]] for end in (0, -1)
        )

    def ages(self, now_us: float) -> dict[int, tuple[float, ...]]:
        return {
            number: tuple(sorted((now_us - pair.confirmed_us for pair in each.pairs), reverse=True))
            for number, each in self.items()
        }

    def memories(self) -> Counter[int]:
        """By node, those that the held pairs take."""
        taken = Counter[int]()
        for window in self.values():
            taken.update(dict.fromkeys(window.ends, len(window.pairs)))
        return taken

    def share_memories(self, slot: Slot, served: Served) -> None:
        """Give each served window its paths' memories at its ends, and then spare ones in turn."""
        self._room = {}
        if self._memories is None:
            return
        waiting = [each for each in served if slot.needs(each[0]).window_us is not None]
        if not waiting:
            return
        free = slot.residual()
        free.use_up(path for _, paths in served for path in paths)
        spare = free.counts()[-len(self._memories) :].tolist()
        for request, paths in waiting:
            ends, wanted = (request.source, request.destination), slot.needs(request).pairs
            more = min(max(wanted - len(paths), 0), *(spare[end] for end in ends))
            for end in ends:
                spare[end] -= more
            self._room[request.id] = len(slot.held(request)) + len(paths) + more

    def fill(
        self,
        request: Request,
        needs: Needs,
        paths: Sequence[Path],
        deliveries: Sequence[Delivery],
        start_us: float,
    ) -> tuple[Sequence[Delivery], list[float]]:
        """The deliveries that it took, and if it is now full the fidelities of its pairs."""
        assert needs.window_us is not None
        window = self.get(request.id) or _Window((request.source, request.destination), needs.pairs)
        by_route, room = {path.nodes: path for path in paths}, self._room.get(request.id, inf)
        for taken, delivery in enumerate(deliveries, 1):
            now_us, path = start_us + delivery.time_us, by_route[delivery.route]
            wait_us = needs.window_us
            if needs.min_fidelity:
                wait_us = min(wait_us, path.lifetime_us(delivery, needs.min_fidelity))
            window.drop_before(now_us)
            if len(window.pairs) >= room:
                heappop(window.pairs)
            window.seen += 1
            heappush(window.pairs, _Pair(now_us + wait_us, now_us, window.seen, delivery, path))
            if len(window.pairs) == window.size:
                return deliveries[:taken], [
                    pair.path.fidelity_after(pair.delivery, now_us - pair.confirmed_us)
                    for pair in window.pairs
                ]
        if request.id in self or self._may_keep(window):
            self[request.id] = window
        return deliveries, []

    def expire(self, now_us: float) -> dict[int, int]:
        """Drop the pairs whose time is up. Returns how many each window that had any still has."""
        held = {}
        for number, window in list(self.items()):
            window.drop_before(now_us)
            held[number] = len(window.pairs)
            if not window.pairs:
                del self[number]
        return held

    def _may_keep(self, new: _Window) -> bool:
        """Windows that together could fill a node would wait for each other for ever."""
        return self._memories is None or all(
            new.size + sum(each.size - 1 for each in self.values() if end in each.ends)
            <= self._memories[end]
            for end in new.ends
        )
