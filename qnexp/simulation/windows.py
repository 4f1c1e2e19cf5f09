"""Delivered pairs that wait at their two ends until a request holds enough of them at once."""

from collections import Counter
from collections.abc import Sequence
from heapq import heappop, heappush
from math import inf
from typing import NamedTuple

from qnexp.network.network import Network
from qnexp.physics.delivery import Advanced, Delivery
from qnexp.routing.path import Path, Request
from qnexp.simulation.slot import Slot
from qnexp.supply.base import Served


class _Pair(NamedTuple):
    last_us: float
    """The last moment at which it still counts, from the start of the run."""
    confirmed_us: float
    delivery: Delivery
    path: Path


class _Window(NamedTuple):
    ends: tuple[int, int]
    size: int
    pairs: list[_Pair]
    """A heap, with the pair that is dropped soonest on top."""

    @property
    def lacking(self) -> int:
        return self.size - len(self.pairs)

    def drop_before(self, now_us: float) -> None:
        while self.pairs and self.pairs[0].last_us < now_us:
            heappop(self.pairs)


def could_hold(path: Path, size: int) -> bool:
    """Whether the path's ends have memories for all but a window's last pair, beside one lane."""
    network = path.context.network
    return not network.limits_memory or all(
        size - 1 + path.qubits[end] <= network.memories[path.nodes[end]] for end in (0, -1)
    )


class Windows(dict[int, _Window]):
    """The windows that hold pairs, by their requests' ids."""

    def __init__(self, network: Network) -> None:
        self._memories = network.memories if network.limits_memory else None

    def ages(self, now_us: float) -> dict[int, tuple[float, ...]]:
        """Of each window's pairs, oldest first."""
        return {
            number: tuple(sorted((now_us - pair.confirmed_us for pair in each.pairs), reverse=True))
            for number, each in self.items()
        }

    def memories(self) -> Counter[int]:
        """By node, those that the held pairs take."""
        return Counter(end for window in self.values() for end in window.ends * len(window.pairs))

    def fill(self, slot: Slot, served: Served, advanced: list[Advanced]) -> list[Advanced]:
        """Put the slot's pairs into their windows. Returns it without those that came too late.

        Where memories are limited, a window has its paths' ones, and takes spare ones in its turn.
        """
        spare, room = [], inf
        if self._memories is not None:
            free = slot.residual()
            free.use_up(path for _, paths in served for path in paths)
            spare = free.counts()[-len(self._memories) :].tolist()
        for place, ((request, paths), got) in enumerate(zip(served, advanced, strict=True)):
            if (needs := slot.needs(request)).window_us is None:
                continue
            if spare:
                _, source, destination, _, _ = request
                more = min(max(needs.pairs - len(paths), 0), spare[source], spare[destination])
                spare[source] -= more
                spare[destination] -= more
                room = len(slot.held(request)) + len(paths) + more
            taken = self._add(slot, request, paths, got.deliveries, room)
            advanced[place] = got._replace(deliveries=got.deliveries[:taken])
        return advanced

    def fidelities(self, number: int, now_us: float) -> list[float]:
        """Of the pairs in a request's window, or none if it lacks any."""
        if number not in self or self[number].lacking:
            return []
        pairs = self[number].pairs
        return [path.fidelity_after(pair, now_us - since_us) for _, since_us, pair, path in pairs]

    def expire(self, now_us: float) -> dict[int, int]:
        """Drop the pairs whose time is up. Returns how many each window that had any now lacks."""
        windows = self.copy()
        for number, window in windows.items():
            window.drop_before(now_us)
            if not window.pairs:
                del self[number]
        return {number: window.lacking for number, window in windows.items()}

    def _add(
        self,
        slot: Slot,
        request: Request,
        paths: Sequence[Path],
        new: Sequence[Delivery],
        room: float,
    ) -> int:
        """Add the deliveries in turn until the window is full. Returns how many that took."""
        needs, start_us, taken = slot.needs(request), slot.index * slot.slot_us, 0
        assert needs.window_us is not None
        window = self.get(request.id) or _Window(request[1:3], needs.pairs, [])
        by_route = {path.nodes: path for path in paths}
        while window.lacking and taken < len(new):
            delivery, wait_us = new[taken], needs.window_us
            taken += 1
            now_us, path = start_us + delivery.time_us, by_route[delivery.route]
            if needs.min_fidelity:
                wait_us = min(wait_us, path.lifetime_us(delivery, needs.min_fidelity))
            window.drop_before(now_us)
            if len(window.pairs) >= room:
                heappop(window.pairs)
            heappush(window.pairs, _Pair(now_us + wait_us, now_us, delivery, path))
        if window.pairs and (not window.lacking or request.id in self or self._may_keep(window)):
            self[request.id] = window
        return taken

    def _may_keep(self, new: _Window) -> bool:
        """Windows that together could fill a node would wait for each other for ever."""
        if self._memories is None:
            return True
        waiting = [each for each in self.values() if each.lacking]
        return all(
            new.size + sum(each.size - 1 for each in waiting if end in each.ends)
            <= self._memories[end]
            for end in new.ends
        )
