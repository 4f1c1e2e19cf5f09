"""A circuit as plain numbers, what closed forms say of it, and how far its links purify."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from operator import le, mul
from statistics import NormalDist
from typing import Any, NamedTuple, Self

from qnexp.compiled import lazy
from qnexp.physics.chain import memories_for
from qnexp.physics.states import State, decayed, fidelity_of, purified, shrunk

KeyOfState = Callable[[State], float]
"""The secret bits of a pair in a state."""

_LEAST_CHANCE, _NORMAL = 1e-100, NormalDist()
_AN_END = (1.0, 0.0, 1.0, math.inf)
"""It does not swap, and it outranks all repeaters."""


class Setup(NamedTuple):
    """What holds for the whole circuit."""

    swaps_weight: float
    """What all the swaps together multiply the state by."""
    cutoff_ns: float
    threshold: float
    most_rounds: int
    purification_weight: float
    delays: bool
    measures: bool
    confirmation_ns: float = 0
    """What a delivery takes beyond the news of its swaps."""


class Node(NamedTuple):
    xy_rate: float
    """This and the next are a stored qubit's `Decay`, per ns."""
    z_rate: float
    swap_success: float
    swap_ns: float
    swap_weight: float
    rank: float = 0


class Link(NamedTuple):
    """One link, or with arrays for values, all the links of a network."""

    period_ns: Any
    log_failure: Any
    """Of one attempt."""
    x: Any
    """This and the next two are the state of a fresh pair."""
    y: Any
    z: Any
    flight_ns: Any = 0
    """Of news from one of its nodes to the other."""
    rounds: int = 0
    """Of purification."""

    def herald_chance(self, time_ns: float) -> float:
        """The chance that one of the attempts that fit that time works."""
        return -math.expm1(max(time_ns, 0) // self.period_ns * self.log_failure)


class Spec(NamedTuple):
    """A chain under one physics, or all the parts of a network. Equal specs share estimates."""

    setup: Setup
    nodes: tuple[Node, ...]
    links: tuple[Link, ...]

    def along(self, nodes: Sequence[int], links: Sequence[int], ranks: Sequence[float]) -> "Spec":
        """The path through these of its parts, whose repeaters have those ranks."""
        source, *inner, end = [self.nodes[node] for node in nodes]
        if any(ranks):
            inner = [Node(*node[:-1], rank) for node, rank in zip(inner, ranks, strict=True)]
        setup = Setup(math.prod(sorted([node.swap_weight for node in inner])), *self.setup[1:])
        stops = Node(*source[:2], *_AN_END), *inner, Node(*end[:2], *_AN_END)
        return Spec(setup, stops, tuple([self.links[link] for link in links]))

    @property
    def rounds(self) -> tuple[int, ...]:
        return tuple([link.rounds for link in self.links])

    @property
    def light_ns(self) -> list[float]:
        """By node, the flight of news from the source."""
        return list(accumulate([link.flight_ns for link in self.links], initial=0.0))

    def with_rounds(self, rounds: Sequence[int]) -> Self:
        links = (Link(*link[:-1], each) for link, each in zip(self.links, rounds, strict=True))
        return self._replace(links=tuple(links))

    def with_setup(self, **changes: Any) -> Self:
        return self._replace(setup=self.setup._replace(**changes))

    def either_way(self) -> "Spec":
        """The same one for both directions of a path whose repeaters' ranks allow that."""
        return min(self, Spec(self.setup, self.nodes[::-1], self.links[::-1]))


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
def _finished(link: Link, xy_rate: float, z_rate: float, delays: bool, weight: float) -> Finished:
    """The rates are those of the link's two qubits together, and `weight` is a round's."""
    decay = xy_rate, z_rate
    if not link.rounds:
        period, chance = link.period_ns, max(-math.expm1(link.log_failure), _LEAST_CHANCE)
        state = decayed((link.x, link.y, link.z), *decay, period * delays)
        spread = period * math.sqrt(1 - chance) / chance
        return Finished(period / chance, spread, period, state, state)
    half = _finished(link._replace(rounds=link.rounds - 1), *decay, delays, weight)
    _, best = purified(decayed(half.best, *decay, half.soonest_ns), half.best, weight)
    least_wait_ns = half.mean_ns - half.spread_ns
    kept = (math.exp(-rate * least_wait_ns) / (1 + rate * half.spread_ns) for rate in decay)
    chance, mean = purified(shrunk(half.mean, *kept), half.mean, weight)
    best, mean = (decayed(each, *decay, link.flight_ns) for each in (best, mean))
    mean_ns = (2 * half.mean_ns + link.flight_ns) / chance
    spread = min(math.sqrt(2 * half.spread_ns**2 / chance + (1 - chance) * mean_ns**2), mean_ns)
    return Finished(mean_ns, spread, 2 * half.soonest_ns + link.flight_ns, best, mean)


class Outlook:
    """A rough picture of a circuit of width 1, as rounds in which each link makes one pair.

    It knows nothing of cutoffs, and takes a failed swap to lose the whole round. What a pair loses
    by waiting is taken to follow a log-normal law. Only `best` and `soonest_ns` are exact.
    """

    def __init__(self, spec: Spec) -> None:
        setup, nodes, links = self.spec = spec
        rates = [node[:2] for node in nodes]
        for end in (0, -1):
            if setup.measures and not links[end].rounds:
                rates[end] = 0, 0
        self.links = [
            _finished(link, a[0] + b[0], a[1] + b[1], setup.delays, setup.purification_weight)
            for link, (a, b) in zip(links, pairwise(rates), strict=True)
        ]
        self.best = self._joined([link.best for link in self.links])
        """No pair is better: every attempt works, and qubits wait only for swaps and for news."""
        self.swaps_work = math.prod([node.swap_success for node in nodes])
        self.can_pass = fidelity_of(self.best) >= setup.threshold

    def _joined(self, states: Sequence[State]) -> State:
        """What becomes of a pair on each link, if none waits for another."""
        setup, (source, *repeaters, end), links = self.spec
        x = y = z = setup.swaps_weight
        for state in states:
            x, y, z = x * state[0], y * state[1], z * state[2]
        stored = [(node, 2 * node.swap_ns) for node in repeaters if node.swap_ns]
        if repeaters and not setup.measures:
            stored.append((source, links[0].flight_ns + repeaters[0].swap_ns))
            stored.append((end, links[-1].flight_ns + repeaters[-1].swap_ns))
            # One end or the other also waits for the news of the far repeaters.
            better = min(source.xy_rate, end.xy_rate), min(source.z_rate, end.z_rate)
            x, y, z = decayed((x, y, z), *better, 2 * sum([link.flight_ns for link in links[1:-1]]))
        for node, time_ns in stored:
            x, y, z = decayed((x, y, z), node.xy_rate, node.z_rate, time_ns)
        return x, y, z

    @property
    def soonest_ns(self) -> float:
        """From a cold start until its first pair can be confirmed."""
        light_ns, times = self.spec.light_ns, [link.soonest_ns for link in self.links]
        # News of a link's pair leaves from each of its repeaters for the end beyond that link.
        for node in range(1, len(self.links)):
            times.append(times[node - 1] + light_ns[node])
            times.append(times[node] + light_ns[-1] - light_ns[node])
        return max(times) + self.spec.setup.confirmation_ns

    @lazy
    def mean(self) -> State:
        """A repeater waits for the later of its links, or for the slowest one to make room."""
        (setup, nodes, _), links, slowest_ns = self.spec, self.links, self._slowest_ns
        waits = [0.0 if setup.measures else slowest_ns - links[end].mean_ns for end in (0, -1)]
        for left, right in pairwise(links):
            slow, quick = (left, right) if left > right else (right, left)
            until_ns = max(2 * _latest(slow, quick), slowest_ns + quick.mean_ns)
            waits.insert(-1, until_ns - slow.mean_ns - quick.mean_ns)
        xy = sum(map(mul, waits, [node.xy_rate for node in nodes]))
        z = sum(map(mul, waits, [node.z_rate for node in nodes]))
        unwaited = self._joined([link.mean for link in links]) if setup.most_rounds else self.best
        variance = (max(links).spread_ns / slowest_ns) ** 2 * math.sqrt(2 / len(links)) + 0.01
        self._sigma = math.sqrt(math.log1p(variance))  # Of the log of what a pair loses.
        return shrunk(unwaited, *[(1 + loss * variance) ** (-1 / variance) for loss in (xy, z)])

    @lazy
    def round_ns(self) -> float:
        """An end's link has a head start on the news, unless it is the slowest link."""
        held_ns = 0.0 if self.spec.setup.measures else self._news_ns
        late_ns = held_ns * max(self.links[0], self.links[-1]).mean_ns / self._slowest_ns
        return self._slowest_ns + late_ns + max([node.swap_ns for node in self.spec.nodes])

    @lazy
    def _slowest_ns(self) -> float:
        return _latest(*sorted(self.links, reverse=True))

    @property
    def _news_ns(self) -> float:
        """The mean of the flights from the farthest repeater to each of the two ends."""
        light_ns = self.spec.light_ns
        return (light_ns[-2] + light_ns[-1] - light_ns[1]) / 2

    @lazy
    def passing(self) -> tuple[float, State]:
        """The share of its pairs that meet the threshold, and their mean state."""
        best, mean = fidelity_of(self.best) - 0.25, fidelity_of(self.mean) - 0.25
        if best < (least := self.spec.setup.threshold - 0.25):
            return 0.0, self.best
        if least <= 0 or mean >= best * (1 - 1e-9):
            return 1.0, self.mean
        return self._best_share(math.log(best / least) / math.log(best / max(mean, 1e-9 * best)))

    def _best_share(self, slack: float) -> tuple[float, State]:
        """Of the pairs that lose at most `slack` times what the mean pair does."""
        score = math.log(max(slack, 1e-9)) / self._sigma + self._sigma / 2
        share = max(_NORMAL.cdf(score), 1e-12)
        loss = min(_NORMAL.cdf(score - self._sigma) / share, slack)
        x, y, z = [a + (b - a) * loss for a, b in zip(self.best, self.mean, strict=True)]
        return share, (x, y, z)

    def rate(self, key_of: KeyOfState | None = None) -> tuple[float, State]:
        """Its pairs for each ns, and their mean state.

        With `key_of`, the threshold is raised to whatever gives the most key.
        """
        share, state = self.passing
        if key_of and key_of(state) < 0.2:
            stricter = [each for each in map(self._best_share, (1.0, 0.5, 0.2)) if each[0] < share]
            share, state = max([self.passing, *stricter], key=lambda way: way[0] * key_of(way[1]))
        return share * self.swaps_work / self.round_ns, state

    def first_chance(self, slot_ns: float) -> float:
        """The chance of a pair within that time from a cold start."""
        usable_ns, ready = slot_ns - self._news_ns, 1.0
        for link, each in zip(self.spec.links, self.links, strict=True):
            if link.rounds:
                late = max(usable_ns - each.mean_ns + each.spread_ns, 0) / max(each.spread_ns, 1)
                ready *= -math.expm1(-late)
            else:
                ready *= link.herald_chance(usable_ns)
        good = self.swaps_work * self.passing[0]
        return ready * (1 - math.pow(1 - good, max(usable_ns / self.round_ns, 1)))


def _latest(slowest: Finished, *others: Finished) -> float:
    """About the mean of the latest of their times. It is exact for two exponential ones."""
    mean, spreads = slowest.mean_ns, slowest.spread_ns
    for each in others:
        if spread := each.spread_ns:
            spreads += spread
            head_start = max(slowest.mean_ns - slowest.spread_ns - each.mean_ns + spread, 0)
            mean += spread * spread / spreads * math.exp(-head_start / spread)
    return mean


def ways_to_purify(spec: Spec, memories: Sequence[int] | None) -> Iterator[Spec]:
    """The few choices of rounds that can be best, from no rounds on.

    The slowest link sets the pace, so each link may as well purify for as long as that one takes.
    """
    equal = [(rounds,) * len(spec.links) for rounds in range(spec.setup.most_rounds + 1)]
    by_rounds = [Outlook(spec.with_rounds(each)).links for each in equal]
    choices = [equal[0]]
    for rounds, links in enumerate(by_rounds):
        times = sorted(link.mean_ns for link in links)
        budgets = (times[0], times[len(times) // 2], times[-1]) if rounds else (times[-1],)
        choices += [_within(by_rounds, budget_ns, memories) for budget_ns in budgets]
        if fits(equal[rounds], memories):
            choices.append(equal[rounds])
    return map(spec.with_rounds, dict.fromkeys(choices))


def _within(
    by_rounds: Sequence[Sequence[Finished]], budget_ns: float, memories: Sequence[int] | None
) -> tuple[int, ...]:
    """Each link's best rounds within a mean time. The noisiest links get the memories first."""
    chosen = [0] * len(by_rounds[0])
    for link in sorted(range(len(chosen)), key=lambda link: sum(by_rounds[0][link].mean)):
        for rounds, links in enumerate(by_rounds):
            is_better = sum(links[link].mean) > sum(by_rounds[chosen[link]][link].mean)
            tried = (*chosen[:link], rounds, *chosen[link + 1 :])
            if is_better and links[link].mean_ns <= budget_ns and fits(tried, memories):
                chosen[link] = rounds
    return tuple(chosen)


def fits(rounds: Sequence[int], memories: Sequence[int] | None) -> bool:
    """A link of r rounds holds r + 1 pairs."""
    return not memories or all(map(le, memories_for([each + 1 for each in rounds]), memories))
