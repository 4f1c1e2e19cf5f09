"""The search for a plan: it tries circuits around the best plans, and chooses among all so far."""

import math
import random
import time
from itertools import takewhile
from operator import attrgetter
from typing import Any

from qnexp.planning.circuits import Circuits
from qnexp.planning.program import Choice, choose

_PATIENCE, _REBUILDS, _RUNGS = 3, 12, 30
_SHARE_TO_TRY = 0.25
"""Of its flow's rate, what a circuit near a plan's must be able to carry to be sampled."""
_GAP, _ROUGH_GAP = 0.02, 0.25
"""How far from its best a plan may be under a budget, and where it only guides the search."""
_LEAST_SECONDS = 2.0
"""What the solver gets even after the time limit, so that there is a plan."""
_CURVE_STEPS = (-1, 1, -2, 2, -3, -4)
_BY_COST, _BY_SCALE = attrgetter("cost"), attrgetter("scale")


class Search:
    """Each flow wants the `rate`, until `wanted` is raised. The `bar` counts circuits."""

    def __init__(self, circuits: Circuits, rate: float, seconds: float, bar: Any) -> None:
        self.circuits, self.rate, self._bar, self._rng = circuits, rate, bar, random.Random(0)
        self.wanted = [rate] * len(circuits.flows)
        self.best: Choice | None = None
        """The answer so far."""
        self.is_complete = True
        self.deadline = time.monotonic() + seconds
        # Circuits for all rates, from the best that every flow could get down to no cost.
        for _ in circuits.first():
            bar.update()
        need = min(circuits.best_rates())
        for _ in range(_RUNGS if need else 0):
            needs = dict.fromkeys(range(len(self.wanted)), need := need / 1.6)
            if not (circuits.rebuild([], needs, self._rng) and self._has_time()):
                break

    def cheapest(self) -> Choice | None:
        """The cheapest sites that give the wanted rates, and of those the ones that give most."""
        if not (plan := self._solve(None)):
            self.most(math.inf, is_answer=False)
        if not (plan := plan or self._solve(None)):
            return None
        self.best, idle = plan, 0
        while plan.cost and idle < _PATIENCE and self._has_time():
            # A plan for lower rates is cheaper, and may need only small changes.
            for around in filter(None, [plan, self._solve(None, 0.7 / 3**idle, _ROUGH_GAP)]):
                self._explore(around, 1.0)
            found = self._solve(None) or plan._replace(bound=0.0)
            idle = 0 if found.cost < plan.cost else idle + 1
            self.best = plan = min(found, plan, key=_BY_COST)._replace(bound=found.bound)
        roomiest = self._solve(plan.cost, plan.scale) or plan
        self.best = max(plan, roomiest, key=_BY_SCALE)._replace(bound=plan.bound)
        return self.best

    def most(self, budget: float, is_answer: bool = True) -> Choice | None:
        """The sites that give every flow the most for this cost. None if some flow gets nothing.

        Unless they are the answer, they are improved only if they give half of the wanted rates.
        """
        plan, idle = self.within(budget), 0
        while plan and (is_answer or plan.scale > 0.5) and idle < _PATIENCE and self._has_time():
            self.best = plan if is_answer else self.best
            self._explore(plan, plan.scale)
            found = self._solve(budget, plan.scale) or plan
            idle = 0 if found.scale > (1 + _GAP) * plan.scale else idle + 1
            plan = max(plan, found, key=_BY_SCALE)._replace(bound=found.bound)
        return plan

    def curve(self, plan: Choice) -> list[dict[str, float]]:
        """The best rates that it finds for some costs around the plan's, while time is left."""
        found, step = [plan], max(plan.cost / 8, self.circuits.least_cost)
        for budget in (plan.cost + number * step for number in _CURVE_STEPS):
            if 0 <= budget < math.inf and time.monotonic() < self.deadline:
                found += filter(None, [self.within(budget)])
        found.sort(key=lambda each: (each.cost, -each.scale))
        return [
            {"cost": each.cost, "least": each.scale * self.rate}
            for place, each in enumerate(found)
            if each is plan or all(each.scale > cheaper.scale for cheaper in found[:place])
        ]

    def within(self, budget: float) -> Choice | None:
        """As `most`, with only the circuits so far. It lowers the scale until that fits."""
        rates = self.circuits.best_rates(budget)
        scale = min(rate / wanted for rate, wanted in zip(rates, self.wanted, strict=True))
        slowest = min((use.rate for use in self.circuits.tried.values() if use.rate), default=1)
        while scale:
            plan, has_all = self._solve(budget, scale), scale * max(self.wanted) < slowest
            if has_all or (plan and plan.scale > _SHARE_TO_TRY * scale):
                return plan
            scale = plan.scale if plan else scale / 10
        return None

    def _solve(self, budget: float | None, scale: float = 1, gap: float = 0) -> Choice | None:
        """For `scale` times the wanted rates, which under a budget is a guess of the answer."""
        seconds = max((self.deadline - time.monotonic()) / 2, _LEAST_SECONDS)
        wanted, gap = [scale * each for each in self.wanted], gap if budget is None else _GAP
        plan = choose(self.circuits, wanted, budget, time_limit=seconds, mip_rel_gap=gap)
        return plan and plan._replace(scale=plan.scale * scale, bound=plan.bound * scale)

    def _explore(self, plan: Choice, scale: float) -> None:
        """Tries circuits near the plan's, and builds some flows anew for about `scale`."""
        circuits, rng, flows = self.circuits, self._rng, range(len(self.wanted))
        near = circuits.beside(list(plan.shares)), circuits.under(plan.sites)
        for among, share in zip(near, (_SHARE_TO_TRY, _SHARE_TO_TRY / 8), strict=True):
            for circuit in takewhile(lambda _: self._has_time(), among):
                circuits.gives(circuit, share * scale * self.wanted[circuit.flow])
        for _ in takewhile(lambda _: self._has_time(), range(_REBUILDS)):
            anew = rng.sample(flows, rng.randint(1, len(flows)))
            needs = {flow: scale * self.wanted[flow] * 5 ** rng.random() / 1.8 for flow in anew}
            circuits.rebuild([c for c in plan.shares if c.flow not in needs], needs, rng)

    def _has_time(self) -> bool:
        self._bar.update(len(self.circuits.tried) - self._bar.n)
        self.is_complete &= time.monotonic() <= self.deadline
        return self.is_complete
