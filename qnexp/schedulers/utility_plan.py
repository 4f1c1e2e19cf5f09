"""The candidate paths of `max_utility`, which grow in turns with the packings made of them."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from qnexp.network.network import Floats, Integers
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import Guesses, bounds, is_flow, same_network
from qnexp.schedulers.utility_search import Graph, Packing, Utility, anneal, delivered, other_routes
from qnexp.simulation.slot import Slot

_ROUNDS, _FIRST_ROUNDS = 4, 16
"""Of looking for paths and packing them: in a new plan, and in the first one for lasting flows."""
_CHEAPEST = 4
"""The cheapest paths of each flow that a plan starts from."""
_SEARCHES_PER_ROUTE, _MOST_NEW_ROUTES = 4, 200
_MOVES_PER_CANDIDATE, _FEWEST_MOVES, _MOST_LOOKS = 3, 40, 1_000_000
_PACKINGS_KEPT = 64
_WIDEST_EXACT = 32
"""The yields of wider paths are extrapolated."""


class Flow(NamedTuple):
    """A flow's one request, or ordinary requests that can take each other's paths, oldest first."""

    requests: Sequence[Request]
    account: Hashable
    value: float
    wanted: tuple[int, ...]
    """The pairs that each request still wants."""
    min_fidelity: float | None
    streams: bool
    is_endless: bool

    @classmethod
    def of(cls, slot: Slot, requests: Sequence[Request], account: Hashable) -> "Flow":
        needs, wanted = slot.needs(requests[0]), tuple(slot.needs(each).pairs for each in requests)
        streams = slot.streams(requests[0])
        return cls(
            requests, account, needs.value, wanted, needs.min_fidelity, streams, is_flow(needs)
        )

    def is_like(self, other: "Flow") -> bool:
        return self[1:] == other[1:] and self.requests[0][1:3] == other.requests[0][1:3]


Worth = Callable[[Slot, Flow, Path], float]
"""What one copy of a path is expected to yield to a flow."""


class Plan:
    """It holds for as long as the network and the flows stay the same, and goes on improving."""

    def __init__(
        self,
        slot: Slot,
        flows: list[Flow],
        free: Integers,
        worth: Worth,
        candidates: int,
        rng: np.random.Generator,
        guessing: bool,
    ) -> None:
        """`free` counts as `Residual.counts` does, and `candidates` is for each flow.

        If it is `guessing`, a candidate's `worth` is worked out only once it is chosen.
        """
        self.slot, self.flows, self._worth, self._rng = slot, flows, worth, rng
        self._candidates, self._rounds, self._age = candidates, _ROUNDS, 0
        self._first_flow = len(free)
        self._paths: list[Path] = []
        self._seen: set[tuple[int, tuple[int, ...]]] = set()
        self._guesses = Guesses() if guessing else None
        self._guessed: dict[int, set[int]] = defaultdict(set)
        """By flow, the candidates whose yields are guesses."""
        self._corrections: dict[int, float] = {}
        self._widest = 1
        if slot.reserves_pairs and not slot.stores_pairs:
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
        self._packings = none.reshape(0, 0)
        """The latest that were chosen, newest first. Fair shares keep coming back to a few."""
        self._graph: Graph | None = _graph(slot)
        empty = slot.residual()
        for_each = (
            (number, path)
            for number, (request, *_) in enumerate(flow.requests for flow in flows)
            for path in (
                *slot.cheapest_paths(request, min(candidates, _CHEAPEST)),
                empty.cheapest_path(request),
                slot.cleanest_path(request),
            )
        )
        self._add((number, path) for number, path in for_each if path)

    def keep_to_the_cheapest(self) -> None:
        """Look for no other routes, where `worth` cannot tell whether they would do."""
        self._graph, self._rounds = None, 1

    def follow(self, last: "Plan | None") -> None:
        """For lasting flows: start from the routes of the plan before, or else search longer."""
        if last is None:
            self._rounds = _FIRST_ROUNDS
            return
        numbers = {flow.account: number for number, flow in enumerate(self.flows)}
        used = np.flatnonzero(last._packings.any(axis=0)).tolist()
        accounts = [last.flows[last._packing.flow[each]].account for each in used]
        self._add_routes(
            (numbers[account], last._paths[each].nodes)
            for each, account in zip(used, accounts, strict=True)
            if account in numbers
        )
        self._rounds = 2

    def goes_on(self, slot: Slot, flows: list[Flow]) -> bool:
        """Move on to this slot if it has the same network and flows, and say whether it has."""
        same = (
            slot.index > self.slot.index
            and len(flows) == len(self.flows)
            and all(map(Flow.is_like, flows, self.flows))
            and same_network(slot.network, self.slot.network)
        )
        if same:
            self.slot, self.flows = slot, flows
        return same

    def best(self, utility: Utility) -> Integers:
        """The copies of each candidate to take. It searches less often as the plan gets older."""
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

    def without_paths(self) -> list[Flow]:
        return [self.flows[number] for number in np.flatnonzero(self.best_yields() == 0)]

    def delivered(self, taken: Integers) -> Floats:
        """What each flow is expected to get."""
        return delivered(self._packing, taken, len(self.flows))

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
                    if (pairs := pairs - _pairs_covered(own, path)) > 0:
                        owed[number] = request, pairs
        return dict(allocation)

    def reservation(self, taken: Integers) -> dict[int, int]:
        """The paths' channels by link, and then all that is left, to route around their gaps.

        Links take turns for the memories that are left, first those that many candidates use.
        """
        network, packing = self.slot.network, self._packing
        links, (resources, amounts) = len(network.links), packing.claims.T
        sizes = np.diff(packing.first_claim)
        used = np.bincount(resources, amounts * taken.repeat(sizes), len(packing.free))
        left = packing.free - used.astype(np.int64)
        reserved, spare = (packing.free - left)[:links].tolist(), left.tolist()
        use = np.bincount(resources, packing.yields[:, 1].repeat(sizes), len(packing.free))[:links]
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
        path = self.slot.cheapest_path(flow.requests[0])
        each = _pairs_covered(flow, path) if path and not flow.is_endless else 1
        return sum(math.ceil(pairs / each) for pairs in flow.wanted)

    def _anneal(self, utility: Utility, thorough: bool) -> Integers:
        count, kept = len(self._paths), self._packings
        moves = max(_MOVES_PER_CANDIDATE * count * thorough, _FEWEST_MOVES)
        moves = min(moves, _MOST_LOOKS // (count + 1))
        taken = anneal(self._packing, utility, kept, moves, self._rng)
        others = kept[(kept != taken).any(axis=1)][: _PACKINGS_KEPT - 1]
        self._packings = np.vstack([taken, others])
        return taken

    def _explore(self, taken: Integers) -> None:
        """Add each flow's cheapest new routes, of those that fit into gaps of this packing."""
        flows = len(self.flows)
        if self._graph is None or len(self._seen) > 2 * _ROUNDS * self._candidates * flows:
            return
        each = -(-self._candidates // (_ROUNDS + 1))
        searches = _SEARCHES_PER_ROUTE * min(each * flows, _MOST_NEW_ROUTES)
        ends = np.array([flow.requests[0][1:3] for flow in self.flows])
        found = other_routes(self._graph, ends, self._packing, taken, searches, self._rng)
        new: dict[int, dict[tuple[int, ...], None]] = defaultdict(dict)
        at = 0
        while at < len(found):
            number, start, at = found[at], at + 2, at + 2 + found[at + 1]
            if (number, nodes := tuple(found[start:at][::-1])) not in self._seen:
                new[number][nodes] = None
        self._add_routes((n, nodes) for n in new for nodes in sorted(new[n], key=len)[:each])

    def _add_routes(self, routes: Iterable[tuple[int, tuple[int, ...]]]) -> None:
        path, flows = self.slot.path, self.flows
        self._add((number, path(nodes, flows[number].requests[0])) for number, nodes in routes)

    def _add(self, offers: Iterable[tuple[int, Path]]) -> None:
        """Make candidates of the paths that are new, fit, and yield something to their flows."""
        old, free = self._packing, self._packing.free.data
        new: list[tuple[int, Path, float, tuple[tuple[int, int], ...]]] = []
        for number, path in offers:
            if (number, path.nodes) in self._seen:
                continue
            self._seen.add((number, path.nodes))
            fits = all(free[place] >= amount for place, amount in path.claims)
            if fits and (worth := self._first_worth(number, path)) > 0:
                if self._guesses:
                    self._guessed[number].add(len(self._paths) + len(new))
                new.append((number, path, worth, (*path.claims, (self._first_flow + number, 1))))
        if not new:
            return
        numbers, paths, worths, claims = zip(*new, strict=True)
        flat = np.fromiter(chain.from_iterable(chain.from_iterable(claims)), np.int64)
        yields = np.array(worths)[:, None] * self._gains_from_width(paths)
        self._paths += paths
        self._packings = np.pad(self._packings, [(0, 0), (0, len(new))])
        self._packing = old._replace(
            flow=np.concatenate([old.flow, numbers]),
            yields=np.concatenate([old.yields, yields]),
            first_claim=np.concatenate(
                [old.first_claim, len(old.claims) + np.cumsum([len(each) for each in claims])]
            ),
            claims=np.concatenate([old.claims, flat.reshape(-1, 2)]),
        )

    def _first_worth(self, number: int, path: Path) -> float:
        flow = self.flows[number]
        if self._guesses is None:
            return self._worth(self.slot, flow, path)
        guess = min(self._guesses.of(self.slot, path, flow.streams), max(flow.wanted))
        return guess * self._corrections.get(number, 1.0)

    def _confirm(self, taken: Integers) -> bool:
        """Replace the guesses at these paths by the truth, and say if any was much too high."""
        yields, surprised = self._packing.yields, False
        for each in np.flatnonzero(taken).tolist() if self._guesses else ():
            if each in (rivals := self._guessed[number := self._packing.flow.item(each)]):
                rivals.remove(each)
                guess = yields.item(each, 1)
                truth = self._worth(self.slot, flow := self.flows[number], self._paths[each])
                if flow.streams:
                    factor = Guesses.correction(guess, truth, number not in self._corrections)
                    self._corrections[number] = self._corrections.get(number, 1.0) * factor
                    yields[list(rivals)] *= factor
                yields[each] *= truth / guess
                if not truth:
                    self._packings[:, each] = 0
                surprised |= Guesses.surprised(guess, truth, flow.streams)
        return surprised

    def _gains_from_width(self, paths: Sequence[Path]) -> Floats:
        """For each path and each width from 0 on, its yield over that at width 1.

        A reserved path delivers as many pairs as its emptiest link makes, if the swaps work.
        """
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


def _pairs_covered(flow: Flow, path: Path) -> float:
    """How many of the pairs that a request wants one path stands for."""
    return max(path.expected_pairs, 1) if flow.streams else 1


def _graph(slot: Slot) -> Graph:
    network = slot.network
    if slot.stores_pairs or slot.reserves_pairs:
        made = np.ones(len(network.links)) if slot.stores_pairs else slot.pair_chances
        link_cost, node_cost = (
            -np.log(np.maximum(each, 1e-300)) for each in (made, slot.swap_chances)
        )
    else:
        link_cost, node_cost = (np.array(each, float) for each in slot.routing_costs)
    tails, heads = network.links.ravel(), network.links[:, ::-1].ravel()
    directed = np.argsort(tails, kind="stable")
    lanes = directed if network.duplex else directed // 2
    return Graph(
        first_arc=np.searchsorted(tails[directed], np.arange(len(network.nodes) + 1)),
        arcs=np.column_stack([heads[directed], directed // 2, lanes]),
        link_cost=link_cost,
        node_cost=node_cost,
        first_node=len(network.links) * (2 if network.duplex else 1),
    )
