"""Scheduling for rates: from the most pairs in all to fair shares among the flows."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from itertools import chain
from typing import Literal

import numpy as np
from pydantic import PrivateAttr

from qnexp.network.network import Integers
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import (
    CandidateCount,
    doomed_paths,
    is_flow,
    node_pair,
    pairs_of,
    still_possible,
)
from qnexp.schedulers.utility_plan import Flow, Plan, Worth
from qnexp.schedulers.utility_search import Utility
from qnexp.settings import NonNegative, Settings
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Slot

_MOST_ALPHA = 100.0
"""Beyond this, the flows' weights would leave the range of floats."""
_OVERDUE = 3
"""Times the mean time that a path takes to gather its stored pairs."""


@dataclass
class _State:
    """What the scheduler knows of its run. A flow's account is its key in the tallies."""

    lasting: bool = False
    """Whether every slot has the same flows."""
    stored: bool = False
    saves_up: bool = False
    """Whether a pair may be kept for a path whose other links have none yet."""
    sampled: bool = False
    """Whether a path's yield takes sampling to work out."""
    had: dict[Hashable, float] = field(default_factory=lambda: defaultdict(float))
    """The expected yield so far."""
    hoped: dict[Hashable, float] = field(default_factory=lambda: defaultdict(float))
    gathered: dict[Hashable, float] = field(default_factory=lambda: defaultdict(float))
    """What the paths that were saved up for should have yielded, and what they did."""
    awaited: dict[Hashable, float] = field(default_factory=lambda: defaultdict(float))
    """What is hoped for from the path that is being saved up for."""
    keyless: dict[Hashable, str] = field(default_factory=dict)
    """The names of the flows that have had pairs on offer, but no key."""
    plans: dict[str, Plan] = field(default_factory=dict)
    """The latest of each stage of a slot."""
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    """For the search, which is the same whatever the run's seed."""


