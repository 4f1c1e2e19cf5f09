"""How much each request counts when fairness is asked for."""

from collections import Counter, defaultdict
from math import prod

from qnexp.routing.path import Request
from qnexp.simulation.slot import Allocation, Slot

_MOST_LOSSES_PER_SUCCESS = 10.0


class Ledger:
    """What each node pair has been given, in expected successes: outcomes are never seen."""

    def __init__(self) -> None:
        self._arrived: Counter[tuple[int, int]] = Counter()
        self._expected: dict[tuple[int, int], float] = defaultdict(float)

    def grievance(self, request: Request, slot: Slot) -> float:
        """The slots that the request has waited, plus its pair's losses per success."""
        pair = _pair(request)
        losses = max(self._arrived[pair] - self._expected[pair], 0)
        per_success = min(losses / (self._expected[pair] + 1), _MOST_LOSSES_PER_SUCCESS)
        return slot.index - request.arrival_slot + per_success

    def enter(self, slot: Slot, allocation: Allocation) -> None:
        self._arrived.update(_pair(each) for each in slot.queue if each.arrival_slot == slot.index)
        for request, paths in allocation.items():
            all_fail = prod(1 - path.success_probability for path in paths)
            self._expected[_pair(request)] += (1 - all_fail) / slot.needs(request).pairs


def _pair(request: Request) -> tuple[int, int]:
    return min(request.source, request.destination), max(request.source, request.destination)
