"""Queue-based scheduling, which keeps every load stable that can be."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import islice
from math import prod
from operator import mul
from typing import NamedTuple

from qnexp.compiled import clock
from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.schedulers.candidates import (
    CandidateCount,
    chance_for,
    doomed_paths,
    independent_parts,
    node_pair,
)
from qnexp.schedulers.circuits import keep_circuits
from qnexp.schedulers.highs import TimeLimited, add_columns, new_program, solve
from qnexp.simulation.slot import Allocation, Slot

_MOST_TO_SEARCH = 2**14


class MaxWeight(TimeLimited):
    """One path for each served request, with the largest sum of weights.

    A path weighs its chance of success times the requests queued between its two nodes.

    Args:
        candidates: How many of a node pair's cheapest paths it chooses among. They are found
            without regard to which links hold pairs.
        search_stock: Whether it also looks for paths among the stored pairs, or on demand among
            the free channels.
        time_limit_s: The seconds that one slot may take. At the limit the best feasible answer is
            used, and the summary's `time_limited_slots` counts the slot.

    >>> import qnexp
    >>> result = qnexp.simulate(qnexp.paper_network("ws10"), MaxWeight(candidates=2), slots=9)
    >>> result.summary["time_limited_slots"]
    0
    """

    candidates: CandidateCount = 4
    search_stock: bool = True

    _solver_module = "highspy"

    def schedule(self, slot: Slot) -> Allocation:
        deadline, free = clock() + self.time_limit_s, slot.residual()
        kept, queue = keep_circuits(slot, free)
        lines, queued = _lines(slot, queue)
        counts = free.counts().tolist()
        items, offers, hopeless = [], [], []
        for number, line in enumerate(lines):
            candidates = slot.cheapest_paths(line[0], self.candidates)
            if self.search_stock and (found := free.cheapest_path(line[0])):
                candidates = tuple(dict.fromkeys([*candidates, found]))
            chance_of = chance_for(slot, line[0])
            chances = {path: chance for path in candidates if (chance := chance_of(path))}
            hopeless += [] if chances else line
            for path, chance in chances.items():
                # A line's length limits its paths like one more link.
                claims = (*path.claims, (len(counts) + number, 1))
                items.append(Item(queued[node_pair(line[0])] * chance, claims))
                offers.append((number, path))
        copies, optimal = pack(items, counts + [len(line) for line in lines], deadline)
        if not optimal:
            self._time_limited_slots += 1

        chosen: dict[Request, tuple[Path]] = {}
        turns = [iter(line) for line in lines]
        for item in sorted(range(len(items)), key=lambda item: -items[item].weight):
            number, path = offers[item]
            for request in islice(turns[number], copies[item]):
                forwards = path.nodes[0] == request.source
                chosen[request] = (path if forwards else slot.path(path.nodes[::-1], request),)
        # An earlier path can leave a later one only stored pairs that are too old.
        allocation = {request: paths for request, paths in chosen.items() if free.take(paths[0])}
        lines.sort(key=lambda line: -queued[node_pair(line[0])])
        if self.search_stock:
            allocation |= dict(_further_paths(slot, lines, allocation, free))
        doomed = doomed_paths(
            slot, (r for r in hopeless if r not in allocation), self.candidates, free
        )
        return kept | allocation | {request: (path,) for request, path in doomed}


def _further_paths(
    slot: Slot, lines: Iterable[Sequence[Request]], served: Container[Request], free: Residual
) -> Iterator[tuple[Request, tuple[Path]]]:
    """For requests that are not yet served, take the cheapest paths that are still free."""
    for line in lines:
        for request in (each for each in line if each not in served):
            if not (path := free.cheapest_path(request)) or not chance_for(slot, request)(path):
                break
            free.take(path)
            yield request, (path,)


def _lines(
    slot: Slot, queue: Iterable[Request]
) -> tuple[list[list[Request]], Counter[tuple[int, int]]]:
    """The requests that can take each other's paths, oldest first, and each node pair's count."""
    lines, duplex = defaultdict(list), slot.network.duplex
    for request in queue:
        ends = (request.source, request.destination) if duplex else node_pair(request)
        lines[ends, slot.needs(request).min_fidelity].append(request)
    queued: Counter[tuple[int, int]] = Counter()
    for line in lines.values():
        queued[node_pair(line[0])] += len(line)
    return list(lines.values()), queued


class Item(NamedTuple):
    weight: float
    claims: Sequence[tuple[int, int]]
    """Places in the free counts, and the amounts that one copy takes."""


def pack(items: Sequence[Item], free: list[int], deadline: float) -> tuple[list[int], bool]:
    """How many of each item to take, and whether that is known to be the best."""
    copies, all_optimal = [0] * len(items), True
    users = defaultdict(list)
    for number, item in enumerate(items):
        for place, _ in item.claims:
            users[place].append(number)
    for part in independent_parts(range(len(items)), users.values()):
        part.sort(key=lambda each: -items[each].weight)
        own = [items[each] for each in part]
        if (left_s := deadline - clock()) <= 0:
            found, optimal = [], False
        elif prod(1 + _room(item, free) for item in own) <= _MOST_TO_SEARCH:
            found, optimal = _search(own, free), True
        else:
            found, optimal = _with_highs(own, free, left_s)
        if not optimal:
            weights = [item.weight for item in own]
            found = max(_greedy(own, free), found, key=lambda each: sum(map(mul, each, weights)))
        for each, count in zip(part, found, strict=True):
            copies[each] = count
        all_optimal &= optimal
    return copies, all_optimal


def _room(item: Item, free: list[int]) -> int:
    return min(free[place] // amount for place, amount in item.claims)


def _take(item: Item, count: int, free: list[int]) -> None:
    for place, amount in item.claims:
        free[place] -= count * amount


def _greedy(items: Sequence[Item], free: list[int]) -> list[int]:
    free, copies = free.copy(), []
    for item in items:
        copies.append(_room(item, free))
        _take(item, copies[-1], free)
    return copies


def _search(items: Sequence[Item], free: list[int]) -> list[int]:
    """Branch and bound. `free` is left as it was."""
    copies, best, best_weight = [0] * len(items), [0] * len(items), 0.0

    def branch(first: int, weight: float) -> None:
        nonlocal best, best_weight
        if weight > best_weight:
            best, best_weight = copies.copy(), weight
        rooms = [
            (each, room) for each in range(first, len(items)) if (room := _room(items[each], free))
        ]
        most = weight + sum(items[each].weight * room for each, room in rooms)
        for each, room in rooms:
            if most <= best_weight:
                return
            for count in range(room, 0, -1):
                copies[each] = count
                _take(items[each], count, free)
                branch(each + 1, weight + count * items[each].weight)
                _take(items[each], -count, free)
            copies[each] = 0
            most -= items[each].weight * room

    branch(0, 0.0)
    return best


def _with_highs(
    items: Sequence[Item], free: list[int], time_limit_s: float
) -> tuple[list[int], bool]:
    """Empty if it found nothing in time."""
    rows = {place: row for row, place in enumerate({p for item in items for p, _ in item.claims})}
    highs = new_program([free[place] for place in rows], time_limit=time_limit_s)
    add_columns(
        highs,
        # Scaled up, since HiGHS takes gains below its tolerances for none.
        gains=[item.weight * 1e4 / items[0].weight for item in items],
        claims=[[(rows[place], amount) for place, amount in item.claims] for item in items],
        most=[_room(item, free) for item in items],
        whole=True,
    )
    optimal = solve(highs)
    solution = highs.getSolution()
    return [round(each) for each in solution.col_value] if solution.value_valid else [], optimal
