"""The search of `max_utility`, in which candidate paths grow in turns with the packings of them."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from qnexp.network.network import Floats, Integers
from qnexp.routing.graph import Graph, remember
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import (
    Measure,
    bounds,
    node_pair,
    pairs_for,
    same_network,
    streamed_pairs,
)
from qnexp.schedulers.packing import Candidates, Packing, Utility
from qnexp.simulation.slot import Slot

_ROUNDS, _FIRST_ROUNDS = 4, 16
"""Of looking for paths and packing them: usually, and at the start of a run of lasting flows."""
_CHEAPEST = 4
"""The cheapest paths of each flow that the search starts from."""
_SEARCHES_PER_ROUTE, _MOST_NEW_ROUTES = 4, 200
_MOVES_PER_CANDIDATE, _FEWEST_MOVES, _MOST_LOOKS, _PACKINGS_KEPT = 3, 40, 1_000_000, 96
_WIDEST_EXACT = 32
"""The yields of wider paths are extrapolated."""
_USUAL_POOLING = 0.25
"""What a lane of a very wide circuit gains over a lane alone, until that has been sampled."""

Nodes = tuple[int, ...]


class Flow(NamedTuple):
    """A flow's one request, or ordinary requests that can take each other's paths, oldest first."""

    requests: Sequence[Request]
    wanted: list[int]
    """The pairs that each request still wants."""
    account: Hashable
    """A flow's number, or the two nodes of ordinary requests."""
    ends: tuple[int, int]
    value: float
    min_fidelity: float | None
    measure: Measure

    @property
    def is_endless(self) -> bool:
        return isinstance(self.account, int)

    def pairs_covered(self, path: Path | None) -> float:
        """How many of the pairs that a request wants one path stands for."""
        streams = self.measure is streamed_pairs and not self.is_endless
        return max(self.measure(path), 1) if streams and path else 1


def flows_of(slot: Slot, requests: Iterable[Request]) -> list[Flow]:
    """Each flow by itself, and together the ordinary requests that can take each other's paths."""
    alike = defaultdict(list)
    for request in requests:
        needs, number = slot.needs(request), slot.flow(request)
        account = node_pair(request) if number is None else number
        kind = account, request[1:3], needs.value, needs.min_fidelity, pairs_for(slot, request)
        alike[kind].append(request)
    return [Flow(line, [slot.needs(r).pairs for r in line], *kind) for kind, line in alike.items()]


class Goal(NamedTuple):
    """What a search maximizes, and how."""

    worth: Callable[[Flow, Path], float]
    """What one copy of a path is expected to yield to a flow, which may be a rough figure."""
    alpha: float
    candidates: int
    """About how many each flow gets."""
    rng: np.random.Generator
    sampled: str | None = None
    """The field of `Path.expected` that replaces `worth` once a circuit is chosen."""
    explores: bool = True
    """False keeps to the cheapest paths, where `worth` cannot tell whether others would do."""


