"""The search of `max_utility`, in which candidate paths grow in turns with the packings of them."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from qnexp.network.network import Floats, Integers
from qnexp.routing.graph import Graph, Nodes, remember
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import (
    Measure,
    Menu,
    link_rates,
    node_pair,
    pairs_for,
    same_network,
)
from qnexp.schedulers.packing import Choice, Packing, Utility
from qnexp.simulation.slot import Slot

_ROUNDS, _FIRST_ROUNDS = 4, 16
"""Of looking for paths and packing them: usually, and at the start of a run of lasting flows."""
_CHEAPEST = 4
"""The cheapest paths of each flow that the search starts from."""
_SEARCHES_PER_ROUTE, _MOST_NEW_ROUTES = 4, 200
_MOVES_PER_CANDIDATE, _FEWEST_MOVES, _MOST_LOOKS, _CHOICES_KEPT = 3, 40, 1_000_000, 96
_WIDEST_EXACT = 32
"""The yields of wider paths are extrapolated."""
_USUAL_POOLING = 0.25
"""What a lane of a very wide circuit gains over a lane alone, until that has been sampled."""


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
    streams: bool
    """Whether a path stands for all the pairs that it delivers to a request, and not for one."""

    def pairs_covered(self, path: Path | None) -> float:
        return max(self.measure(path), 1) if self.streams and path else 1


Lanes = tuple[Flow, Path, int]
"""A flow's path, and its copies."""


def flows_of(slot: Slot, requests: Iterable[Request]) -> list[Flow]:
    """Each flow by itself, and together the ordinary requests that can take each other's paths."""
    alike = defaultdict(list)
    for request in requests:
        needs, number = slot.needs(request), slot.flow(request)
        account = node_pair(request) if number is None else number
        kind = account, request[1:3], needs.value, needs.min_fidelity, pairs_for(slot, request)
        alike[*kind, number is None and slot.streams(request)].append(request)
    return [Flow(line, [slot.needs(r).pairs for r in line], *kind) for kind, line in alike.items()]


class Goal(NamedTuple):
    """What a search maximizes, and how."""

    worth: Callable[[Flow, Path], float]
    """What one copy of a path is expected to yield to a flow, which may be a rough figure."""
    alpha: float
    candidates: int
    """About how many each flow gets."""
    rng: np.random.Generator
    lasts: bool
    """Whether the flows will stay, so that a long first search pays."""
    sampled: str | None = None
    """The field of `Path.expected` that replaces `worth` once a circuit is chosen."""
    explores: bool = True
    """False keeps to the cheapest paths, where `worth` cannot tell whether others would do."""


