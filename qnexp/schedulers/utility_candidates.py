"""The candidate paths of `max_utility`, which grow in turns with the packings made of them."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from qnexp.network.network import Floats, Integers
from qnexp.routing.graph import Graph
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import Measure, bounds, pairs_for, same_network, streamed_pairs
from qnexp.schedulers.utility_search import Packing, Utility, anneal, delivered
from qnexp.simulation.slot import Slot

_ROUNDS, _FIRST_ROUNDS = 4, 16
"""Of looking for paths and packing them: usually, and at the start of a run of lasting flows."""
_CHEAPEST = 4
"""The cheapest paths of each flow that the search starts from."""
_SEARCHES_PER_ROUTE, _MOST_NEW_ROUTES = 4, 200
_MOVES_PER_CANDIDATE, _FEWEST_MOVES, _MOST_LOOKS = 3, 40, 1_000_000
_PACKINGS_KEPT = 64
_WIDEST_EXACT = 32
"""The yields of wider paths are extrapolated."""
_USUAL_POOLING = 0.25
"""What a lane of a very wide circuit gains over a lane alone, until that has been sampled."""

Nodes = tuple[int, ...]


class Flow(NamedTuple):
    """A flow's one request, or ordinary requests that can take each other's paths, oldest first."""

    requests: Sequence[Request]
    account: Hashable
    """A flow's number, or the two nodes of ordinary requests."""
    value: float
    wanted: tuple[int, ...]
    """The pairs that each request still wants."""
    min_fidelity: float | None
    measure: Measure
    is_endless: bool

    @classmethod
    def of(cls, slot: Slot, requests: Sequence[Request], account: Hashable) -> "Flow":
        needs, wanted = slot.needs(requests[0]), tuple(slot.needs(each).pairs for each in requests)
        measure, is_endless = pairs_for(slot, requests[0]), slot.flow(requests[0]) is not None
        return cls(requests, account, needs.value, wanted, needs.min_fidelity, measure, is_endless)

    def is_like(self, other: "Flow") -> bool:
        return self[1:] == other[1:] and self.requests[0][1:3] == other.requests[0][1:3]

    def pairs_covered(self, path: Path) -> float:
        """How many of the pairs that a request wants one path stands for."""
        return max(self.measure(path), 1) if self.measure is streamed_pairs else 1


Worth = Callable[[Flow, Path], float]
"""What one copy of a path is expected to yield to a flow."""


