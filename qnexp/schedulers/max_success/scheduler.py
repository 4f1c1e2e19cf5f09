"""The max_success scheduler."""

from functools import lru_cache
from typing import Annotated

from pydantic import Field, PrivateAttr

from qnexp.schedulers.candidates import CandidateCount
from qnexp.schedulers.max_success.fairness import Ledger
from qnexp.schedulers.max_success.menu import menu
from qnexp.schedulers.max_success.plan import Plan
from qnexp.settings import NonNegative, Settings
from qnexp.simulation.slot import Allocation, Slot

_menu_of = lru_cache(2**14)(menu)


class MaxSuccess(Settings):
    """Maximize the slot's expected successes, less `link_price` for each link used.

    The chances come from the run's physics. Sampled outcomes and future arrivals are never seen.
    """

    link_price: NonNegative = 0.0
    """The expected successes that a link must earn."""
    fairness: Annotated[NonNegative, Field(le=1e6)] = 0.0
    """A request counts 1 + this × (slots waited + its node pair's losses per success)."""
    candidates: CandidateCount = 16
    """The cheapest paths per request that the search weighs against each other."""

    _ledger: Ledger = PrivateAttr(default_factory=Ledger)

    def start(self, scenario: object) -> None:
        self._ledger = Ledger()

    def schedule(self, slot: Slot) -> Allocation:
        ledger, weights = self._ledger, dict.fromkeys(slot.queue, 1.0)
        if self.fairness:
            weights = {each: 1 + self.fairness * ledger.grievance(each, slot) for each in weights}
        plan = Plan(slot, weights, self.link_price)
        if self.fairness:
            plan.serve_oldest()
        plan.pack(self.candidates, _menu_of)
        plan.top_up()
        if self.fairness:
            chances = {each: 1 - plan.at_stake[each] / weights[each] for each in plan.allocation}
            ledger.enter(slot, chances)
        return plan.allocation
