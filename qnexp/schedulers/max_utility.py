"""Scheduling for rates: from the most pairs in all to fair shares among the flows."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Literal

import numpy as np
from pydantic import PrivateAttr

from qnexp.network.network import Floats, Integers
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import (
    CandidateCount,
    doomed_paths,
    fitting,
    node_pair,
    pairs_for,
    still_possible,
)
from qnexp.schedulers.circuits import keep_circuits
from qnexp.schedulers.utility_candidates import Candidates, Flow, Worth
from qnexp.schedulers.utility_savings import Savings, gathering_rate
from qnexp.schedulers.utility_search import Utility
from qnexp.schedulers.utility_turns import Turn, frame_end, is_outdated, shared_out
from qnexp.settings import NonNegative, Settings
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Slot

_MOST_ALPHA = 100.0
"""Beyond this, the flows' weights would leave the range of floats."""


@dataclass
class _State:
    """What the scheduler knows of its run. A flow's account is its key in the tallies."""

    slots: int = 0
    lasting: bool = False
    """Whether every slot has the same flows."""
    stored: bool = False
    savings: Savings | None = None
    had: dict[Hashable, float] = field(default_factory=lambda: defaultdict(float))
    """The expected yield so far."""
    candidates: dict[str, Candidates] = field(default_factory=dict)
    """The latest of each stage of a slot."""
    turns: list[Turn] = field(default_factory=list)
    """Where lasting flows have circuits: the present turn, and the rest of its frame."""
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    """For the search, which is the same whatever the run's seed."""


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
        self._state = _State(
            slots=scenario.slots,
            lasting=lasting,
            stored=pairs.keeps_pairs,
            savings=Savings() if lasting and keeps and self.alpha > 0 else None,
        )

    @property
    def reserve(self) -> Callable[[Slot], dict[int, int]] | None:
        """It decides twice only to reroute. Links that store pairs attempt without being asked."""
        return self._reserve if self.reroute and not self._state.stored else None

    def schedule(self, slot: Slot) -> Allocation:
        state = self._state
        if state.lasting and slot.has_circuits and slot.queue:
            return self._take_turns(slot)
        allocation, queue = keep_circuits(slot, left := slot.residual())
        flows, free = _flows(slot, queue), left.counts()
        if not state.lasting and slot.queue and slot.flow(slot.queue[0]) is not None:
            # What a flow was owed ends with it.
            state.had = defaultdict(float, {n: state.had[n] for n in map(slot.flow, slot.queue)})
        for request, paths in allocation.items():
            (flow,) = _flows(slot, [request])
            state.had[flow.account] += sum(self._worth(flow, path) for path in paths)
        if not flows:
            return allocation
        if state.savings:
            whole = np.concatenate([slot.network.channels, free[len(slot.network.links) :]])
            slow = self._candidates("save", slot, flows, whole, gathering_rate)
            free = state.savings.without(free, slow, partial(self._utility, slow), self._worth)
        candidates = self._candidates("schedule", slot, flows, free, self._worth)
        utility = self._utility(candidates, self._had(flows))
        taken = candidates.best(utility)
        for flow, got in zip(flows, candidates.delivered(taken).tolist(), strict=True):
            state.had[flow.account] += got
        chosen = still_possible(slot, candidates.allocation(taken, utility))
        if state.savings:
            state.savings.enter(flows, chosen)
        if unserved := [flow for flow in candidates.without_paths() if not flow.is_endless]:
            left.use_up(chain.from_iterable(chosen.values()))
            waiting = chain.from_iterable(flow.requests for flow in unserved)
            allocation |= {r: [p] for r, p in doomed_paths(slot, waiting, self.candidates, left)}
        return allocation | dict(chosen)

    def _reserve(self, slot: Slot) -> dict[int, int]:
        if not (flows := _flows(slot, slot.queue)):
            return {}
        candidates = self._candidates("reserve", slot, flows, slot.residual().counts(), self._worth)
        return candidates.reservation(candidates.best(self._utility(candidates, self._had(flows))))

    def _take_turns(self, slot: Slot) -> Allocation:
        state = self._state
        running = state.turns[0].widths if state.turns else {}
        state.turns = [turn for turn in state.turns if turn.end_slot > slot.index]
        if not state.turns or is_outdated(state.candidates["turns"].slot, slot):
            in_order = sorted(slot.queue, key=lambda request: slot.flow(request) or 0)
            flows, free = _flows(slot, in_order), slot.residual().counts()
            candidates = self._candidates("turns", slot, flows, free, self._worth)
            end = state.turns[-1].end_slot if state.turns else frame_end(candidates, state.slots)
            utility = partial(self._utility, candidates)
            state.turns = shared_out(candidates, utility, self._had(flows), end, running)
        turn = state.turns[0]
        requests: dict[Hashable, Request] = {slot.flow(each): each for each in slot.queue}
        for account, got in turn.yields.items():
            state.had[account] += got
        allocation: dict[Request, list[Path]] = {}
        for (account, path), width in turn.widths.items():
            if path.context.network is not slot.network:
                path = slot.path(path.nodes, requests[account])
            allocation.setdefault(requests[account], []).extend([path] * width)
        # Drift can change the memories that purification takes.
        return fitting(slot, allocation) if slot.network.limits_memory else allocation

    @property
    def _worth(self) -> Worth:
        return _key_bits if self.utility == "key" else _pairs

    def _candidates(
        self, stage: str, slot: Slot, flows: list[Flow], free: Integers, worth: Worth
    ) -> Candidates:
        """The last slot's if they and their yields still hold, and else new ones."""
        state, saving = self._state, stage == "save"
        last, passing = state.candidates.get(stage), slot.stores_pairs and not saving
        if last and not passing and last.go_on(slot, flows, free):
            return last
        sampled = {"key": "key_bits", "pairs": "pairs"}[self.utility] if stage == "turns" else None
        new = Candidates(slot, flows, free, worth, self.candidates, state.rng, sampled)
        state.candidates[stage] = new
        if saving:
            new.keep_to_the_cheapest()
        elif state.lasting and not passing:
            new.follow(last)
        return new

    def _had(self, flows: list[Flow]) -> Floats:
        return np.array([self._state.had[flow.account] for flow in flows])

    def _utility(self, candidates: Candidates, had: Floats) -> Utility:
        best = candidates.best_yields()
        had = had + 1e-3 * min(best[best > 0], default=1.0)  # Since U(0) can be minus infinity.
        unit = float(min(had[best > 0], default=had.min()))
        # Where nothing else decides, the oldest request goes first.
        value = np.array([flow.value for flow in candidates.flows]) * (
            1 - 1e-9 * np.arange(len(had))
        )
        return Utility(value, np.maximum(had / unit, 1), unit, min(float(self.alpha), _MOST_ALPHA))


def _flows(slot: Slot, requests: Iterable[Request]) -> list[Flow]:
    """Each flow by itself, and together the ordinary requests that can take each other's paths."""
    alike: dict[tuple[Hashable, ...], list[Request]] = defaultdict(list)
    for request in requests:
        needs, number = slot.needs(request), slot.flow(request)
        kind = request.source, needs.min_fidelity, needs.value, pairs_for(slot, request)
        alike[node_pair(request) if number is None else number, kind].append(request)
    return [Flow.of(slot, requests, account) for (account, _), requests in alike.items()]


def _pairs(flow: Flow, path: Path) -> float:
    return min(flow.measure(path), max(flow.wanted))


def _key_bits(flow: Flow, path: Path) -> float:
    if not (pairs := _pairs(flow, path)):
        return 0.0
    # A rough yield knows nothing of the age of stored pairs.
    figures = path.expected() if path.context.offer.pairs_exist else path.rough_yield
    return figures.key_bits * pairs / figures.pairs if figures.pairs else 0.0
