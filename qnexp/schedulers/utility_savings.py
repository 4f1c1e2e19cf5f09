"""Keeping stored pairs for a long flow, until its other links have pairs too.

Short flows could otherwise use each pair before a long flow had all that it needs. Keeping pairs
idles their links, so it is done only for a flow that has had less than a fair turn would bring it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from qnexp.network.network import Floats, Integers
from qnexp.routing.path import Path
from qnexp.schedulers.utility_candidates import Candidates, Flow, Worth
from qnexp.schedulers.utility_search import Utility
from qnexp.simulation.slot import Allocation

_OVERDUE = 3
"""Times the mean time that a path takes to gather its stored pairs."""


class Savings:
    """The accounts of lasting flows, in expected pairs and in the order of the flows."""

    def __init__(self) -> None:
        self._accounts = np.zeros((5, 0))

    def without(
        self, free: Integers, paths: Candidates, utility: Callable[[Floats], Utility], worth: Worth
    ) -> Integers:
        """The `free` stock less what is kept. The `paths` yield their `gathering_rate`."""
        if not self._accounts.size:
            self._accounts = np.zeros((5, len(paths.flows)))
        had, due, hoped, gathered, awaited = self._accounts
        # The rates ignore cutoffs and decay, so each is scaled by how its turns have turned out.
        success = np.minimum((gathered + 1) / (hoped + 1), 1)

        def turn(so_far: Floats) -> Integers:
            plain = utility(so_far)
            return paths.best(plain._replace(value=plain.value * success))

        due += paths.delivered(turn(due)) * success
        if (had >= due).all():
            return free
        left, numbers = free.copy(), {flow.account: n for n, flow in enumerate(paths.flows)}
        for flow, path, copies, rate in paths.chosen(turn(had + np.maximum(hoped - gathered, 0))):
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
