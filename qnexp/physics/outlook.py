"""A circuit as plain numbers, what closed forms say of it, and how far its links purify."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from operator import mul, not_
from statistics import NormalDist
from typing import NamedTuple, Self

from qnexp.physics.circuit_kernel import Link, Node, Setup
from qnexp.physics.sampler import memories_for
from qnexp.physics.states import (
    State,
    decayed,
    error_rates_of,
    fidelity_of,
    purified,
    shrunk,
)

KeyFraction = Callable[[float, float], float]
Rounds = tuple[int, ...]
"""The rounds of purification on each link."""

_LEAST_CHANCE, _NORMAL = 1e-100, NormalDist()
_AN_END = (1.0, 0.0, 1.0, math.inf)
"""It does not swap, and it outranks all repeaters."""


class Plan(NamedTuple):
    """A chain under one physics, or all the parts of a network. Equal plans share estimates."""

    setup: Setup
    nodes: tuple[Node, ...]
    links: tuple[Link, ...]

    def along(self, nodes: Sequence[int], links: Sequence[int], ranks: Sequence[float]) -> "Plan":
        """The path through these of its parts, whose repeaters have those ranks."""
        source, *repeaters, end = map(self.nodes.__getitem__, nodes)
        if any(ranks):
            repeaters = [
                Node(*each[:-1], rank) for each, rank in zip(repeaters, ranks, strict=True)
            ]
        weight = math.prod(sorted([node.swap_weight for node in repeaters]))
        stops = Node(*source[:2], *_AN_END), *repeaters, Node(*end[:2], *_AN_END)
        return Plan(
            Setup(weight, *self.setup[1:]), stops, tuple(map(self.links.__getitem__, links))
        )

    @property
    def rounds(self) -> Rounds:
        return tuple([link.rounds for link in self.links])

    def with_rounds(self, rounds: Rounds) -> Self:
        links = (Link(*link[:-1], each) for link, each in zip(self.links, rounds, strict=True))
        return self._replace(links=tuple(links))

    def with_setup(self, **changes: float) -> Self:
        return self._replace(setup=self.setup._replace(**changes))  # type: ignore[arg-type]

    def either_way(self) -> "Plan":
        """The same one for both directions of a path whose repeaters' ranks allow that."""
        return min(self, Plan(self.setup, self.nodes[::-1], self.links[::-1]))

    def news_ns(self) -> tuple[float, float]:
        """The flights from the farthest repeater to the source, and to the destination."""
        flights = [link.flight_ns for link in self.links]
        return sum(flights[:-1]), sum(flights[1:])


class Finished(NamedTuple):
    """A lane's pair once it has been through its rounds of purification."""

    mean_ns: float
    spread_ns: float
    """The standard deviation of the time that it takes."""
    soonest_ns: float
    best: State
    """If every attempt and round works."""
    mean: State


@lru_cache(2**14)
def _finished(link: Link, decay: tuple[float, float], delays: bool, weight: float) -> Finished:
    """`decay` has the rates of the link's two qubits together."""
    if not link.rounds:
        period, chance = link.period_ns, max(-math.expm1(link.log_failure), _LEAST_CHANCE)
        state = decayed((link.x, link.y, link.z), *decay, period * delays)
        spread = period * math.sqrt(1 - chance) / chance
        return Finished(period / chance, spread, period, state, state)
    mean_ns, spread_ns, soonest_ns, best, mean = _finished(
        Link(*link[:-1], link.rounds - 1), decay, delays, weight
    )
    _, best = purified(decayed(best, *decay, soonest_ns), best, weight)
    kept = (math.exp(-rate * (mean_ns - spread_ns)) / (1 + rate * spread_ns) for rate in decay)
    chance, mean = purified(shrunk(mean, *kept), mean, weight)
    best, mean = (decayed(each, *decay, link.flight_ns) for each in (best, mean))
    round_ns = 2 * mean_ns + link.flight_ns
    variance = 2 * spread_ns**2 / chance + (1 - chance) * (round_ns / chance) ** 2
    mean_ns = round_ns / chance
    return Finished(
        mean_ns, min(math.sqrt(variance), mean_ns), 2 * soonest_ns + link.flight_ns, best, mean
    )


def finished(plan: Plan) -> list[Finished]:
    """By link."""
    delays, weight = plan.setup.delays, plan.setup.purification_weight
    return [
        _finished(link, (a.xy_rate + b.xy_rate, a.z_rate + b.z_rate), delays, weight)
        for link, (a, b) in zip(plan.links, pairwise(plan.nodes), strict=True)
    ]


