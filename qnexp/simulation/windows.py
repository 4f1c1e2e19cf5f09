"""Delivered pairs that wait at their two ends until a request holds enough of them at once."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from heapq import heappop, heappush
from typing import NamedTuple

from qnexp.network.network import Network
from qnexp.routing.path import Path, Request
from qnexp.simulation.slot import Slot
from qnexp.supply.base import Delivery, Served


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

    @property
    def is_full(self) -> bool:
        return len(self.pairs) == self.size

    def drop_before(self, now_us: float) -> None:
        while self.pairs and self.pairs[0].last_us < now_us:
            heappop(self.pairs)


class Windows(dict[int, _Window]):
    """The windows that hold pairs, by their requests' ids."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self._memories = network.memories if network.limits_memory else None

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

    def rooms(self, slot: Slot, served: Served) -> dict[int, int]:
        """The pairs that each served window can hold in this slot, where memories are limited.

        It has its paths' memories at its ends, and takes spare ones in its turn.
        """
        if self._memories is None:
            return {}
        free, rooms = slot.residual(), {}
        free.use_up(path for _, paths in served for path in paths)
        spare = free.counts()[-len(self._memories) :].tolist()
        for request, paths in served:
            if (needs := slot.needs(request)).window_us is not None:
                ends = request.source, request.destination
                more = min(max(needs.pairs - len(paths), 0), *(spare[end] for end in ends))
                for end in ends:
                    spare[end] -= more
                rooms[request.id] = len(slot.held(request)) + len(paths) + more
        return rooms

    def fill(
        self,
        slot: Slot,
        request: Request,
        paths: Sequence[Path],
        deliveries: Sequence[Delivery],
        room: float,
    ) -> int:
        """Add the deliveries in turn until the window is full. Returns how many that took."""
        needs, start_us = slot.needs(request), slot.index * slot.slot_us
        assert needs.window_us is not None
        window = self.get(request.id) or _Window((request.source, request.destination), needs.pairs)
        by_route, seen_before = {path.nodes: path for path in paths}, window.seen
        for delivery in deliveries:
            now_us, path = start_us + delivery.time_us, by_route[delivery.route]
            wait_us = needs.window_us
            if needs.min_fidelity:
                wait_us = min(wait_us, path.lifetime_us(delivery, needs.min_fidelity))
            window.drop_before(now_us)
            if len(window.pairs) >= room:
                heappop(window.pairs)
            window.seen += 1
            heappush(window.pairs, _Pair(now_us + wait_us, now_us, window.seen, delivery, path))
            if window.is_full:
                break
        if window.pairs and (window.is_full or request.id in self or self._may_keep(window)):
            self[request.id] = window
        return window.seen - seen_before

    def fidelities_if_full(self, number: int, now_us: float) -> list[float]:
        """Of the pairs in a request's window, or none if it lacks any."""
        if (window := self.get(number)) is None or not window.is_full:
            return []
        return [
            pair.path.fidelity_after(pair.delivery, now_us - pair.confirmed_us)
            for pair in window.pairs
        ]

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
        if self._memories is None:
            return True
        waiting = [each for each in self.values() if not each.is_full]
        return all(
            new.size + sum(each.size - 1 for each in waiting if end in each.ends)
            <= self._memories[end]
            for end in new.ends
        )
