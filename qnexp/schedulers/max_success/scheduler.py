"""The max_success scheduler."""

from typing import Annotated, Any

from pydantic import Field, PrivateAttr

from qnexp.routing.path import Request
from qnexp.schedulers.candidates import CandidateCount, still_possible
from qnexp.schedulers.max_success.fairness import Ledger
from qnexp.schedulers.max_success.menu import Menus
from qnexp.schedulers.max_success.plan import Plan
from qnexp.settings import NonNegative, Settings
from qnexp.simulation.slot import Allocation, Slot

_URGENCY = 4.0
"""A request in its last slot counts this much more than one that can wait for ever."""


class MaxSuccess(Settings):
    """Maximize the slot's expected successes, less `link_price` for each link used.

    Each request counts by its value, and more as its deadline nears. The chances come from the
    run's physics. Sampled outcomes and future arrivals are never seen.
    """

    link_price: NonNegative = 0.0
    """The expected successes that a link must earn."""
    fairness: Annotated[NonNegative, Field(le=1e6)] = 0.0
    """A request counts 1 + this × (slots waited + its node pair's losses per success)."""
    candidates: CandidateCount = 16
    """The cheapest paths per request that the search weighs against each other."""

    _ledger: Ledger = PrivateAttr(default_factory=Ledger)
    _menus: Menus = PrivateAttr(default_factory=Menus)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"revision": 1}

    def start(self, scenario: object) -> None:
        self._ledger, self._menus = Ledger(), Menus()

    def schedule(self, slot: Slot) -> Allocation:
        ledger, fairness = self._ledger, self.fairness
        weights = {request: _worth_of_a_pair(request, slot) for request in slot.queue}
        if fairness:
            for request in weights:
                weights[request] *= 1 + fairness * ledger.grievance(request, slot)
        plan = Plan(slot, weights, self._menus.of(slot, self.candidates), self.link_price)
        if fairness:
            plan.serve_oldest()
        plan.pack()
        plan.top_up()
        plan.end_hopeless(self.candidates)
        allocation = still_possible(slot, plan.allocation)
        if fairness:
            ledger.enter(slot, allocation)
        return allocation


def _worth_of_a_pair(request: Request, slot: Slot) -> float:
    _, _, deadline_slots, value, pairs = slot.needs(request)
    if deadline_slots is None:
        return value / pairs
    slots_left = request.arrival_slot + deadline_slots - slot.index + 1
    return value / pairs * (1 + _URGENCY * min(pairs / slots_left, 1))
