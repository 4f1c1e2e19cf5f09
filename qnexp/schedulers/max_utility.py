"""Scheduling for rates: from the most pairs in all to fair shares among the flows."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np
from pydantic import PrivateAttr

from qnexp.network.network import Floats, Integers
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import (
    CandidateCount,
    doomed_paths,
    fitting,
    same_network,
    still_possible,
)
from qnexp.schedulers.circuits import PAIRS_PER_TURN, keep_circuits
from qnexp.schedulers.utility_search import Flow, FlowSearch, Goal, Lanes, flows_of
from qnexp.settings import NonNegative, Settings
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Slot

_MOST_ALPHA = 100.0
"""Beyond this, the flows' weights would leave the range of floats."""
_SHORTEST_FRAME = 32
"""In slots. Under drift, the rest of a frame is also planned again this often."""
_STEPS = 128
"""A longer frame is shared out in this many equal parts."""
_OVERDUE = 3
"""Times the mean time that a path takes to gather its stored pairs."""


class _Turn(NamedTuple):
    """Slots that have the same circuits."""

    end_slot: int
    """The first slot after it."""
    circuits: list[Lanes]
    yields: dict[Hashable, float]
    """What each flow is expected to get in one of its slots."""


@dataclass
class _State:
    """What the scheduler knows of its run."""

    slots: int = 0
    lasting: bool = False
    """Whether every slot has the same flows."""
    stored: bool = False
    saves: bool = False
    savings: Floats = field(default_factory=lambda: np.zeros((5, 0)))
    """The accounts of `_save`, in expected pairs and in the order of the flows."""
    had: dict[Hashable, float] = field(default_factory=lambda: defaultdict(float))
    """By a flow's account, its expected yield so far."""
    searches: dict[str, FlowSearch] = field(default_factory=dict)
    """The latest of each stage of a slot."""
    turns: list[_Turn] = field(default_factory=list)
    """Where lasting flows have circuits: the present turn, and the rest of its frame."""
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    """For the search, which is the same whatever the run's seed."""

    def had_by(self, flows: list[Flow]) -> Floats:
        return np.array([self.had[flow.account] for flow in flows])


