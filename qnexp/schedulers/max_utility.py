"""Scheduling for rates: from the most pairs in all to fair shares among the flows."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from itertools import chain
from typing import Literal

import numpy as np
from pydantic import PrivateAttr

from qnexp.network.network import Floats, Integers
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import CandidateCount, doomed_paths, fitting, still_possible
from qnexp.schedulers.circuits import keep_circuits
from qnexp.schedulers.utility_search import Flow, FlowSearch, Goal, flows_of
from qnexp.schedulers.utility_turns import (
    Savings,
    Turn,
    frame_end,
    gathering_rate,
    is_outdated,
    shared_out,
)
from qnexp.settings import NonNegative, Settings
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Slot

_MOST_ALPHA = 100.0
"""Beyond this, the flows' weights would leave the range of floats."""


@dataclass
class _State:
    """What the scheduler knows of its run."""

    slots: int = 0
    lasting: bool = False
    """Whether every slot has the same flows."""
    stored: bool = False
    saves: bool = False
    savings: Savings | None = None
    had: dict[Hashable, float] = field(default_factory=lambda: defaultdict(float))
    """By a flow's account, its expected yield so far."""
    searches: dict[str, FlowSearch] = field(default_factory=dict)
    """The latest of each stage of a slot."""
    turns: list[Turn] = field(default_factory=list)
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
            state.savings = state.savings or Savings(len(flows))
            whole = np.concatenate([slot.network.channels, free[len(slot.network.links) :]])
            free = state.savings.without(
                free, self._search("save", slot, flows, whole), self._worth
            )
        search = self._search("schedule", slot, flows, free)
        taken = search.best(state.had_by(flows))
        for flow, got in zip(flows, search.delivered(taken).tolist(), strict=True):
            state.had[flow.account] += got
        chosen = still_possible(slot, search.allocation(taken))
        if state.savings:
            state.savings.enter(flows, chosen)
        without = (flows[number] for number in np.flatnonzero(search.best_yields() == 0))
        if waiting := [each for flow in without if not flow.is_endless for each in flow.requests]:
            left.use_up(chain.from_iterable(chosen.values()))
            allocation |= doomed_paths(slot, waiting, self.candidates, left)
        return allocation | dict(chosen)

    def _reserve(self, slot: Slot) -> dict[int, int]:
        if not (flows := flows_of(slot, slot.queue)):
            return {}
        search = self._search("reserve", slot, flows, slot.residual().counts())
        return search.reservation(search.best(self._state.had_by(flows)))

    def _take_turns(self, slot: Slot) -> Allocation:
        state = self._state
        running = state.turns[0].circuits if state.turns else ()
        state.turns = [turn for turn in state.turns if turn.end_slot > slot.index]
        if not state.turns or is_outdated(state.searches["turns"].slot, slot):
            flows = flows_of(slot, sorted(slot.queue, key=lambda request: slot.flow(request) or 0))
            search = self._search("turns", slot, flows, slot.residual().counts())
            end = state.turns[-1].end_slot if state.turns else frame_end(search, state.slots)
            state.turns = shared_out(search, state.had_by(flows), end, running)
        requests: dict[Hashable, Request] = {slot.flow(each): each for each in slot.queue}
        for account, got in state.turns[0].yields.items():
            state.had[account] += got
        allocation: dict[Request, list[Path]] = {}
        for account, path, width in state.turns[0].circuits:
            if path.context.network is not slot.network:
                path = slot.path(path.nodes, requests[account])
            allocation.setdefault(requests[account], []).extend([path] * width)
        # Drift can change the memories that purification takes.
        return fitting(slot, allocation) if slot.network.limits_memory else allocation

    def _search(self, stage: str, slot: Slot, flows: list[Flow], free: Integers) -> FlowSearch:
        """The last slot's if its candidates and their yields still hold, and else a new one."""
        state = self._state
        last, holds = state.searches.get(stage), stage == "save" or not slot.stores_pairs
        if last and holds and last.go_on(slot, flows, free):
            return last
        goal = Goal(self._worth, min(float(self.alpha), _MOST_ALPHA), self.candidates, state.rng)
        if stage == "save":
            goal = goal._replace(worth=gathering_rate, explores=False)
        elif stage == "turns":
            goal = goal._replace(sampled="key_bits" if self.utility == "key" else "pairs")
        lasts = state.lasting and not slot.stores_pairs
        state.searches[stage] = search = FlowSearch(slot, flows, free, goal, lasts, last)
        return search

    @property
    def _worth(self) -> Callable[[Flow, Path], float]:
        return _key_bits if self.utility == "key" else _pairs


def _pairs(flow: Flow, path: Path) -> float:
    return min(flow.measure(path), max(flow.wanted))


def _key_bits(flow: Flow, path: Path) -> float:
    if not (pairs := _pairs(flow, path)):
        return 0.0
    # A rough yield knows nothing of the age of stored pairs.
    figures = path.expected() if path.context.offer.pairs_exist else path.rough_yield
    return figures.key_bits * pairs / figures.pairs if figures.pairs else 0.0