def best_state(plan: Plan) -> State:
    """No pair is better: every attempt works, and qubits wait only for swaps and for news."""
    purifies = plan.setup.most_rounds and any(plan.rounds)
    return _joined(plan, [each.best for each in finished(plan)] if purifies else ())


def _joined(plan: Plan, purified_states: Sequence[State]) -> State:
    """A pair that waits for no other. By link, it takes the states of the links that purify."""
    attempts_ns, _, xs, ys, zs, flights_ns, rounds = zip(*plan.links, strict=True)
    xy_rates, z_rates, _, swaps_ns, *_ = zip(*plan.nodes, strict=True)
    if not plan.setup.delays:
        attempts_ns = (0,) * len(rounds)
    if purified_states and any(rounds):  # Their states have decayed during the attempts already.
        links = zip(plan.links, purified_states, strict=True)
        xs, ys, zs = zip(*(own if link.rounds else link[2:5] for link, own in links), strict=True)
        attempts_ns = tuple(map(mul, attempts_ns, map(not_, rounds)))
    weight = plan.setup.swaps_weight
    state = shrunk((math.prod(xs), math.prod(ys), math.prod(zs)), weight, weight)
    # Each node's qubits are stored for their attempts, and both of a repeater's for its swap.
    stored_ns = list(
        map(sum, zip((0, *attempts_ns), (*attempts_ns, 0), swaps_ns, swaps_ns, strict=True))
    )
    if plan.setup.measures:
        stored_ns[0] = stored_ns[-1] = 0
    elif len(rounds) > 1:
        stored_ns[0] += flights_ns[0] + swaps_ns[1]
        stored_ns[-1] += flights_ns[-1] + swaps_ns[-2]
        # One end or the other also waits for the news of the far repeaters.
        rates = min(xy_rates[0], xy_rates[-1]), min(z_rates[0], z_rates[-1])
        state = decayed(state, *rates, 2 * sum(flights_ns[1:-1]))
    return decayed(state, sum(map(mul, xy_rates, stored_ns)), sum(map(mul, z_rates, stored_ns)), 1)