class MaxUtility(Settings):
    """Maximize the sum over flows of value × U(long-run rate), with U(r) = r^(1 − α) / (1 − α).

    At α = 1, U(r) is ln r. In each slot it packs the paths whose expected yields add the most to
    that sum. Sampled outcomes are never seen. Ordinary requests count as one flow for each pair of
    nodes, and none gets more paths than the pairs that it still wants.

    Where lasting flows have circuits, it shares out many slots at once, and joins each circuit's
    slots into turns that are long beside its time to a pair. It counts what wide circuits gain by
    pooling their lanes.

    The search starts from each flow's cheapest paths. It improves their packing by simulated
    annealing, and in turns looks for more paths through the packing's gaps. While the flows and the
    network stay the same, it keeps its paths and packings, so later slots are much quicker.

    Args:
        alpha: 0 gives the most in all, 1 is proportional fairness, and larger values approach
            max-min fairness. Values above 100 act as 100.
        utility: Whether a flow's rate counts its "pairs" or the bits of its "key".
        reroute: Under reserved pairs, whether it also reserves the channels that are left over,
            and chooses paths only after the links' attempts.
        candidates: About how many paths it weighs for each flow. Lasting flows gather more.

    >>> import qnexp
    >>> flows = qnexp.Flows(between=[(0, 1), (1, 2), (0, 2)])
    >>> result = qnexp.simulate(qnexp.Line(nodes=3), MaxUtility(), arrivals=flows, slots=30)
    >>> result.slots["served"].to_list().count(1)  # The long flow has a third of the slots.
    10
    """

    alpha: NonNegative = 1.0
    utility: Literal["pairs", "key"] = "pairs"
    reroute: bool = False
    candidates: CandidateCount = 24

    _state: _State = PrivateAttr(default_factory=_State)

    def start(self, scenario: Scenario) -> None:
        arrivals, pairs = scenario.arrivals, scenario.pairs
        lasting = arrivals.are_flows and arrivals.flows_last(scenario.network)
        keeps = pairs.keeps_pairs and getattr(pairs, "cutoff_slots", None) != 0
        saves = lasting and keeps and self.alpha > 0
        self._state = _State(scenario.slots, lasting, pairs.keeps_pairs, saves)

    @property
    def reserve(self) -> Callable[[Slot], dict[int, int]] | None:
        """It decides twice only to reroute. Links that store pairs attempt without being asked."""
        return self._reserve if self.reroute and not self._state.stored else None

    def schedule(self, slot: Slot) -> Allocation:
        state = self._state
        if state.lasting and slot.has_circuits and slot.queue:
            return self._take_turns(slot)
        allocation, queue = keep_circuits(slot, left := slot.residual())
        flows, free = flows_of(slot, queue), left.counts()
        if not state.lasting and slot.queue and slot.flow(slot.queue[0]) is not None:
            # What a flow was owed ends with it.
            state.had = defaultdict(float, {n: state.had[n] for n in map(slot.flow, slot.queue)})
        for flow in flows_of(slot, allocation):
            paths = chain.from_iterable(map(allocation.__getitem__, flow.requests))
            state.had[flow.account] += sum(self._worth(flow, path) for path in paths)
        if not flows:
            return allocation
        if state.saves:
            self._save(slot, flows, free)
        search = self._search("schedule", slot, flows, free)
        lanes, got = search.best(state.had_by(flows))
        for flow, each in zip(flows, got.tolist(), strict=True):
            state.had[flow.account] += each
        chosen = still_possible(slot, _dealt(lanes))
        if state.saves:
            state.savings[0] += [sum(map(f.measure, chosen.get(f.requests[0], ()))) for f in flows]
        without = (f for f, menu in zip(flows, search.menus, strict=True) if not menu.paths)
        if waiting := [r for flow in without for r in flow.requests if slot.flow(r) is None]:
            left.use_up(chain.from_iterable(chosen.values()))
            allocation |= doomed_paths(slot, waiting, self.candidates, left)
        return allocation | dict(chosen)

    def _reserve(self, slot: Slot) -> dict[int, int]:
        if not (flows := flows_of(slot, slot.queue)):
            return {}
        search = self._search("reserve", slot, flows, slot.residual().counts())
        return search.reservation(search.best(self._state.had_by(flows))[0])

    def _save(self, slot: Slot, flows: list[Flow], free: Integers) -> None:
        """Keep stored pairs out of `free` for a long flow, until its other links have pairs too.

        Short flows could otherwise use each pair before a long flow had all that it needs. Keeping
        pairs idles their links, so it is done only for a flow that has had less than is due to it.
        """
        if not self._state.savings.size:
            self._state.savings = np.zeros((5, len(flows)))
        had, due, hoped, gathered, awaited = self._state.savings
        whole = np.concatenate([slot.network.channels, free[len(slot.network.links) :]])
        search, stock = self._search("save", slot, flows, whole), free.copy()
        # The rates ignore cutoffs and decay, so each is scaled by how its turns have turned out.
        success = np.minimum((gathered + 1) / (hoped + 1), 1)
        due += search.best(due, success)[1] * success
        if (had >= due).all():
            return
        turn, _ = search.best(had + np.maximum(hoped - gathered, 0), success)
        for flow, path, copies in turn:
            number, links = flows.index(flow), list(path.links)
            if had[number] >= due[number]:
                continue
            if (complete := min(copies, stock[links].min())) and self._worth(flow, path):
                gathered[number] += complete * flow.measure(path)
            awaited[number] += copies * _gathering_rate(flow, path)
            # A path is judged only when it is complete or overdue, or it would give up halfway.
            if complete or awaited[number] > _OVERDUE * copies * path.swap_probability:
                hoped[number], awaited[number] = hoped[number] + awaited[number], 0
            if not complete:
                free[links] -= np.minimum(copies, free[links])

    def _take_turns(self, slot: Slot) -> Allocation:
        """The slots of a **frame** are shared out in advance."""
        state = self._state
        while state.turns and state.turns[0].end_slot <= slot.index:
            del state.turns[0]
        if not state.turns or _is_outdated(state.searches["turns"].slot, slot):
            flows = flows_of(slot, sorted(slot.queue, key=lambda request: slot.flow(request) or 0))
            search = self._search("turns", slot, flows, slot.residual().counts())
            end = state.turns[-1].end_slot if state.turns else _frame_end(search, state.slots)
            state.turns = _shared_out(search, state.had_by(flows), end)
        requests: dict[Hashable, Request] = {slot.flow(each): each for each in slot.queue}
        for account, got in state.turns[0].yields.items():
            state.had[account] += got
        allocation: dict[Request, list[Path]] = {}
        for flow, path, width in state.turns[0].circuits:
            request = requests[flow.account]
            if path.context.network is not slot.network:
                path = slot.path(path.nodes, request)
            allocation.setdefault(request, []).extend([path] * width)
        # Drift can change the memories that purification takes.
        return fitting(allocation, slot.residual()) if slot.network.limits_memory else allocation

    def _search(self, stage: str, slot: Slot, flows: list[Flow], free: Integers) -> FlowSearch:
        """The last slot's if its candidates and their yields still hold, and else a new one."""
        state = self._state
        last, holds = state.searches.get(stage), stage == "save" or not slot.stores_pairs
        if last and holds and last.go_on(slot, flows, free):
            return last
        alpha, lasts = min(float(self.alpha), _MOST_ALPHA), state.lasting and not slot.stores_pairs
        goal = Goal(self._worth, alpha, self.candidates, state.rng, lasts)
        if stage == "save":
            goal = goal._replace(worth=_gathering_rate, explores=False)
        elif stage == "turns":
            goal = goal._replace(sampled="key_bits" if self.utility == "key" else "pairs")
        state.searches[stage] = search = FlowSearch(slot, flows, free, goal, last)
        return search

    @property
    def _worth(self) -> Callable[[Flow, Path], float]:
        return _key_bits if self.utility == "key" else _pairs