class Yields:
    """What the paths of one state of the network yield at each width."""

    def __init__(self, slot: Slot, free: Integers, goal: Goal, last: "Yields | None") -> None:
        self._free, self._goal = free, goal
        self._shares_pairs = slot.reserves_pairs and not slot.stores_pairs
        widest = slot.network.channels.max() if slot.has_circuits or self._shares_pairs else 1
        self.widths = np.arange(np.clip(widest, 1, _WIDEST_EXACT) + 1.0)
        self.gains: dict[Path, Floats] = {}
        """By path, its yield at each width over that at width 1."""
        # Where the rough figure was nearly right, it follows the network's changes well enough.
        earlier = last.samples.items() if last else ()
        self.samples: dict[Hashable, tuple[float, float]] = {
            key: each for key, each in earlier if 0.3 < each[0] < 3
        }
        """By account and route, the sampled yield over the rough one, and the gain from pooling."""
        if self._shares_pairs:
            chance = slot.pair_chances[:, None]
            # By link, width and number, the chance that the link makes more pairs than that.
            self._more = np.zeros((len(chance), len(self.widths), len(self.widths)))
            for width in range(1, len(self.widths)):
                fewer = self._more[:, width - 1]
                shifted = np.hstack([np.ones_like(chance), fewer[:, :-1]])
                self._more[:, width] = fewer + chance * (shifted - fewer)

    def rough(self, flow: Flow, path: Path, is_first: bool) -> float:
        """At width 1. Only a lack of room, or a sample, can rule out a flow's first circuits."""
        if is_first and not self._room(path):  # Later routes are found where there is room.
            return 0.0
        if not (worth := self._goal.worth(flow, path)):
            worth = 1e-6 * path.rough_yield.pairs if is_first and self._goal.sampled else 0.0
        if worth and self._shares_pairs:  # It delivers as many pairs as its emptiest link makes.
            pairs = self._more.take(path.links, 0).prod(axis=0).sum(axis=1)
            self.gains[path] = pairs / pairs[1]
        elif path not in self.gains:
            self._pool(path, _USUAL_POOLING * (1 - 1 / path.hops))
        return worth

    def sampled(self, flow: Flow, path: Path) -> float:
        """A circuit's yield at width 1. It also samples what the lanes gain by pooling."""
        rough, key = self._goal.worth(flow, path), (flow.account, path.nodes)
        if rough and key in self.samples:
            ratio, pooling = self.samples[key]
            alone = ratio * rough
        else:
            width = min(len(self.widths) - 1, self._room(path))
            alone, wide = (getattr(path.expected(n), str(self._goal.sampled)) for n in (1, width))
            alone, pooling = alone or 1e-3 * wide, 0.0  # Pooling may be what first gives it key.
            if wide > width * alone:
                pooling = (wide / width / alone - 1) / (1 - width**-0.5)
            self.samples[key] = alone / (rough or math.inf), pooling
        self._pool(path, pooling)
        return alone

    def _pool(self, path: Path, pooling: float) -> None:
        """Each of very many lanes gains that much. Their waits shrink as one over √width."""
        self.gains[path] = self.widths + pooling * (self.widths - np.sqrt(self.widths))

    def _room(self, path: Path) -> int:
        return min([self._free.item(place) // amount for place, amount in path.claims])


class FlowSearch:
    """It holds for as long as the network and the flows stay the same, and goes on improving.

    Args:
        slot: The first slot that it is for.
        flows: The flows to serve.
        free: The capacity, as `Residual.counts` gives it.
        goal: What it maximizes.
        last: The search that it replaces. Lasting flows start from the routes that it used.
    """

    def __init__(
        self, slot: Slot, flows: list[Flow], free: Integers, goal: Goal, last: "FlowSearch | None"
    ) -> None:
        self.slot, self.flows, self._free, self._goal, self._age = slot, flows, free, goal, 0
        last = last if goal.lasts else None
        self._rounds = (2 if last else _FIRST_ROUNDS) if goal.lasts else _ROUNDS
        self.yields: Yields = Yields(slot, free, goal, last.yields if last else None)
        self.menus = [Menu(partial(self.yields.sampled, flow), streams=True) for flow in flows]
        self.choices: dict[tuple[float, ...], Choice] = {}
        """The latest, by what they give each flow. Fair shares keep coming back to a few."""
        self._graphs = _graphs_to_explore(slot) if goal.explores else []
        self._seen: list[set[Nodes]] = [set() for _ in flows]
        self._most_paths, empty = [], slot.residual()
        # A long search finds the next cheapest itself, and so need not compile Yen's search.
        count = 1 if goal.lasts else min(goal.candidates, _CHEAPEST)
        for number, flow in enumerate(flows):
            request = flow.requests[0]
            others = empty.cheapest_path(request), slot.cleanest_path(request)
            self._add(number, filter(None, (*slot.cheapest_paths(request, count), *others)), True)
            each = flow.pairs_covered(slot.cheapest_path(request))
            self._most_paths.append(sum(math.ceil(pairs / each) for pairs in flow.wanted))
        if last:
            for number, place in sorted(set().union(*last.choices.values())):
                self._add_routes(number, [last.menus[number].paths[place].nodes])
        self._repack()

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

    def best(self, had: Floats, weights: Floats | float = 1.0) -> tuple[list[Lanes], Floats]:
        """The paths to take for flows that have `had` that much so far, and what each flow gets.

        The `weights` multiply their values. It searches less often as time goes on. The paths that
        gain most come first, and so take their pairs first.
        """
        best = np.array([menu.most for menu in self.menus])
        had = had + 1e-3 * min(best[best > 0], default=1.0)  # Since U(0) can be minus infinity.
        unit = float(min(had[best > 0], default=had.min()))
        value = np.array([flow.value for flow in self.flows]) * weights
        utility = Utility(value, np.maximum(had, unit), self._goal.alpha, unit)
        age, self._age, fruitless = self._age, self._age + 1, 0
        rounds = int(math.isqrt(age) ** 2 == age) if age else self._rounds
        choice = self._anneal(utility, thorough=bool(rounds))
        for _ in range(rounds):
            fruitless += not self._explore(choice)
            if fruitless > rounds // 5:
                break
            choice = self._anneal(utility)
        while self._goal.sampled and self._confirm(choice):
            choice = self._anneal(utility)
        weight = np.log(value + 1e-300) - utility.alpha * np.log(utility.had)
        gain = {(n, k): weight[n] + math.log(self.menus[n].yields[k]) for n, k in choice}
        order = sorted(choice, key=gain.__getitem__, reverse=True)
        lanes = [(self.flows[n], self.menus[n].paths[k], choice[n, k]) for n, k in order]
        return lanes, np.array(self._packing.delivered(choice))

    def reservation(self, lanes: Iterable[Lanes]) -> dict[int, int]:
        """These paths' channels by link, and then all that is left, to route around their gaps.

        Links take turns for the memories that are left, first those that many candidates use.
        """
        links = len(self.slot.network.links)
        spare = self._left((path, copies) for _, path, copies in lanes).tolist()
        use, ends = np.zeros(links), (self.slot.network.links + links).tolist()
        for menu in self.menus:
            crossed = [link for path in menu.paths for link in path.links]
            np.add.at(use, crossed, menu.yields.repeat(menu.hops))
        order = np.lexsort((-self.slot.pair_chances, -use))
        for turns in (order[use[order] > 0].tolist(), order.tolist()):
            for link in turns:
                if more := math.ceil(min(spare[place] for place in (link, *ends[link])) / 8):
                    for place in (link, *ends[link]):
                        spare[place] -= more
                    turns.append(link)
        return {link: n for link, n in enumerate((self._free - spare)[:links].tolist()) if n}

    def _anneal(self, utility: Utility, thorough: bool = True) -> Choice:
        """Search from the best choice that is known, and return the best that is known then."""
        count, known = sum(len(menu.paths) for menu in self.menus), self.choices
        moves = max(_MOVES_PER_CANDIDATE * count * thorough, _FEWEST_MOVES)
        moves = min(moves, _MOST_LOOKS // (count + 1))
        # The flows' needs shift, so a new greedy packing may beat all that are known.
        greedy = self._packing.anneal(utility, {}, 0, self._goal.rng)
        known[self._packing.delivered(greedy)] = greedy
        start = utility.best_of(list(known))
        found = self._packing.anneal(utility, known[start], moves, self._goal.rng)
        known[got := self._packing.delivered(found)] = found
        best = utility.best_of([got, start])
        return remember(known, best, known.pop(best), _CHOICES_KEPT)

    def _confirm(self, choice: Choice) -> bool:
        """Replace these circuits' rough yields by samples, and say if any was much too high."""
        before = [len(menu.guessed) for menu in self.menus]
        wrong = [self.menus[number].confirm(place) for number, place in choice]
        if before != [len(menu.guessed) for menu in self.menus]:
            self._repack()
            known, self.choices = self.choices.values(), {}
            for each in known:
                useful = {(n, k): each[n, k] for n, k in each if self.menus[n].yields[k]}
                self.choices[self._packing.delivered(useful)] = useful
        return any(wrong)

    def _explore(self, choice: Choice) -> bool:
        """Add routes that fit where some of these paths are dropped, and say if there were any."""
        numbers, rng = self._wanting(choice), self._goal.rng
        each, seen = math.ceil(self._goal.candidates / (_ROUNDS + 1)), sum(map(len, self._seen))
        if not self._graphs or seen > 2 * _ROUNDS * self._goal.candidates * len(self.flows):
            return False
        if self.slot.stores_pairs:  # Where pairs are scarce, there are few routes to be found.
            numbers = [number for number in numbers if self.menus[number].paths]
            each = min(each, sum(len(menu.paths) for menu in self.menus))
        searches = _SEARCHES_PER_ROUTE * min(each * len(numbers), _MOST_NEW_ROUTES)
        taken = [(self.menus[n].paths[k], copies) for (n, k), copies in choice.items()]
        new: dict[int, dict[Nodes, None]] = defaultdict(dict)
        for done in range(0, searches, len(numbers) or 1):
            free = self._left(compress(taken, rng.random(len(taken)) > rng.uniform(0.1, 0.6)))
            graph = self._graphs[done // len(numbers) % len(self._graphs)].shaken(rng)
            wide = free // (1 + int(3 * rng.random() ** 2))
            rooms = [(room, room[-len(self.slot.network.nodes) :]) for room in (wide, free)]
            rng.shuffle(numbers)
            for number in numbers[: searches - done]:
                ends = self.flows[number].ends
                route = graph.lightest(*ends, *rooms[0]) or graph.lightest(*ends, *rooms[1])
                if route and (nodes := graph.nodes_of(route)) not in self._seen[number]:
                    new[number][nodes] = None
        for number, routes in new.items():
            self._add_routes(number, sorted(routes, key=len)[:each])
        if new:
            self._repack()
        return bool(new)

    def _wanting(self, choice: Choice) -> list[int]:
        """The flows that get less than their best candidate could give them."""
        got, flows = self._packing.delivered(choice), range(len(self.flows))
        return [n for n in flows if not 0 < self.menus[n].most * self._most_paths[n] <= got[n]]

    def _left(self, taken: Iterable[tuple[Path, int]]) -> Integers:
        left = self._free.copy().data
        for path, copies in taken:
            for place, amount in path.claims:
                left[place] -= copies * amount
        return np.asarray(left)

    def _add_routes(self, number: int, routes: Iterable[Nodes]) -> None:
        self._add(number, (self.slot.path(n, self.flows[number].requests[0]) for n in routes))

    def _add(self, number: int, paths: Iterable[Path], are_first: bool = False) -> None:
        new = {path.nodes: path for path in paths if path.nodes not in self._seen[number]}
        self._seen[number].update(new)
        rough = {p: self.yields.rough(self.flows[number], p, are_first) for p in new.values()}
        self.menus[number].add(rough, are_guesses=bool(self._goal.sampled))

    def _repack(self) -> None:
        gains = [self.yields.gains[path] for menu in self.menus for path in menu.paths]
        alone = np.concatenate([menu.yields for menu in self.menus])
        rows = alone[:, None] * np.reshape(gains, (-1, len(self.yields.widths)))
        self._packing = Packing(self.menus, rows, self._free, self._most_paths)


def _graphs_to_explore(slot: Slot) -> list[Graph]:
    """Those in which good routes are light. A tree has no other routes to find."""
    network, router = slot.network, slot.residual().router
    if len(network.links) < len(network.nodes):
        return []
    if slot.stores_pairs or slot.reserves_pairs:  # A route is as good as its chance.
        made = np.ones(len(network.links)) if slot.stores_pairs else slot.pair_chances
        links, nodes = (-np.log(np.maximum(each, 1e-300)) for each in (made, slot.swap_chances))
        return [Graph(network, links + 1e-9, nodes)]
    # A circuit's cost is mostly its noise, so the fastest route can be far from the cheapest.
    if rates := link_rates(router.context):
        return [router.graph, Graph(network, 1 / np.array(rates))]
    return [router.graph]