class FlowSearch:
    """It holds for as long as the network and the flows stay the same, and goes on improving.

    Args:
        slot: The first slot that it is for.
        flows: The flows to serve.
        free: The capacity, as `Residual.counts` gives it.
        goal: What it maximizes.
        lasts: Whether the flows will stay. It then starts from the routes that the `last` search
            used, or else searches longer.
        last: The search that it replaces.
    """

    def __init__(
        self,
        slot: Slot,
        flows: list[Flow],
        free: Integers,
        goal: Goal,
        lasts: bool,
        last: "FlowSearch | None",
    ) -> None:
        self.slot, self.flows, self._free, self._goal, self._age = slot, flows, free, goal, 0
        self._rounds = (2 if last else _FIRST_ROUNDS) if lasts else _ROUNDS
        self._graph = _graph_to_explore(slot) if goal.explores else None
        self._seen: set[tuple[int, Nodes]] = set()
        self._confirmed: set[int] = set()
        self._usual_ratio: dict[int, float] = {}
        """By flow, the sampled yield over the rough one, for routes that have not been sampled."""
        self.samples: dict[tuple[Hashable, Nodes], tuple[float, float]] = {}
        """By account and route, that ratio and the route's gain from pooling."""
        self.packings: dict[tuple[float, ...], Integers] = {}
        """The latest, by what they give each flow. Fair shares keep coming back to a few."""
        pools = slot.has_circuits or (slot.reserves_pairs and not slot.stores_pairs)
        self._widths = np.arange(
            1.0 + np.clip(pools * slot.network.channels.max(), 1, _WIDEST_EXACT)
        )
        empty, offers, most_paths = slot.residual(), [], []
        cheapest = partial(_detours, slot) if lasts else slot.cheapest_paths
        count = min(goal.candidates, _CHEAPEST)
        for number, flow in enumerate(flows):
            request = flow.requests[0]
            paths = empty.cheapest_path(request), slot.cleanest_path(request)
            offers += [(number, p) for p in (*cheapest(request, count), *paths) if p]
            each = flow.pairs_covered(slot.cheapest_path(request))
            most_paths.append(sum(math.ceil(pairs / each) for pairs in flow.wanted))
        none = Candidates.of([], np.zeros((0, len(self._widths))))
        self._packing = Packing(none, none.hops, np.concatenate([free, most_paths]), len(flows))
        self._add(offers, are_first=True)
        if lasts and last:
            numbers = {flow.account: number for number, flow in enumerate(flows)}
            used = (each for taken in last.packings.values() for each in last.chosen(taken))
            self._add_routes({(numbers[flow.account], path.nodes): 0 for flow, path, *_ in used})
            # Where the rough figure was nearly right, it follows the network's changes well enough.
            self.samples = {key: each for key, each in last.samples.items() if 0.3 < each[0] < 3}

    def go_on(self, slot: Slot, flows: list[Flow], free: Integers) -> bool:
        """Move on to this slot if it has the same network and flows, and say whether it has."""
        same = (
            slot.index > self.slot.index
            and [flow[1:] for flow in flows] == [flow[1:] for flow in self.flows]
            and same_network(slot.network, self.slot.network)
            and np.array_equal(free, self._free)
        )
        if same:
            self.slot, self.flows = slot, flows
        return same

    def best(self, had: Floats, weights: Floats | float = 1.0) -> Integers:
        """The copies of each candidate to take, for flows that have `had` that much so far.

        The `weights` multiply their values. It searches less often as time goes on.
        """
        best = self.best_yields()
        had = had + 1e-3 * min(best[best > 0], default=1.0)  # Since U(0) can be minus infinity.
        unit = float(min(had[best > 0], default=had.min()))
        value = np.array([flow.value for flow in self.flows]) * weights
        self._utility = Utility(value, np.maximum(had, unit), self._goal.alpha, unit)
        age, self._age, fruitless = self._age, self._age + 1, 0
        rounds = int(math.isqrt(age) ** 2 == age) if age else self._rounds
        taken = self._anneal(thorough=bool(rounds))
        for _ in range(rounds):
            fruitless += not self._explore(taken)
            if fruitless > rounds // 5:
                break
            taken = self._anneal()
        while self._goal.sampled and self._confirm(taken):
            taken = self._anneal()
        return taken

    def best_yields(self) -> Floats:
        """Of each flow's best candidate, taken once."""
        best = np.zeros(len(self.flows))
        np.maximum.at(best, self._packing.owner, self._packing.candidates.yields[:, 1])
        return best

    def slowest_rate(self) -> float:
        """The pairs a slot of the slowest among the flows' best candidates."""
        paths, yields, *_ = self._packing.candidates
        is_best = (yields[:, 1] == self.best_yields()[self._packing.owner]) & (yields[:, 1] > 0)
        return min((paths[n].rough_yield.pairs for n in np.flatnonzero(is_best)), default=math.inf)

    def delivered(self, taken: Integers) -> Floats:
        """What each flow is expected to get."""
        return self._packing.delivered(taken)

    def chosen(self, taken: Integers) -> list[tuple[Flow, Path, int, float]]:
        """The paths that are taken, each with its flow, its copies and the yield of one."""
        owner, (paths, yields, *_) = self._packing.owner, self._packing.candidates
        held = np.flatnonzero(taken).tolist()
        return [(self.flows[owner[n]], paths[n], taken.item(n), yields.item(n, 1)) for n in held]

    def allocation(self, taken: Integers) -> dict[Request, list[Path]]:
        """The paths that gain most come first, and so take their pairs first."""
        value, had, alpha, *_ = self._utility
        weights = (np.log(value + 1e-300) - alpha * np.log(had))[self._packing.owner[taken > 0]]
        ranked = zip(weights.tolist(), self.chosen(taken), strict=True)
        lines = {
            id(flow): deque(zip(flow.requests, flow.wanted, strict=True)) for flow in self.flows
        }
        allocation: dict[Request, list[Path]] = {}
        for _, (flow, path, copies, _) in sorted(ranked, key=lambda r: -r[0] - math.log(r[1][3])):
            line, each = lines[id(flow)], flow.pairs_covered(path)
            while copies and line:
                request, pairs = line.popleft()
                width = min(copies, math.ceil(pairs / each))
                allocation.setdefault(request, []).extend([path] * width)
                copies -= width
                if pairs > width * each:
                    line.appendleft((request, math.ceil(pairs - width * each)))
        return allocation

    def reservation(self, taken: Integers) -> dict[int, int]:
        """The paths' channels by link, and then all that is left, to route around their gaps.

        Links take turns for the memories that are left, first those that many candidates use.
        """
        network, packing, links = self.slot.network, self._packing, len(self.slot.network.links)
        spare = (packing.free - packing.use(taken).astype(int)).tolist()
        use = packing.use(packing.candidates.yields[:, 1])[:links]
        order = np.lexsort((-self.slot.pair_chances, -use))
        places = np.column_stack([np.arange(links), network.links + links]).tolist()
        for turns in (deque(order[use[order] > 0].tolist()), deque(order.tolist())):
            while turns:
                link, one, other = places[turns.popleft()]
                if more := math.ceil(min(spare[link], spare[one], spare[other]) / 8):
                    for place in (link, one, other):
                        spare[place] -= more
                    turns.append(link)
        reserved = (packing.free - spare)[:links].tolist()
        return {link: channels for link, channels in enumerate(reserved) if channels}

    def _anneal(self, thorough: bool = True) -> Integers:
        """From the best packing that is known."""
        count, known, start = len(self._packing.owner), self.packings, None
        if known:
            gains = self._utility.gains(np.array(list(known)))
            # What all have in common is left out, lest a poor flow round a rich one's gain away.
            start = list(known.values())[(gains - gains.max(axis=0)).sum(axis=1).argmax()]
        moves = max(_MOVES_PER_CANDIDATE * count * thorough, _FEWEST_MOVES)
        moves = min(moves, _MOST_LOOKS // (count + 1))
        taken = self._packing.anneal(self._utility, start, moves, self._goal.rng)
        known.pop(got := tuple(self.delivered(taken).tolist()), None)
        return remember(known, got, taken, _PACKINGS_KEPT)

    def _explore(self, taken: Integers) -> bool:
        """Add routes that fit where some of these paths are dropped, at costs shaken at random.

        Returns whether it found any.
        """
        numbers, packing, rng = np.arange(len(self.flows)), self._packing, self._goal.rng
        each = math.ceil(self._goal.candidates / (_ROUNDS + 1))
        if not self._graph or len(self._seen) > 2 * _ROUNDS * self._goal.candidates * len(numbers):
            return False
        if self.slot.stores_pairs:  # Where pairs are scarce, there are few routes to be found.
            numbers, each = np.unique(packing.owner), min(each, len(packing.owner))
        searches = _SEARCHES_PER_ROUTE * min(each * len(numbers), _MOST_NEW_ROUTES)
        new: dict[int, dict[Nodes, None]] = defaultdict(dict)
        for done in range(0, searches, len(numbers) or 1):
            is_kept = rng.random(len(taken)) > rng.uniform(0.1, 0.6)
            free = (packing.free - packing.use(taken * is_kept).astype(int))[: len(self._free)]
            room = free, free[-len(self.slot.network.nodes) :]
            graph, width = self._graph.shaken(rng), 1 + int(3 * rng.random() ** 2)
            for number in rng.permutation(numbers)[: searches - done].tolist():
                route = graph.lightest(*(ends := self.flows[number].ends), *room, width=width)
                if not route and width > 1:
                    route = graph.lightest(*ends, *room)
                if route and (number, nodes := graph.nodes_of(route)) not in self._seen:
                    new[number][nodes] = None
        self._add_routes((n, nodes) for n in new for nodes in sorted(new[n], key=len)[:each])
        return bool(new)

    def _add_routes(self, routes: Iterable[tuple[int, Nodes]]) -> None:
        self._add((n, self.slot.path(nodes, self.flows[n].requests[0])) for n, nodes in routes)

    def _add(self, offers: Iterable[tuple[int, Path]], are_first: bool = False) -> None:
        """Make candidates of the paths that are new, fit, and yield something to their flows."""
        old, free, new = self._packing, self._free.data, []
        for number, path in offers:
            is_new = (number, path.nodes) not in self._seen
            self._seen.add((number, path.nodes))
            if is_new and all(free[place] >= amount for place, amount in path.claims):
                worth = self._goal.worth(self.flows[number], path) * self._usual_ratio.get(
                    number, 1
                )
                if are_first and self._goal.sampled:  # Only a sample can tell that it has none.
                    worth = worth or 1e-6 * path.rough_yield.pairs
                new += [(number, path, worth)] * (worth > 0)
        if new:
            numbers, paths, worths = zip(*new, strict=True)
            added = Candidates.of(paths, np.array(worths)[:, None] * self._gains_from_width(paths))
            both, owner = Candidates.joined([old.candidates, added]), np.append(old.owner, numbers)
            self._packing = Packing(both, owner, old.free, len(self.flows))

    def _confirm(self, taken: Integers) -> bool:
        """Replace these circuits' rough yields by samples, and say if any was much too high."""
        owner, (paths, yields, *_), was_wrong = self._packing.owner, self._packing.candidates, False
        for each in (new := set(np.flatnonzero(taken).tolist()) - self._confirmed):
            number, guess = owner.item(each), yields.item(each, 1)
            alone, pooling = self._sample(self.flows[number], paths[each], self._packing.room[each])
            if number not in self._usual_ratio:  # Its rivals' rough yields err alike.
                self._usual_ratio[number] = ratio = min(max(alone / guess, 0.5), 2)
                yields[owner == number] *= ratio
            yields[each] = alone * self._pooled([pooling])
            was_wrong |= alone < 0.85 * guess
        if new:
            self._confirmed |= new
            self.packings = {tuple(self.delivered(p).tolist()): p for p in self.packings.values()}
        return was_wrong

    def _sample(self, flow: Flow, path: Path, room: int) -> tuple[float, float]:
        """A circuit's yield at width 1, and what each of very many lanes would gain over that."""
        rough, key = self._goal.worth(flow, path), (flow.account, path.nodes)
        if rough and key in self.samples:
            ratio, pooling = self.samples[key]
            return ratio * rough, pooling
        width = int(min(self._widths[-1], room))
        alone, wide = (getattr(path.expected(each), str(self._goal.sampled)) for each in (1, width))
        alone, pooling = alone or 1e-3 * wide, 0.0  # Pooling may be what first gives it key.
        if wide > width * alone:
            pooling = (wide / width / alone - 1) / (1 - width**-0.5)
        self.samples[key] = alone / (rough or math.inf), pooling
        return alone, pooling

    def _pooled(self, pooling: Sequence[float]) -> Floats:
        """A row of yields by width for each circuit. The lanes' waits shrink as one over √width."""
        return np.asarray(np.outer(pooling, self._widths - np.sqrt(self._widths)) + self._widths)

    def _gains_from_width(self, paths: Sequence[Path]) -> Floats:
        """For each path and each width from 0 on, its yield over that at width 1.

        A reserved path delivers as many pairs as its emptiest link makes, if the swaps work.
        """
        gains = self._pooled([_USUAL_POOLING * (1 - 1 / path.hops) for path in paths])
        if self.slot.has_circuits or len(self._widths) == 2:
            return gains
        chance = self.slot.pair_chances[[link for path in paths for link in path.links]][:, None]
        starts = bounds(np.array([path.hops for path in paths]))[:-1]
        at_least = np.zeros((len(chance), len(self._widths)))  # That a link makes 0, 1, … or more.
        at_least[:, 0] = 1
        for width in range(1, len(self._widths)):
            at_least[:, 1:] += chance * (at_least[:, :-1] - at_least[:, 1:])
            gains[:, width] = np.multiply.reduceat(at_least[:, 1:] / chance, starts).sum(axis=1)
        return gains


def _detours(slot: Slot, request: Request, count: int) -> list[Path]:
    """Its cheapest path, and the cheapest ways around single links of that one.

    They serve as well as `cheapest_paths`, and spare a first run of flows from compiling those.
    """
    paths = [best] if (best := slot.cheapest_path(request)) else []
    for lane in best.lanes if best else ():
        (free := slot.residual()).tally[lane] = 0
        paths += filter(None, [free.cheapest_path(request)])
    return sorted(dict.fromkeys(paths), key=lambda path: path.cost)[:count]


def _graph_to_explore(slot: Slot) -> Graph | None:
    """Where links make pairs on their own, a route is as good as its chance. None for a tree."""
    if len(slot.network.links) < len(slot.network.nodes):
        return None
    if not (slot.stores_pairs or slot.reserves_pairs):
        return slot.residual().graph
    made = np.ones(len(slot.network.links)) if slot.stores_pairs else slot.pair_chances
    links, nodes = (-np.log(np.maximum(each, 1e-300)) for each in (made, slot.swap_chances))
    return Graph(slot.network, links + 1e-9, nodes)
