"""The max_weight scheduler."""

from collections import Counter, defaultdict
from itertools import islice

from qnexp.compiled import clock
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import CandidateCount, doomed_paths, still_possible
from qnexp.schedulers.max_weight.packing import Item, pack
from qnexp.schedulers.timed import TimeLimited
from qnexp.simulation.slot import Allocation, Slot


class MaxWeight(TimeLimited):
    """One path for each served request, with the largest sum of weights.

    A path weighs its chance of success times the requests queued between its two nodes.
    """

    candidates: CandidateCount = 4

    _solver_module = "highspy"

    def schedule(self, slot: Slot) -> Allocation:
        deadline, free = clock() + self.time_limit_s, slot.residual()
        lines, queued = _lines(slot)
        counts = free.counts().tolist()
        items, offers, hopeless = [], [], []
        for number, line in enumerate(lines):
            paths = [
                p for p in slot.cheapest_paths(line[0], self.candidates) if p.success_probability
            ]
            hopeless += [] if paths else line
            for path in paths:
                # A line's length limits its paths like one more link.
                claims = (*path.claims, (len(counts) + number, 1))
                items.append(Item(queued[_pair(line[0])] * path.success_probability, claims))
                offers.append((number, path))
        copies, optimal = pack(items, counts + [len(line) for line in lines], deadline)
        if not optimal:
            self._time_limited_slots += 1

        allocation: dict[Request, tuple[Path]] = {}
        turns = [iter(line) for line in lines]
        for item in sorted(range(len(items)), key=lambda item: -items[item].weight):
            number, path = offers[item]
            for request in islice(turns[number], copies[item]):
                forwards = path.nodes[0] == request.source
                allocation[request] = (path if forwards else slot.path(path.nodes[::-1], request),)
        if hopeless and not slot.stores_pairs:
            for (path,) in allocation.values():
                free.take(path)
            doomed = doomed_paths(slot, hopeless, self.candidates, free)
            allocation |= {request: (path,) for request, path in doomed}
        return still_possible(slot, allocation)


def _lines(slot: Slot) -> tuple[list[list[Request]], Counter[tuple[int, int]]]:
    """The requests that can take each other's paths, oldest first, and each node pair's count."""
    lines, duplex = defaultdict(list), slot.network.duplex
    for request in slot.queue:
        ends = (request.source, request.destination) if duplex else _pair(request)
        lines[ends, slot.needs(request).min_fidelity].append(request)
    queued: Counter[tuple[int, int]] = Counter()
    for line in lines.values():
        queued[_pair(line[0])] += len(line)
    return list(lines.values()), queued


def _pair(request: Request) -> tuple[int, int]:
    _, source, destination, _, _ = request
    return (source, destination) if source < destination else (destination, source)