class Outlook:
    """A rough picture of a circuit of width 1, as rounds in which each link makes one pair.

    It knows nothing of cutoffs, and takes a failed swap to lose the whole round. What a pair loses
    by waiting is taken to follow a log-normal law.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, self.links = plan, (links := finished(plan))
        self.best = _joined(plan, [each.best for each in links])
        self.swaps_work = math.prod([node.swap_success for node in plan.nodes[1:-1]])
        slowest_ns = _latest(links)
        # A repeater waits for the later of its links, or for the slowest one to make room.
        waits = [
            max(2 * _latest((a, b)), slowest_ns + min(a.mean_ns, b.mean_ns)) - a.mean_ns - b.mean_ns
            for a, b in pairwise(links)
        ]
        ends = (links[0], links[-1])
        first, last = (0.0 if plan.setup.measures else slowest_ns - end.mean_ns for end in ends)
        xy_rates, z_rates, *_ = zip(*plan.nodes, strict=True)
        xy, z = (sum(map(mul, rates, (first, *waits, last))) for rates in (xy_rates, z_rates))
        unwaited = _joined(plan, [each.mean for each in links])
        variation = max(links).spread_ns / slowest_ns * (2 / len(links)) ** 0.25
        self._sigma = math.sqrt(math.log1p(variation**2 + 0.01))
        shape = 1 / math.expm1(self._sigma**2)
        self.mean = shrunk(unwaited, (1 + xy / shape) ** -shape, (1 + z / shape) ** -shape)
        held_ns = 0.0 if plan.setup.measures else sum(plan.news_ns()) / 2
        # An end's link has a head start on the news unless it is the slowest.
        late_ns = held_ns * max(end.mean_ns for end in ends) / slowest_ns
        self.round_ns = slowest_ns + late_ns + max(node.swap_ns for node in plan.nodes)

    def passing(self, threshold: float) -> tuple[float, State]:
        """The share of its pairs that have this fidelity, and their mean state."""
        best, mean = fidelity_of(self.best) - 0.25, fidelity_of(self.mean) - 0.25
        if best < (least := threshold - 0.25):
            return 0.0, self.best
        if least <= 0 or mean >= best * (1 - 1e-9):
            return 1.0, self.mean
        return self._best_share(math.log(best / least) / math.log(best / max(mean, 1e-9 * best)))

    def _best_share(self, slack: float) -> tuple[float, State]:
        """Of the pairs that lose at most `slack` times what the mean pair does."""
        score = math.log(max(slack, 1e-9)) / self._sigma + self._sigma / 2
        share = max(_NORMAL.cdf(score), 1e-12)
        loss = min(_NORMAL.cdf(score - self._sigma) / share, slack)
        x, y, z = (a + (b - a) * loss for a, b in zip(self.best, self.mean, strict=True))
        return share, (x, y, z)

    def rate(self, key_fraction: KeyFraction | None = None) -> tuple[float, State]:
        """Its pairs for each ns, and their mean state.

        With `key_fraction`, the threshold is raised to whatever gives the most key.
        """
        share, state = self.passing(self.plan.setup.threshold)
        if key_fraction and key_fraction(*error_rates_of(state)) < 0.2:
            stricter = (each for each in map(self._best_share, (1.0, 0.5, 0.2)) if each[0] < share)
            share, state = max(
                (share, state),
                *stricter,
                (0.0, state),
                key=lambda each: each[0] * key_fraction(*error_rates_of(each[1])),
            )
        return share * self.swaps_work / self.round_ns, state

    def first_chance(self, slot_ns: float) -> float:
        """The chance of a pair within that time from a cold start."""
        usable_ns, ready = slot_ns - sum(self.plan.news_ns()) / 2, 1.0
        for link, each in zip(self.plan.links, self.links, strict=True):
            if link.rounds:
                late = max(usable_ns - each.mean_ns + each.spread_ns, 0) / max(each.spread_ns, 1)
                ready *= -math.expm1(-late)
            else:
                ready *= link.herald_chance(usable_ns)
        good = self.swaps_work * self.passing(self.plan.setup.threshold)[0]
        return ready * (1 - math.pow(1 - good, max(usable_ns / self.round_ns, 1)))


def _latest(links: Sequence[Finished]) -> float:
    """About the mean of the latest of their times. It is exact for two exponential ones."""
    slowest, *others = sorted(links, reverse=True)
    mean, spreads = slowest.mean_ns, slowest.spread_ns
    for each in others:
        if spread := each.spread_ns:
            spreads += spread
            head_start = max(slowest.mean_ns - slowest.spread_ns - each.mean_ns + spread, 0)
            mean += spread * spread / spreads * math.exp(-head_start / spread)
    return mean


def ways_to_purify(plan: Plan, most: int, memories: Sequence[int] | None) -> Iterator[Plan]:
    """The few choices of rounds that can be best, from no rounds on.

    The slowest link sets the pace, so each link may as well purify for as long as that one takes.
    """
    yield plan
    count = len(plan.links)
    by_rounds = [finished(plan.with_rounds((rounds,) * count)) for rounds in range(most + 1)]
    seen = {plan.rounds}
    for rounds, links in enumerate(by_rounds):
        times = sorted(each.mean_ns for each in links)
        budgets = (times[0], times[count // 2], times[-1]) if rounds else (times[-1],)
        for choice in (*(_within(by_rounds, ns, memories) for ns in budgets), (rounds,) * count):
            if choice not in seen and fits(choice, memories):
                seen.add(choice)
                yield plan.with_rounds(choice)


def _within(
    by_rounds: Sequence[Sequence[Finished]], budget_ns: float, memories: Sequence[int] | None
) -> Rounds:
    """Each link's best rounds within a mean time. The noisiest links get the memories first."""
    chosen = [0] * len(by_rounds[0])
    for link in sorted(range(len(chosen)), key=lambda link: sum(by_rounds[0][link].mean)):
        for rounds, links in enumerate(by_rounds):
            is_better = sum(links[link].mean) > sum(by_rounds[chosen[link]][link].mean)
            tried = (*chosen[:link], rounds, *chosen[link + 1 :])
            if is_better and links[link].mean_ns <= budget_ns and fits(tried, memories):
                chosen[link] = rounds
    return tuple(chosen)


def fits(rounds: Rounds, memories: Sequence[int] | None) -> bool:
    """A link of r rounds holds r + 1 pairs."""
    if not memories:
        return True
    needs = memories_for([each + 1 for each in rounds])
    return all(need <= room for need, room in zip(needs, memories, strict=True))