class Candidates:
    """They hold for as long as the network and the flows stay the same, and go on improving.

    Args:
        slot: The first slot that they are for.
        flows: The flows to serve.
        free: The capacity, as `Residual.counts` gives it.
        worth: What a path yields, which may be a rough figure.
        count: About how many candidates each flow gets.
        rng: For the searches.
        sampled: The field of `Path.expected` that replaces `worth` once a circuit is chosen.
    """

    def __init__(
        self,
        slot: Slot,
        flows: list[Flow],
        free: Integers,
        worth: Worth,
        count: int,
        rng: np.random.Generator,
        sampled: str | None = None,
    ) -> None:
        self.slot, self.flows, self._worth, self._rng = slot, flows, worth, rng
        self._count, self._rounds, self._age, self._sampled = count, _ROUNDS, 0, sampled
        self._first_flow = len(free)
        self._paths: list[Path] = []
        self._seen: set[tuple[int, Nodes]] = set()
        self._confirmed: set[int] = set()
        self.samples: dict[tuple[Hashable, Nodes], tuple[float, float]] = {}
        """By account and route, its sampled yield over its rough one, and its gain from pooling."""
        self._usual_ratio: dict[int, float] = {}
        """By flow, that ratio for its routes that have not been sampled."""
        self._widest = 1
        if slot.has_circuits or (slot.reserves_pairs and not slot.stores_pairs):
            self._widest = int(np.clip(slot.network.channels.max(), 1, _WIDEST_EXACT))
        none = np.zeros(0, np.int64)
        self._packing = Packing(
            flow=none,
            yields=np.zeros((0, self._widest + 1)),
            first_claim=bounds(none),
            claims=none.reshape(0, 2),
            # The paths that a flow's requests can use limit it like one more link.
            free=np.concatenate([free, [self._most_paths(flow) for flow in flows]]),
        )
        self.packings = none.reshape(0, 0)
        """The latest that were chosen, newest first. Fair shares keep coming back to a few."""
        empty = slot.residual()
        self._graph: Graph | None = None
        if len(slot.network.links) >= len(slot.network.nodes):  # Else there is but one route.
            self._graph = _by_chances(slot) or empty.graph
        for_each = (
            (number, path)
            for number, (request, *_) in enumerate(flow.requests for flow in flows)
            for path in (
                *slot.cheapest_paths(request, min(count, _CHEAPEST)),
                empty.cheapest_path(request),
                slot.cleanest_path(request),
            )
        )
        self._add(((number, path) for number, path in for_each if path), are_first=True)

    def keep_to_the_cheapest(self) -> None:
        """Look for no other routes, where `worth` cannot tell whether they would do."""
        self._graph, self._rounds = None, 1

    def follow(self, last: "Candidates | None") -> None:
        """For lasting flows: start from the routes that were last used, or else search longer."""
        if last is None:
            self._rounds = _FIRST_ROUNDS
            return
        numbers = {flow.account: number for number, flow in enumerate(self.flows)}
        used = last.chosen(last.packings.max(axis=0, initial=0))
        self._add_routes((numbers[f.account], p.nodes) for f, p, *_ in used if f.account in numbers)
        # Where the rough figure was nearly right, it follows the network's changes well enough.
        self.samples = {key: each for key, each in last.samples.items() if 0.3 < each[0] < 3}
        self._rounds = 2

    def go_on(self, slot: Slot, flows: list[Flow], free: Integers) -> bool:
        """Move on to this slot if it has the same network and flows, and say whether it has."""
        same = (
            slot.index > self.slot.index
            and len(flows) == len(self.flows)
            and all(map(Flow.is_like, flows, self.flows))
            and same_network(slot.network, self.slot.network)
            and np.array_equal(free, self._packing.free[: len(free)])
        )
        if same:
            self.slot, self.flows = slot, flows
        return same

    def best(self, utility: Utility) -> Integers:
        """The copies of each candidate to take. It searches less often as time goes on."""
        age, self._age = self._age, self._age + 1
        rounds = int(math.isqrt(age) ** 2 == age) if age else self._rounds
        taken = self._anneal(utility, thorough=bool(rounds))
        fruitless = 0
        for _ in range(rounds):
            known = len(self._seen)
            self._explore(taken)
            if (fruitless := fruitless + (len(self._seen) == known)) > rounds // 5:
                break
            taken = self._anneal(utility, thorough=True)
        while self._confirm(taken):
            taken = self._anneal(utility, thorough=True)
        return taken

    def best_yields(self) -> Floats:
        """Of each flow's best candidate, taken once."""
        best = np.zeros(len(self.flows))
        np.maximum.at(best, self._packing.flow, self._packing.yields[:, 1])
        return best

    def best_paths(self) -> list[Path]:
        """The best candidate of each flow that has any."""
        alone = self._packing.yields[:, 1]
        is_best = (alone == self.best_yields()[self._packing.flow]) & (alone > 0)
        return [self._paths[each] for each in np.flatnonzero(is_best)]

    def without_paths(self) -> list[Flow]:
        return [self.flows[number] for number in np.flatnonzero(self.best_yields() == 0)]

    def delivered(self, taken: Integers) -> Floats:
        """What each flow is expected to get."""
        return np.array(delivered(self._packing, taken, len(self.flows)))

    def chosen(self, taken: Integers) -> Iterator[tuple[Flow, Path, int, float]]:
        """The paths that are taken, each with its flow, its copies and the yield of one."""
        flow, yields = self._packing.flow, self._packing.yields
        for each in np.flatnonzero(taken).tolist():
            yield self.flows[flow[each]], self._paths[each], taken.item(each), yields.item(each, 1)

    def allocation(self, taken: Integers, utility: Utility) -> dict[Request, list[Path]]:
        """The paths that gain most come first, and so take their pairs first."""
        flow, held = self._packing.flow, np.flatnonzero(taken)
        weight = np.log(utility.value + 1e-300) - utility.alpha * np.log(utility.had)
        gain = weight[flow[held]] + np.log(self._packing.yields[held, 1])
        allocation: dict[Request, list[Path]] = defaultdict(list)
        turns: dict[int, Iterator[tuple[Request, float]]] = {}
        owed: dict[int, tuple[Request, float]] = {}
        for each in held[np.argsort(-gain, kind="stable")].tolist():
            number, path, copies = flow.item(each), self._paths[each], taken.item(each)
            own = self.flows[number]
            if own.is_endless:
                allocation[own.requests[0]] += [path] * copies
                continue
            line = turns.setdefault(number, zip(own.requests, own.wanted, strict=True))
            for _ in range(copies):
                if turn := owed.pop(number, None) or next(line, None):
                    request, pairs = turn
                    allocation[request].append(path)
                    if (pairs := pairs - own.pairs_covered(path)) > 0:
                        owed[number] = request, pairs
        return dict(allocation)

    def reservation(self, taken: Integers) -> dict[int, int]:
        """The paths' channels by link, and then all that is left, to route around their gaps.

        Links take turns for the memories that are left, first those that many candidates use.
        """
        network, packing = self.slot.network, self._packing
        links, left = len(network.links), packing.free - self._use(taken).astype(np.int64)
        reserved, spare = (packing.free - left)[:links].tolist(), left.tolist()
        use = self._use(packing.yields[:, 1])[:links]
        order = np.lexsort((-self.slot.pair_chances, -use))
        ends = (network.links + links).tolist()
        for turns in (order[use[order] > 0].tolist(), order.tolist()):
            while turns := [
                k for k in turns if spare[k] and spare[ends[k][0]] and spare[ends[k][1]]
            ]:
                for link in turns:
                    room = min(spare[link], *(spare[node] for node in ends[link]))
                    more = -(-room // 8)
                    reserved[link] += more
                    for place in (link, *ends[link]):
                        spare[place] -= more
        return {link: channels for link, channels in enumerate(reserved) if channels}

    def _most_paths(self, flow: Flow) -> int:
        path = None if flow.is_endless else self.slot.cheapest_path(flow.requests[0])
        each = flow.pairs_covered(path) if path else 1
        return sum(math.ceil(pairs / each) for pairs in flow.wanted)

    def _anneal(self, utility: Utility, thorough: bool) -> Integers:
        count, kept = len(self._paths), self.packings
        moves = max(_MOVES_PER_CANDIDATE * count * thorough, _FEWEST_MOVES)
        moves = min(moves, _MOST_LOOKS // (count + 1))
        taken = anneal(self._packing, utility, kept, moves, self._rng)
        others = kept[(kept != taken).any(axis=1)][: _PACKINGS_KEPT - 1]
        self.packings = np.vstack([taken, others])
        return taken

    def _explore(self, taken: Integers) -> None:
        """Add routes that fit where some of these paths are dropped, at costs shaken at random."""
        numbers, packing, rng = np.arange(len(self.flows)), self._packing, self._rng
        if self._graph is None or len(self._seen) > 2 * _ROUNDS * self._count * len(numbers):
            return
        each = -(-self._count // (_ROUNDS + 1))
        if self.slot.stores_pairs:  # Where pairs are scarce, there are few routes to be found.
            numbers, each = np.unique(packing.flow), min(each, len(packing.flow))
        if not (flows := len(numbers)):
            return
        searches = _SEARCHES_PER_ROUTE * min(each * flows, _MOST_NEW_ROUTES)
        first_node = self._first_flow - len(self.slot.network.nodes)
        new: dict[int, dict[Nodes, None]] = defaultdict(dict)
        for done in range(0, searches, flows):
            is_kept = rng.random(len(taken)) > rng.uniform(0.1, 0.6)
            free = packing.free - self._use(taken * is_kept).astype(np.int64)
            room = free[:first_node], free[first_node : self._first_flow]
            graph, width = self._graph.shaken(rng), 1 + int(3 * rng.random() ** 2)
            for number in rng.permutation(numbers)[: searches - done].tolist():
                _, source, destination, _, _ = self.flows[number].requests[0]
                route = graph.lightest(source, destination, *room, width=width)
                if not route and width > 1:
                    route = graph.lightest(source, destination, *room)
                if route and (number, nodes := graph.nodes_of(route)) not in self._seen:
                    new[number][nodes] = None
        self._add_routes((n, nodes) for n in new for nodes in sorted(new[n], key=len)[:each])

    def _use(self, copies: Integers | Floats) -> Integers | Floats:
        """By resource, what these copies of each candidate take."""
        packing, (resources, amounts) = self._packing, self._packing.claims.T
        weights = amounts * copies.repeat(np.diff(packing.first_claim))
        return np.bincount(resources, weights, len(packing.free))

    def _add_routes(self, routes: Iterable[tuple[int, Nodes]]) -> None:
        path, flows = self.slot.path, self.flows
        self._add((number, path(nodes, flows[number].requests[0])) for number, nodes in routes)

    def _add(self, offers: Iterable[tuple[int, Path]], are_first: bool = False) -> None:
        """Make candidates of the paths that are new, fit, and yield something to their flows."""
        old, free = self._packing, self._packing.free.data
        new: list[tuple[int, Path, float, tuple[tuple[int, int], ...]]] = []
        for number, path in offers:
            if (number, path.nodes) in self._seen:
                continue
            self._seen.add((number, path.nodes))
            if any(free[place] < amount for place, amount in path.claims):
                continue
            worth = self._worth(self.flows[number], path) * self._usual_ratio.get(number, 1)
            if (
                are_first and self._sampled and not worth
            ):  # Only a sample can tell that it has none.
                worth = 1e-6 * path.rough_yield.pairs
            if worth > 0:
                new.append((number, path, worth, (*path.claims, (self._first_flow + number, 1))))
        if not new:
            return
        numbers, paths, worths, claims = zip(*new, strict=True)
        flat = np.fromiter(chain.from_iterable(chain.from_iterable(claims)), np.int64)
        yields = np.array(worths)[:, None] * self._gains_from_width(paths)
        self._paths += paths
        self.packings = np.pad(self.packings, [(0, 0), (0, len(new))])
        self._packing = old._replace(
            flow=np.concatenate([old.flow, numbers]),
            yields=np.concatenate([old.yields, yields]),
            first_claim=np.concatenate(
                [old.first_claim, len(old.claims) + np.cumsum([len(each) for each in claims])]
            ),
            claims=np.concatenate([old.claims, flat.reshape(-1, 2)]),
        )

    def _confirm(self, taken: Integers) -> bool:
        """Replace these circuits' rough yields by samples, and say if any was much too high."""
        flow_of, yields, was_wrong = self._packing.flow, self._packing.yields, False
        for each in set(np.flatnonzero(taken).tolist() if self._sampled else ()) - self._confirmed:
            number, guess = flow_of.item(each), yields.item(each, 1)
            alone, pooling = self._sample(self.flows[number], self._paths[each])
            if number not in self._usual_ratio:  # Its rivals' rough yields err alike.
                self._usual_ratio[number] = ratio = min(max(alone / guess, 0.5), 2)
                yields[flow_of == number] *= ratio
            yields[each] = alone * self._pooled(np.array([pooling]))[0]
            self.packings[:, each] *= alone > 0
            self._confirmed.add(each)
            was_wrong |= alone < 0.85 * guess
        return was_wrong

    def _sample(self, flow: Flow, path: Path) -> tuple[float, float]:
        """A circuit's yield at width 1, and what each of very many lanes would gain over that."""
        rough, key = self._worth(flow, path), (flow.account, path.nodes)
        if rough and key in self.samples:
            ratio, pooling = self.samples[key]
            return ratio * rough, pooling
        width = min(self._widest, *(self._packing.free.item(at) // n for at, n in path.claims))
        alone, wide = (getattr(path.expected(each), str(self._sampled)) for each in (1, width))
        alone, pooling = alone or 1e-3 * wide, 0.0  # Pooling may be what first gives it key.
        if wide > width * alone:
            pooling = (wide / width / alone - 1) / (1 - width**-0.5)
        self.samples[key] = alone / (rough or math.inf), pooling
        return alone, pooling

    def _pooled(self, pooling: Floats) -> Floats:
        """A row of yields by width for each circuit. The lanes' waits shrink as one over √width."""
        widths = np.arange(self._widest + 1.0)
        return np.outer(pooling, widths - np.sqrt(widths)) + widths

    def _gains_from_width(self, paths: Sequence[Path]) -> Floats:
        """For each path and each width from 0 on, its yield over that at width 1.

        A reserved path delivers as many pairs as its emptiest link makes, if the swaps work.
        """
        if self.slot.has_circuits:
            return self._pooled(_USUAL_POOLING * np.array([1 - 1 / path.hops for path in paths]))
        widest = self._widest
        gains = np.tile(np.arange(widest + 1.0), (len(paths), 1))
        if widest == 1:
            return gains
        chance = self.slot.pair_chances[[link for path in paths for link in path.links]][:, None]
        starts = bounds(np.array([path.hops for path in paths]))[:-1]
        at_least = np.zeros((len(chance), widest + 1))  # That a link makes 0, 1, 2, … or more.
        at_least[:, 0] = 1
        for width in range(1, widest + 1):
            at_least[:, 1:] += chance * (at_least[:, :-1] - at_least[:, 1:])
            gains[:, width] = np.multiply.reduceat(at_least[:, 1:] / chance, starts).sum(axis=1)
        return gains


def _by_chances(slot: Slot) -> Graph | None:
    """Where links make pairs on their own, a route is as good as its chance."""
    if not (slot.stores_pairs or slot.reserves_pairs):
        return None
    made = np.ones(len(slot.network.links)) if slot.stores_pairs else slot.pair_chances
    links, nodes = (-np.log(np.maximum(each, 1e-300)) for each in (made, slot.swap_chances))
    return Graph(slot.network, links + 1e-9, nodes)
