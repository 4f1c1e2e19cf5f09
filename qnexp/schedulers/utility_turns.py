"""The turns in which lasting flows get the links, where circuits go on from slot to slot.

The slots of a **frame** are shared out in advance. Slots with the same circuits then follow each
other, so each circuit runs for long, and the shares do not depend on the slot's length.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from qnexp.network.network import Floats
from qnexp.routing.path import Path
from qnexp.schedulers.candidates import same_network
from qnexp.schedulers.circuits import PAIRS_PER_TURN
from qnexp.schedulers.utility_candidates import Candidates
from qnexp.schedulers.utility_search import Utility
from qnexp.simulation.slot import Slot

_SHORTEST_FRAME = 32
"""In slots. Under drift, the rest of a frame is also planned again this often."""
_STEPS = 128
"""A longer frame is shared out in this many equal parts."""

Widths = Mapping[tuple[Hashable, Path], int]
"""The width of each circuit, by its flow's account and its path."""


class Turn(NamedTuple):
    end_slot: int
    """The first slot after it."""
    widths: Widths
    yields: dict[Hashable, float]
    """What each flow is expected to get in one of its slots."""


def frame_end(candidates: Candidates, run_slots: int) -> int:
    """A new frame holds a long turn for the slowest flow. A short run cuts it to a quarter."""
    slowest = min((path.rough_yield.pairs for path in candidates.best_paths()), default=math.inf)
    wanted, start = PAIRS_PER_TURN * len(candidates.flows) / slowest, candidates.slot.index
    slots = max(min(wanted, max(run_slots, wanted) / 4), _SHORTEST_FRAME)
    return max(math.ceil(min(start + slots, run_slots)), start + 1)


def is_outdated(planned: Slot, slot: Slot) -> bool:
    """Turns are planned again when a link goes down or up, and now and then under drift."""
    if slot.index >= planned.index + _SHORTEST_FRAME:
        return not same_network(slot.network, planned.network)
    now, then = slot.network.channels, planned.network.channels
    return now is not then and not np.array_equal(now, then)


def shared_out(
    candidates: Candidates,
    utility: Callable[[Floats], Utility],
    had: Floats,
    end_slot: int,
    running: Widths,
) -> list[Turn]:
    """The turns until `end_slot` that add most to the `utility` of what each flow has `had`."""
    slots = range(candidates.slot.index, end_slot)
    count = min(len(slots), _SHORTEST_FRAME if had.any() else _STEPS)
    total, got = had * count / len(slots), np.zeros((count, len(had)))
    steps: list[frozenset[tuple[tuple[Hashable, Path], int]]] = [frozenset()] * count
    # A run's first steps are chosen while every flow has nothing, so they are chosen once more.
    for step in [*range(count)] * (1 if had.any() else 2):
        total = np.maximum(total - got[step], 0)
        taken = candidates.best(utility(total))
        got[step] = candidates.delivered(taken)
        total += got[step]
        chosen = candidates.chosen(taken)
        steps[step] = frozenset(((flow.account, path), width) for flow, path, width, _ in chosen)
    accounts, left = [flow.account for flow in candidates.flows], Counter(steps)
    turns, done = [], 0
    while left:
        waits = {(account, path.nodes): (width, path) for (account, path), width in running.items()}
        best = max(left, key=lambda step: _time_saved(step, waits))
        done += left.pop(best)
        running = dict(sorted(best, key=lambda each: each[0][1].nodes))
        yields = dict(zip(accounts, got[steps.index(best)].tolist(), strict=True))
        turns.append(Turn(slots.start + round(done * len(slots) / count), running, yields))
    return turns


def _time_saved(
    step: Iterable[tuple[tuple[Hashable, Path], int]],
    running: Mapping[tuple[Hashable, tuple[int, ...]], tuple[int, Path]],
) -> float:
    """Each lane that goes on saves about its time to a pair."""
    both = ((width, running.get((account, path.nodes))) for (account, path), width in step)
    return math.fsum(min(width, ran[0]) / ran[1].rough_yield.pairs for width, ran in both if ran)
