"""The search for a plan: it tries circuits around the best plans, and chooses among all so far."""

import math
import random
import time
from itertools import takewhile
from typing import Any

from qnexp.planning.circuits import Circuits
from qnexp.planning.program import Choice, choose

_PATIENCE, _REBUILDS, _RUNGS = 3, 12, 30
_LEAST_SHARE, _SHARE_TO_TRY = 0.03, 0.25
"""Of its flow's rate, what a circuit must be able to carry to be offered, and to be sampled."""
_GAP = 0.02
_LEAST_SECONDS = 2.0
"""What the solver gets even after the time limit, so that there is a plan."""
_CURVE_STEPS = (-1, 1, -2, 2, -3, -4)


class Search:
    """`wanted` holds each flow's rate. The `bar` counts circuits and shows the best cost."""

    def __init__(self, circuits: Circuits, wanted: float, seconds: float, bar: Any) -> None:
        self._circuits, self._bar, self._rng = circuits, bar, random.Random(0)
        self.wanted = [wanted] * len(circuits.flows)
        self.best: Choice | None = None
        """The answer so far."""
        self.was_cut_short = False
        self.deadline = time.monotonic() + seconds

    def start(self) -> None:
        """Tries circuits for all rates, from the best that every flow could get down to no cost."""
        circuits = self._circuits
        circuits.try_first(self._tick)
        need = min(circuits.best_rates())
        for _ in range(0 if circuits.can_list or not need else _RUNGS):
            needs = dict.fromkeys(range(len(self.wanted)), need := need / 1.6)
            if not circuits.rebuild([], needs, self._rng) or not self._has_time():
                break

    def cheapest(self) -> Choice | None:
        """The cheapest sites that give the wanted rates, and of those the ones that give most."""
        plan, idle = self._solve(None), 0
        if plan is None:
            self.best = self.most(math.inf, worth_trying=0.5)
            if (plan := self._solve(None)) is None:
                return None
        while self._keep(plan).cost and idle < _PATIENCE and self._goes_on():
            cheaper = self._solve(plan.cost - self._circuits.least_cost / 100)
            for around in filter(None, [plan, cheaper]):
                self._explore(around, 1.0)
            found = self._solve(None) or plan._replace(bound=0.0)
            idle = 0 if found.cost < plan.cost else idle + 1
            plan = found if found.cost <= plan.cost else plan._replace(bound=found.bound)
        roomiest = self._solve(plan.cost, plan.scale) or plan
        return self._keep(max(plan, roomiest, key=_scale)._replace(bound=plan.bound))

    def most(self, budget: float, worth_trying: float = 0.0) -> Choice | None:
        """The sites that give every flow the most for this cost. None if some flow gets nothing.

        It does not look for better ones if the first give less than the scale `worth_trying`.
        """
        plan, idle = self._solve(budget), 0
        while plan and plan.scale >= worth_trying and idle < _PATIENCE and self._goes_on():
            self._explore(self._keep(plan), plan.scale)
            found = self._solve(budget, plan.scale) or plan
            idle = 0 if found.scale > (1 + _GAP) * plan.scale else idle + 1
            plan = max(plan, found, key=_scale)._replace(bound=found.bound)
        return plan

    def curve(self, plan: Choice) -> list[Choice]:
        """The best that it finds for some costs around the plan's, while time is left."""
        found, step = [plan], max(plan.cost / 8, self._circuits.least_cost)
        for budget in (plan.cost + number * step for number in _CURVE_STEPS):
            if 0 <= budget < math.inf and time.monotonic() < self.deadline:
                found += filter(None, [self._solve(budget)])
        found.sort(key=lambda each: (each.cost, -each.scale))
        return [
            each
            for place, each in enumerate(found)
            if each is plan or all(each.scale > cheaper.scale for cheaper in found[:place])
        ]

    def _solve(self, budget: float | None, likely: float = 0.0) -> Choice | None:
        """With a budget, it scales the wanted rates to what is `likely`, or else to what might be.

        HiGHS's tolerances are absolute, and circuits that are slow beside that are left out.
        """
        circuits, most = self._circuits, math.inf if budget is None else budget
        rates = {each: use.rate for each, use in circuits.tried.items() if use.rate}
        rates = {each: rate for each, rate in rates.items() if circuits.cost_of(each.sites) <= most}
        top = min(a / b for a, b in zip(circuits.best_rates(most), self.wanted, strict=True))
        share = _LEAST_SHARE / circuits.network.channels.max()
        scale = 1.0 if budget is None else likely or top
        while top:
            wanted = [scale * each for each in self.wanted]
            offered = [each for each, rate in rates.items() if rate >= share * wanted[each.flow]]
            seconds = max((self.deadline - time.monotonic()) / 2, _LEAST_SECONDS)
            gap = 0.0 if budget is None or circuits.can_list else _GAP
            plan = choose(
                circuits, offered, wanted, budget, self._tick, time_limit=seconds, mip_rel_gap=gap
            )
            is_all = budget is None or len(offered) == len(rates)
            if plan and (is_all or plan.scale > _SHARE_TO_TRY):
                return plan._replace(scale=plan.scale * scale, bound=plan.bound * scale)
            if is_all:
                break
            scale *= plan.scale if plan else 0.1
        return None

    def _explore(self, plan: Choice, scale: float) -> None:
        """Tries circuits near the plan's, and builds some flows anew for about `scale`."""
        circuits, rng, flows = self._circuits, self._rng, range(len(self.wanted))
        near = circuits.beside(list(plan.shares)), circuits.under(plan.sites)
        for among, share in zip(near, (_SHARE_TO_TRY, _LEAST_SHARE), strict=True):
            for circuit in takewhile(lambda _: self._has_time(), among):
                circuits.gives(circuit, share * scale * self.wanted[circuit.flow])
        for _ in range(_REBUILDS):
            if self._has_time():
                anew = rng.sample(flows, rng.randint(1, len(flows)))
                needs = {flow: scale * self.wanted[flow] * 5 ** rng.random() / 1.8 for flow in anew}
                circuits.rebuild([c for c in plan.shares if c.flow not in needs], needs, rng)

    def _keep(self, plan: Choice) -> Choice:
        self.best = plan
        self._bar.set_postfix_str(f"best plan costs {plan.cost:g}", refresh=False)
        return plan

    def _has_time(self) -> bool:
        self._tick()
        self.was_cut_short |= time.monotonic() > self.deadline
        return not self.was_cut_short

    def _goes_on(self) -> bool:
        return not self._circuits.can_list and self._has_time()

    def _tick(self) -> None:
        self._bar.update(len(self._circuits.tried) - self._bar.n)


def _scale(plan: Choice) -> float:
    return plan.scale
