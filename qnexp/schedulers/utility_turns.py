"""The turns in which lasting flows get the links, where a path takes many slots to a pair."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from qnexp.network.network import Floats, Integers
from qnexp.routing.path import Path
from qnexp.schedulers.candidates import same_network
from qnexp.schedulers.circuits import PAIRS_PER_TURN
from qnexp.schedulers.utility_search import Flow, FlowSearch
from qnexp.simulation.slot import Allocation, Slot

_SHORTEST_FRAME = 32
"""In slots. Under drift, the rest of a frame is also planned again this often."""
_STEPS = 128
"""A longer frame is shared out in this many equal parts."""
_OVERDUE = 3
"""Times the mean time that a path takes to gather its stored pairs."""

Circuits = tuple[tuple[Hashable, Path, int], ...]
"""Each with its flow's account and its width."""


class Turn(NamedTuple):
    """Slots that have the same circuits."""

    end_slot: int
    """The first slot after it."""
    circuits: Circuits
    yields: dict[Hashable, float]
    """What each flow is expected to get in one of its slots."""


def frame_end(search: FlowSearch, run_slots: int) -> int:
    """A **frame** of slots is shared out in advance. It holds a long turn for the slowest flow.

    A short run cuts it to a quarter.
    """
    wanted, start = PAIRS_PER_TURN * len(search.flows) / search.slowest_rate(), search.slot.index
    slots = max(min(wanted, max(run_slots, wanted) / 4), _SHORTEST_FRAME)
    return max(math.ceil(min(start + slots, run_slots)), start + 1)


def is_outdated(planned: Slot, slot: Slot) -> bool:
    """Turns are planned again when a link goes down or up, and now and then under drift."""
    if slot.index >= planned.index + _SHORTEST_FRAME:
        return not same_network(slot.network, planned.network)
    now, then = slot.network.channels, planned.network.channels
    return now is not then and not np.array_equal(now, then)


def shared_out(search: FlowSearch, had: Floats, end_slot: int, running: Circuits) -> list[Turn]:
    """The turns until `end_slot` that add most to the utility of what each flow has `had`.

    Slots with the same circuits follow each other, so each circuit runs for long, and the shares
    do not depend on the slot's length.
    """
    slots = range(search.slot.index, end_slot)
    count = min(len(slots), _SHORTEST_FRAME if had.any() else _STEPS)
    total, got, steps = had * count / len(slots), np.zeros((count, len(had))), [running] * count
    # A run's first steps are chosen while every flow has nothing, so they are chosen once more.
    for step in [*range(count)] * (1 if had.any() else 2):
        taken = search.best(total := np.maximum(total - got[step], 0))
        got[step] = search.delivered(taken)
        total += got[step]
        steps[step] = tuple((f.account, path, width) for f, path, width, _ in search.chosen(taken))
    accounts, left, turns, done = [flow.account for flow in search.flows], Counter(steps), [], 0

    def time_saved(step: Circuits) -> float:
        """Each lane that goes on saves about its time to a pair."""
        lanes = ((min(width, widths[account, path.nodes]), path) for account, path, width in step)
        return math.fsum(width / path.rough_yield.pairs for width, path in lanes)

    while left:
        widths = Counter({(account, path.nodes): width for account, path, width in running})
        done += left.pop(running := max(left, key=time_saved))
        yields = dict(zip(accounts, got[steps.index(running)].tolist(), strict=True))
        turns.append(Turn(slots.start + round(done * len(slots) / count), running, yields))
    return turns


class Savings:
    """Keeps stored pairs for a long flow, until its other links have pairs too.

    Short flows could otherwise use each pair before a long flow had all that it needs. Keeping
    pairs idles their links, so it is done only for a flow that has had less than its turns would
    bring it. The accounts are in expected pairs, and in the order of the flows.
    """

    def __init__(self, flows: int) -> None:
        self._accounts = np.zeros((5, flows))

    def without(
        self, free: Integers, search: FlowSearch, worth: Callable[[Flow, Path], float]
    ) -> Integers:
        """The `free` stock less what is kept. The `search` goes by the paths' `gathering_rate`."""
        had, due, hoped, gathered, awaited = self._accounts
        # The rates ignore cutoffs and decay, so each is scaled by how its turns have turned out.
        success = np.minimum((gathered + 1) / (hoped + 1), 1)
        due += search.delivered(search.best(due, success)) * success
        if (had >= due).all():
            return free
        left, numbers = free.copy(), {flow.account: n for n, flow in enumerate(search.flows)}
        turn = search.best(had + np.maximum(hoped - gathered, 0), success)
        for flow, path, copies, rate in search.chosen(turn):
            if had[number := numbers[flow.account]] >= due[number]:
                continue
            links = list(path.links)
            complete = min(copies, free[links].min())
            gathered[number] += complete and complete * flow.measure(path) * (worth(flow, path) > 0)
            awaited[number] += copies * rate
            # A path is judged only when it is complete or overdue, or it would give up halfway.
            if complete or awaited[number] > _OVERDUE * copies * path.swap_probability:
                hoped[number], awaited[number] = hoped[number] + awaited[number], 0
            if not complete:
                left[links] -= np.minimum(copies, left[links])
        return left

    def enter(self, flows: Sequence[Flow], allocation: Allocation) -> None:
        """Count what the flows are given in this slot."""
        self._accounts[0] += [sum(map(f.measure, allocation.get(f.requests[0], ()))) for f in flows]


def gathering_rate(flow: Flow, path: Path) -> float:
    """About the pairs a slot that the path would deliver from stored pairs if it had its links."""
    chances = sorted(path.context.pair_chances[list(path.links)].tolist())
    if not chances[0]:
        return 0.0
    slots = 1 + sum((1 / chance - 1) / rank for rank, chance in enumerate(chances, 1))
    return float(path.swap_probability / slots)