class MaxUtility(Settings):
    """Maximize the sum over flows of value × U(long-run rate), with U(r) = r^(1 − α) / (1 − α).

    At α = 1, U(r) is ln r. In each slot it packs the paths whose expected yields add the most to
    that sum. Sampled outcomes are never seen. Ordinary requests count as one flow for each pair of
    nodes, and none gets more paths than the pairs that it still wants.

    The search starts from each flow's cheapest paths. It improves their packing by simulated
    annealing, and in turns looks for more paths through the packing's gaps. While the flows and the
    network stay the same, it keeps its paths and packings, so later slots are much quicker.

    Args:
        alpha: 0 gives the most in all, 1 is proportional fairness, and larger values approach
            max-min fairness.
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
            lasting=lasting,
            stored=pairs.keeps_pairs,
            saves_up=lasting and keeps and self.alpha > 0,
            sampled=pairs.name == "on_demand" and scenario.physics.samples_chances,
        )

    @property
    def reserve(self) -> Callable[[Slot], dict[int, int]] | None:
        """It decides twice only to reroute. Links that store pairs attempt without being asked."""
        return self._reserve if self.reroute and not self._state.stored else None

    def schedule(self, slot: Slot) -> Allocation:
        flows, free = _flows(slot), slot.residual().counts()
        if not flows:
            return {}
        if self._state.saves_up:
            free = self._without_savings(slot, flows, free)
        plan = self._plan("schedule", slot, flows, free, self._worth)
        utility = self._utility(plan)
        taken = plan.best(utility)
        self._enter(plan, taken)
        allocation = still_possible(slot, plan.allocation(taken, utility))
        unserved = [flow for flow in plan.without_paths() if not flow.is_endless]
        if not unserved:
            return allocation
        left = slot.residual()
        for path in chain.from_iterable(allocation.values()):
            left.take(path)
        waiting = chain.from_iterable(flow.requests for flow in unserved)
        doomed = doomed_paths(slot, waiting, self.candidates, left)
        return {**allocation, **{request: [path] for request, path in doomed}}

    def warnings(self) -> list[str]:
        state, said = self._state, []
        if self.alpha > _MOST_ALPHA:
            said.append(
                f"scheduler.alpha={self.alpha:g} acts as {_MOST_ALPHA:g}, which is as near to "
                "max-min fairness as the flows' weights can be computed"
            )
        if self.reroute and state.stored:
            said.append(
                "scheduler.reroute=true changes nothing under pairs=stored, where paths are always "
                "chosen after the links' attempts"
            )
        if keyless := [name for account, name in state.keyless.items() if not state.had[account]]:
            others = f" or {len(keyless) - 3:,} more pairs of nodes" if len(keyless) > 3 else ""
            said.append(
                f"no path makes any key for {', '.join(keyless[:3])}{others}, so max_utility gave "
                "them nothing; scheduler.utility=pairs would serve them"
            )
        return said

    def _reserve(self, slot: Slot) -> dict[int, int]:
        if not (flows := _flows(slot)):
            return {}
        plan = self._plan("reserve", slot, flows, slot.residual().counts(), self._worth)
        return plan.reservation(plan.best(self._utility(plan)))

    @property
    def _worth(self) -> Worth:
        return _key_bits if self.utility == "key" else _pairs

    def _plan(
        self, stage: str, slot: Slot, flows: list[Flow], free: Integers, worth: Worth
    ) -> Plan:
        """The last slot's plan if its paths and their yields still hold, and else a new one."""
        state, saving = self._state, stage == "save"
        last, passing = state.plans.get(stage), slot.stores_pairs and not saving
        if last and not passing and last.goes_on(slot, flows):
            return last
        plan = Plan(slot, flows, free, worth, self.candidates, state.rng, state.sampled)
        state.plans[stage] = plan
        if saving:
            plan.keep_to_the_cheapest()
        elif state.lasting and not passing:
            plan.follow(last)
        return plan

    def _utility(self, plan: Plan) -> Utility:
        best = plan.best_yields()
        had = np.array([self._state.had.get(flow.account, 0.0) for flow in plan.flows])
        had += 1e-3 * min(best[best > 0], default=1.0)  # Since U(0) can be minus infinity.
        unit = float(min(had[best > 0], default=had.min()))
        # Where nothing else decides, the oldest request goes first.
        value = np.array([flow.value for flow in plan.flows]) * (1 - 1e-9 * np.arange(len(had)))
        return Utility(value, np.maximum(had / unit, 1), unit, min(float(self.alpha), _MOST_ALPHA))

    def _enter(self, plan: Plan, taken: Integers) -> None:
        """Flows that change from slot to slot have no long run, so nothing is kept for them."""
        state, names = self._state, plan.slot.network.nodes
        if plan.flows[0].is_endless and not state.lasting:
            return
        for flow, got in zip(plan.flows, plan.delivered(taken).tolist(), strict=True):
            state.had[flow.account] += got
        for flow in plan.without_paths() if self.utility == "key" else ():
            path = plan.slot.cheapest_path(flow.requests[0])
            if flow.account not in state.keyless and path and path.success_probability:
                state.keyless[flow.account] = f"{names[path.nodes[0]]}–{names[path.nodes[-1]]}"

    def _without_savings(self, slot: Slot, flows: list[Flow], free: Integers) -> Integers:
        """The stock, less the pairs that are kept for paths whose other links have none yet.

        Short flows would otherwise use each pair before a long flow had all that it needs. So the
        links' time is shared out first, by the rates at which paths gather their pairs.
        """
        state, channels = self._state, slot.network.channels
        whole = np.concatenate([channels, free[len(channels) :]])
        plan = self._plan("save", slot, flows, whole, _gathering_rate)
        utility = self._utility(plan)
        # Those rates ignore cutoffs and decay, so each is scaled by how it has turned out.
        kept = [(state.gathered[f.account] + 1) / (state.hoped[f.account] + 1) for f in flows]
        taken = plan.best(utility._replace(value=utility.value * np.minimum(kept, 1)))
        left = free.copy()
        for flow, path, copies, rate in plan.chosen(taken):
            links = list(path.links)
            complete = min(copies, free[links].min())
            state.gathered[flow.account] += complete * self._worth(slot, flow, path)
            state.awaited[flow.account] += copies * rate
            # A path is judged only when it is complete or overdue, or it would give up halfway.
            if complete or state.awaited[flow.account] > _OVERDUE * copies * path.swap_probability:
                state.hoped[flow.account] += state.awaited.pop(flow.account)
            if not complete:
                left[links] -= np.minimum(copies, left[links])
        return left


def _flows(slot: Slot) -> list[Flow]:
    """Each flow by itself, and together the ordinary requests that can take each other's paths."""
    alike: dict[Hashable, list[Request]] = defaultdict(list)
    accounts: dict[Hashable, Hashable] = {}
    twins: Counter[Hashable] = Counter()
    for request in slot.queue:
        needs = slot.needs(request)
        kind: Hashable = request[1:3], needs.min_fidelity, needs.value, slot.streams(request)
        if is_flow(needs):
            twins[kind] += 1
            kind = kind, twins[kind]
        alike[kind].append(request)
        accounts[kind] = kind if is_flow(needs) else node_pair(request)
    return [Flow.of(slot, requests, accounts[kind]) for kind, requests in alike.items()]


def _pairs(slot: Slot, flow: Flow, path: Path) -> float:
    return min(pairs_of(path, flow.streams), max(flow.wanted))


def _key_bits(slot: Slot, flow: Flow, path: Path) -> float:
    pairs = _pairs(slot, flow, path)
    return (
        path.expected_key_bits * pairs / path.expected_pairs
        if pairs and path.expected_pairs
        else 0.0
    )


def _gathering_rate(slot: Slot, flow: Flow, path: Path) -> float:
    """About the pairs a slot that the path would deliver from stored pairs if it had its links."""
    chances = sorted(slot.pair_chances[list(path.links)].tolist())
    if not chances[0]:
        return 0.0
    slots = 1 + sum((1 / chance - 1) / rank for rank, chance in enumerate(chances, 1))
    return float(path.swap_probability / slots)