def _dealt(lanes: Iterable[Lanes]) -> dict[Request, list[Path]]:
    """A flow's oldest request takes its paths until they cover all that it wants."""
    allocation, lines = defaultdict[Request, list[Path]](list), {}
    for flow, path, copies in lanes:
        if (first := flow.requests[0]) not in lines:
            lines[first] = deque(zip(flow.requests, flow.wanted, strict=True))
        line, each = lines[first], flow.pairs_covered(path)
        while copies and line:
            request, pairs = line.popleft()
            width = min(copies, math.ceil(pairs / each))
            allocation[request] += [path] * width
            copies -= width
            if pairs > width * each:
                line.appendleft((request, math.ceil(pairs - width * each)))
    return dict(allocation)


def _pairs(flow: Flow, path: Path) -> float:
    return min(flow.measure(path), max(flow.wanted))


def _key_bits(flow: Flow, path: Path) -> float:
    if not (pairs := _pairs(flow, path)):
        return 0.0
    # A rough yield knows nothing of the age of stored pairs.
    figures = path.expected() if path.context.offer.pairs_exist else path.rough_yield
    return figures.key_bits * pairs / figures.pairs if figures.pairs else 0.0


def _gathering_rate(flow: Flow, path: Path) -> float:
    """About the pairs a slot that the path would deliver from stored pairs if it had its links."""
    chances = sorted(path.context.pair_chances[list(path.links)].tolist())
    if not chances[0]:
        return 0.0
    slots = 1 + sum((1 / chance - 1) / rank for rank, chance in enumerate(chances, 1))
    return float(path.swap_probability / slots)


def _frame_end(search: FlowSearch, run_slots: int) -> int:
    """A new frame holds a long turn for the slowest flow. A short run cuts it to a quarter."""
    best = (menu.paths[menu.yields.argmax()] for menu in search.menus if menu.most)
    slowest = min((path.rough_yield.pairs for path in best), default=math.inf)
    wanted, start = PAIRS_PER_TURN * len(search.flows) / slowest, search.slot.index
    slots = max(min(wanted, max(run_slots, wanted) / 4), _SHORTEST_FRAME)
    return max(math.ceil(min(start + slots, run_slots)), start + 1)


def _is_outdated(planned: Slot, slot: Slot) -> bool:
    """Turns are planned again when a link goes down or up, and now and then under drift."""
    if slot.index >= planned.index + _SHORTEST_FRAME:
        return not same_network(slot.network, planned.network)
    now, then = slot.network.channels, planned.network.channels
    return now is not then and not np.array_equal(now, then)


def _shared_out(search: FlowSearch, had: Floats, end_slot: int) -> list[_Turn]:
    """The turns until `end_slot` that add most to the utility of what each flow has `had`.

    Slots with the same circuits follow each other, so each circuit runs for long, and the shares
    do not depend on the slot's length.
    """
    slots = range(search.slot.index, end_slot)
    count = min(len(slots), _SHORTEST_FRAME if had.any() else _STEPS)
    total, got, steps = had * count / len(slots), np.zeros((count, len(had))), {}
    # A run's first steps are chosen while every flow has nothing, so they are chosen once more.
    for step in [*range(count)] * (1 if had.any() else 2):
        steps[step], got[step] = search.best(total := np.maximum(total - got[step], 0))
        total += got[step]
    accounts, turns = [flow.account for flow in search.flows], []
    running = {path.nodes for paths in search.slot.circuits.values() for path in paths}

    def urgency(step: int) -> list[tuple[bool, float]]:
        """The circuits that run already, and then the slowest, go on from turn to turn."""
        return sorted((p.nodes not in running, p.rough_yield.pairs) for _, p, _ in steps[step])

    for done, step in enumerate(sorted(steps, key=urgency), 1):
        yields = dict(zip(accounts, got[step].tolist(), strict=True))
        turns.append(_Turn(slots.start + round(done * len(slots) / count), steps[step], yields))
    return turns
