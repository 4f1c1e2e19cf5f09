"""The search for a plan: it tries circuits around the best plans, and chooses among all so far."""

import math
import random
import time
from collections.abc import Iterable, Sequence

from tqdm import tqdm

from qnexp.planning.circuits import Circuit, Circuits, Sites
from qnexp.planning.program import Choice, choose

_PATIENCE, _REBUILDS, _SIBLINGS = 2, 12, 8
_LEAST_SHARE = 0.25
"""A circuit that could carry less of its flow's rate is left out of a search."""
_GAP, _LEAST_GAIN = 0.02, 1.02
_LEAST_SECONDS = 2.0
"""What the solver gets even after the time limit, so that there is a plan."""
_CURVE_POINTS = 8


class Search:
    """`wanted` holds each flow's rate. The bar counts the circuits and shows the best plan."""

    def __init__(
        self, circuits: Circuits, wanted: float, seconds: float, bar: "tqdm[None]"
    ) -> None:
        self._circuits, self._bar, self._rng = circuits, bar, random.Random(0)
        self.wanted = [wanted] * len(circuits.flows)
        self.best: Choice | None = None
        """The answer so far."""
        self.was_cut_short = False
        self._left, self._since = seconds, time.monotonic()

    def start(self) -> None:
        """Tries circuits for all rates, from the best that every flow could get down to no cost."""
        circuits = self._circuits
        for circuit in circuits.first():
            circuits.use(circuit)
            self._tick()
        need = min(self._best_rates())
        for _ in range(0 if circuits.can_list or not need else 30):
            needs = dict.fromkeys(range(len(self.wanted)), need := need / 1.6)
            if not circuits.rebuild([], needs, self._rng) or not self._has_time():
                break

    def cheapest(self) -> Choice | None:
        """The cheapest sites that give the wanted rates, and of those the ones with most to spare."""
        self._since, plan, idle = time.monotonic(), self._solve(None), 0
        if plan is None:
            most = self.most(math.inf)
            if most is None or most.scale < 1:
                return None
            plan = self._solve(None) or most._replace(bound=0.0)
        while self._keep(plan).cost and idle < _PATIENCE and self._goes_on():
            for around in filter(None, [plan, self._solve(self._below(plan))]):
                self._explore(around, 1.0)
            found = self._solve(None) or plan._replace(bound=0.0)
            idle = 0 if found.cost < plan.cost else idle + 1
            plan = found if found.cost <= plan.cost else plan._replace(bound=found.bound)
        roomiest = self._solve(plan.cost, at_least=plan.scale)
        if roomiest and roomiest.scale > plan.scale:
            plan = roomiest._replace(bound=plan.bound)
        return self._keep(plan)

    def most(self, budget: float) -> Choice | None:
        """The sites that give every flow the most for this cost. None if some flow gets nothing."""
        self._since, idle = time.monotonic(), 0
        plan = self._solve(budget)
        while plan and self._keep(plan) and idle < _PATIENCE and self._goes_on():
            self._explore(plan, plan.scale)
            found = self._solve(budget, at_least=plan.scale) or plan
            idle = 0 if found.scale > _LEAST_GAIN * plan.scale else idle + 1
            plan = found if found.scale > plan.scale else plan._replace(bound=found.bound)
        return plan

    def curve(self, plan: Choice) -> list[Choice]:
        """The best that it has found for costs around the plan's, while time is left."""
        self._since, found = time.monotonic(), [plan]
        step = max(plan.cost / _CURVE_POINTS, min(self._site_costs(), default=0))
        for number in (-1, 1, -2, 2, -3, 3, -4, -5, -6):
            if step and (budget := plan.cost + number * step) >= 0 and self._spend() > 0:
                found += filter(None, [self._solve(budget)])
        found.sort(key=lambda each: (each.cost, -each.scale))
        return [
            each
            for place, each in enumerate(found)
            if each is plan or all(each.scale > cheaper.scale for cheaper in found[:place])
        ]

    def starved(self, budget: float = math.inf) -> int:
        """The flow whose best circuit gives the least."""
        rates = self._best_rates(budget)
        return rates.index(min(rates))

    def _solve(self, budget: float | None, at_least: float = 0.0) -> Choice | None:
        """It goes on until the circuits that it chooses have been sampled closely."""
        circuits = self._circuits
        while True:
            if (plan := self._choose(budget, at_least)) is None:
                return None
            settled = self._settled(plan.sites)
            if settled and (budget is not None or settled.scale >= 1):
                return settled._replace(bound=plan.bound)
            if not self._has_time() and self._spend() < -3 * _LEAST_SECONDS:
                return None
            for used in plan.shares:  # Those like it would be chosen next, one at a time.
                rate, kind = circuits.use(used, fine=True).rate, (used.flow, len(used.sites))
                rough = {
                    each: use.rate
                    for each, use in circuits.tried.items()
                    if (each.flow, len(each.sites)) == kind and use.rate > rate and not use.is_fine
                }
                for each in sorted(rough, key=rough.__getitem__)[-_SIBLINGS:]:
                    circuits.use(each, fine=True)

    def _choose(self, budget: float | None, at_least: float) -> Choice | None:
        """Scales the wanted rates to about what can be had, since HiGHS's tolerances are absolute."""
        circuits, most = self._circuits, math.inf if budget is None else budget
        rates = self._best_rates(most)
        top = min(rate / wanted for rate, wanted in zip(rates, self.wanted, strict=True))
        scale = 1.0 if budget is None else at_least or top
        while top:
            wanted = [scale * each for each in self.wanted]
            affordable = [each for each in circuits.tried if circuits.cost_of(each.sites) <= most]
            offered = self._worthwhile(affordable, wanted)
            limits = {
                "time_limit": max(self._spend() / 2, _LEAST_SECONDS),
                "mip_rel_gap": 0.0 if budget is None or circuits.can_list else _GAP,
            }
            if plan := choose(circuits, offered, wanted, budget, self._tick, **limits):
                bound = plan.bound if budget is None else plan.bound * scale
                return plan._replace(scale=plan.scale * scale, bound=bound)
            if budget is None or len(offered) == sum(
                bool(circuits.use(c).rate) for c in affordable
            ):
                break
            scale /= 10
        return None

    def _worthwhile(self, among: Iterable[Circuit], wanted: Sequence[float]) -> list[Circuit]:
        circuits = self._circuits
        share = _LEAST_SHARE / (25 if circuits.can_list else 1) / circuits.network.channels.max()
        return [each for each in among if circuits.use(each).rate >= share * wanted[each.flow]]

    def _settled(self, sites: Sites) -> Choice | None:
        """The best use of these sites, by closely sampled yields."""
        circuits = self._circuits
        offered = [each for each in circuits.under(sites) if each in circuits.tried]
        while True:
            best = [0.0] * len(self.wanted)
            for each in offered:
                best[each.flow] = max(best[each.flow], circuits.use(each).rate)
            if not (scale := min(a / b for a, b in zip(best, self.wanted, strict=True))):
                return None
            wanted = [scale * each for each in self.wanted]
            plan = choose(circuits, self._worthwhile(offered, wanted), wanted, math.inf)
            if plan is None or all(circuits.use(each).is_fine for each in plan.shares):
                return plan and plan._replace(scale=plan.scale * scale)
            for each in plan.shares:
                circuits.use(each, fine=True)

    def _explore(self, plan: Choice, scale: float) -> None:
        """Tries circuits near the plan's, and builds some flows anew for about `scale`."""
        circuits, rng, flows = self._circuits, self._rng, range(len(self.wanted))
        for circuit in circuits.beside(list(plan.shares)):
            if self._has_time():
                circuits.use(circuit)
        for _ in range(_REBUILDS):
            if self._has_time():
                anew = rng.sample(flows, rng.randint(1, len(flows)))
                needs = {flow: scale * self.wanted[flow] * 4 ** rng.random() / 1.3 for flow in anew}
                circuits.rebuild([c for c in plan.shares if c.flow not in needs], needs, rng)

    def _best_rates(self, budget: float = math.inf) -> list[float]:
        circuits, rates = self._circuits, [0.0] * len(self.wanted)
        for circuit, use in circuits.tried.items():
            if use.rate > rates[circuit.flow] and circuits.cost_of(circuit.sites) <= budget:
                rates[circuit.flow] = use.rate
        return rates

    def _site_costs(self) -> list[float]:
        return [self._circuits.cost.item(site) for site in self._circuits.candidates]

    def _below(self, plan: Choice) -> float:
        return plan.cost - min(self._site_costs()) / 100

    def _keep(self, plan: Choice) -> Choice:
        self.best = plan
        self._bar.set_postfix_str(f"best plan costs {plan.cost:g}", refresh=False)
        return plan

    def _spend(self) -> float:
        """The seconds that are left. The simulations between two searches do not count."""
        self._left -= (now := time.monotonic()) - self._since
        self._since = now
        return self._left

    def _has_time(self) -> bool:
        self._tick()
        self.was_cut_short |= self._spend() <= 0
        return not self.was_cut_short

    def _goes_on(self) -> bool:
        return not self._circuits.can_list and self._has_time()

    def _tick(self) -> None:
        self._bar.update(len(self._circuits.tried) - self._bar.n)
