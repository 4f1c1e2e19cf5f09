"""One chain of repeaters as plain numbers: what it delivers, and how far its links purify."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache
from itertools import accumulate, chain, islice
from operator import mul, truediv
from typing import NamedTuple

import numpy as np

from qnexp.causes import LOW_FIDELITY, NO_CAUSE, OUT_OF_TIME, PHOTONS_LOST, SWAP_FAILED
from qnexp.network.network import Floats
from qnexp.physics.backend import top_of_interval, yield_of
from qnexp.physics.chain import PathLaw, Yield
from qnexp.physics.key import key_fraction_of
from qnexp.physics.repeater_kernel import NEVER, Setup, Shelf, State, decayed, dejmps, sample, tally

Rounds = tuple[int, ...]
"""The rounds of purification on each link."""
Numbers = tuple[float, ...]

_OUTCOMES_IN_A_LAW = 8
_KEPT = 2**15
"""Estimates outlive the router's caches, which every outage empties."""
_PAIRS_IN_A_SHORT_SLOT = 12
"""What its slowest link could make in that time."""
_MOST_CHANCE = 0.995
"""As high as an estimate from the fewest draws gets."""
_FEWEST_BATCHES, _MOST_BATCHES = 6, 40
_FEW_SUCCESSES = 10
_ROUGH_PAIRS, _TOO_FEW_TO_COMPARE, _ROUGH_WORK = 300, 50, 20_000
_WORTH_A_CHANGE, _CLOSE = 1.04, 0.7


class RepeaterChain(NamedTuple):
    """A chain under one physics. Equal chains share their estimates."""

    setup: Setup
    """Its `fresh_weight` is that of the chain without purification."""
    depolarizing: Numbers
    """This and the next four are by node, as in the kernel's `Node`."""
    dephasing: Numbers
    swap_success: Numbers
    ranks: Numbers
    light_ns: Numbers
    period_ns: Numbers
    """This and the next three are by link."""
    log_failure: Numbers
    weights: Numbers
    rounds: Rounds
    has_dead_link: bool

    def packed(self) -> tuple[Floats, Shelf]:
        """The path as the kernels take it."""
        setup, links, shelf = self.setup, len(self.rounds), None
        if any(self.rounds):
            shelf = np.empty((max(self.rounds), 4))
            kept = (w for w, rounds in zip(self.weights, self.rounds, strict=True) if not rounds)
            setup = setup._replace(fresh_weight=self._swaps_weight() * math.prod(kept))
        in_turn = (0, *sorted(range(1, links), key=self.ranks.__getitem__), links)
        by_node = (self.depolarizing, self.dephasing, self.swap_success, self.ranks, in_turn)
        by_link = (self.period_ns, self.log_failure, self.weights, self.rounds)
        nodes = zip(*by_node, self.light_ns, *[(*each, 0) for each in by_link], strict=True)
        return np.fromiter(chain(setup, *nodes), float), shelf

    def _swaps_weight(self) -> float:
        links = math.prod(self.weights)
        return self.setup.fresh_weight / links if links else 0.0

    def obstacle(self) -> int:
        """The cause for which it can never succeed, if there is one."""
        setup = self.setup
        if self.best_fidelity() < setup.threshold:
            return LOW_FIDELITY
        soonest_ns = max(map(math.ldexp, self.period_ns, self.rounds))  # r rounds take 2^r pairs.
        if soonest_ns + setup.flight_ns > setup.slot_ns:
            return OUT_OF_TIME
        if self.has_dead_link:
            return PHOTONS_LOST
        return NO_CAUSE if all(self.swap_success[1:-1]) else SWAP_FAILED

    def best_state(self) -> State:
        """Of an end-to-end pair if every attempt works and no finished pair waits."""
        if not (self.setup.delays or any(self.rounds)):
            return (self.setup.fresh_weight,) * 3
        links = map(self._best_on_link, range(len(self.rounds)))
        x, y, z = (self._swaps_weight() * math.prod(each) for each in zip(*links, strict=True))
        return x, y, z

    def best_fidelity(self) -> float:
        x, y, z = self.best_state()
        return (1 + (x + y + z)) / 4

    def _best_on_link(self, link: int) -> State:
        setup, ends, took_ns = self.setup, slice(link, link + 2), self.period_ns[link]
        rates = (
            setup.depolarizing_per_ns * sum(self.depolarizing[ends]),
            setup.dephasing_per_ns * sum(self.dephasing[ends]),
        )
        round_ns = (self.light_ns[link + 1] - self.light_ns[link]) * setup.delays
        state = decayed((float(self.weights[link]),) * 3, *rates, took_ns * setup.delays)
        for _ in range(self.rounds[link]):
            _, state = dejmps(decayed(state, *rates, took_ns), state, setup.purification_weight)
            state, took_ns = decayed(state, *rates, round_ns), 2 * took_ns + round_ns
        return state

    def attempts(self) -> list[float]:
        """By link, the attempts that end early enough for a delivery."""
        usable_ns = max(self.setup.slot_ns - self.setup.flight_ns, 0)
        return [usable_ns // period_ns for period_ns in self.period_ns]

    def herald_chances(self) -> list[float]:
        """By link, the chance that one of those attempts works."""
        logs = zip(self.attempts(), self.log_failure, strict=True)
        return [-math.expm1(attempts * max(log_failure, -1e3)) for attempts, log_failure in logs]

    def chance_at_most(self, draws: int) -> float:
        """Exact on one link. Where draws show next to nothing, the links' chances prove more."""
        if self.obstacle():
            return 0.0
        bound = math.prod(self.herald_chances())
        if self.rounds == (0,) or bound < 0.01 / draws:
            return bound
        won = tally(*self.packed(), 0.0, draws, 1, NEVER, NEVER)[1]
        return min(top_of_interval(won, draws), bound if won < _FEW_SUCCESSES else 1.0)


@lru_cache(_KEPT)
def estimated_law(chain: RepeaterChain) -> PathLaw:
    """Its chance is 0 only for a chain with an obstacle, and never 1, which no sample can show."""
    pairs_held = max(chain.rounds) + 1
    if chain.obstacle():
        return PathLaw(pairs_held=pairs_held)
    groups = np.zeros((3, _OUTCOMES_IN_A_LAW))
    draws = sample(*chain.packed(), groups)
    times_us, counts, fidelities = groups[:, groups[1] > 0].tolist()
    if not counts:
        times_us, counts, fidelities = [chain.setup.slot_ns / 1000], [0.5], [chain.best_fidelity()]
    cumulative = (min(won, draws - 0.5) / draws for won in accumulate(counts))
    return PathLaw(tuple(times_us), tuple(cumulative), tuple(fidelities), pairs_held)


def rough_chance(chain: RepeaterChain) -> float:
    """A slot that is long for the chain is taken as several short ones, which each start afresh.

    A chain that seldom delivers would otherwise run through the whole slot in every draw.
    """
    setup, least_ns = chain.setup, map(math.ldexp, chain.period_ns, chain.rounds)
    chances = (max(-math.expm1(each), 1e-100) for each in chain.log_failure)
    slowest_ns = max(map(truediv, least_ns, chances))
    short_ns = setup.flight_ns + _PAIRS_IN_A_SHORT_SLOT * slowest_ns
    if setup.slot_ns < 2 * short_ns:
        return estimated_law(chain).success_probability
    short = chain._replace(setup=setup._replace(slot_ns=round(short_ns)))
    missed = (1 - estimated_law(short).success_probability) ** (setup.slot_ns / short_ns)
    return min(1 - missed, _MOST_CHANCE)


@lru_cache(_KEPT)
def estimated_yield(chain: RepeaterChain, precision: float) -> Yield:
    """Batches from fixed seeds, until 2.5 standard errors are within the precision.

    The work is bounded, however long the slot is and however seldom the chain delivers.
    """
    if chain.obstacle():
        return Yield()
    x, _, z = chain.best_state()
    best_errors = (1 - x) / 2, (1 - z) / 2
    if chain.rounds == (0,):
        return yield_of(chain.attempts()[0] * -math.expm1(chain.log_failure[0]), *best_errors)
    if (bound := math.prod(chain.herald_chances())) < 1e-6:
        return yield_of(bound, *best_errors)
    path, work = chain.packed(), round(1000 / precision**2)
    batches: list[list[float]] = []
    size = max(round(0.6 / precision**2), 50)
    while work > 0 and len(batches) < _MOST_BATCHES:
        *batch, done = tally(*path, len(batches) / _MOST_BATCHES, NEVER, 2 * size, size, work)
        batches.append(batch)
        work -= done
        if len(batches) >= _FEWEST_BATCHES and _are_enough(batches, precision / 2.5):
            break
    slots, pairs, errors_x, errors_z = map(sum, zip(*batches, strict=True))
    if not pairs:
        return yield_of(min(0.5 / slots, bound), *best_errors)
    return yield_of(pairs / slots, errors_x / pairs, errors_z / pairs)


def _are_enough(batches: list[list[float]], error: float) -> bool:
    """Whether the means of the pairs and the key have this relative standard error."""
    yields = [
        (pairs / slots, pairs / slots * key_fraction_of(errors_x / pairs, errors_z / pairs))
        for slots, pairs, errors_x, errors_z in batches
        if pairs
    ]
    count = len(yields)
    for values in zip(*yields, strict=True):
        mean = sum(values) / count
        # Few batches understate their spread too often, hence the 3.
        if sum((each - mean) ** 2 for each in values) > count * (count - 3) * (error * mean) ** 2:
            return False
    return True


def purified_chains(
    chain: RepeaterChain, most: int, memories: Sequence[int] | None
) -> Iterator[RepeaterChain]:
    """With equal rounds on every link, and then with rounds added where they gain most fidelity."""
    links = range(len(chain.rounds))
    for rounds in ((each,) * len(links) for each in range(most + 1)):
        if not any(rounds) or _fits(rounds, memories):
            yield chain._replace(rounds=rounds)
    while True:
        more = (_changed(chain.rounds, link, 1) for link in links if chain.rounds[link] < most)
        options = [chain._replace(rounds=rounds) for rounds in more if _fits(rounds, memories)]
        if not options:
            return
        yield (chain := max(options, key=RepeaterChain.best_fidelity))


@lru_cache(_KEPT)
def best_purified(
    chain: RepeaterChain, most: int, memories: tuple[int, ...] | None, for_key: bool
) -> RepeaterChain:
    """The chain with the rounds that stream the most pairs, or the most key. A greedy search."""

    def value(pairs: float, key_bits: float, *errors: float) -> float:
        return key_bits + 1e-9 * pairs if for_key else pairs

    @cache
    def rough(rounds: Rounds) -> tuple[Yield, int]:
        return _rough_yield(chain._replace(rounds=rounds))

    def worth(rounds: Rounds) -> float:
        return value(*rough(rounds)[0])

    if not for_key and rough(chain.rounds)[1] >= _ROUGH_PAIRS:
        # Purifying only ever takes time, so nothing beats the pairs of a chain with no threshold.
        unjudged = chain._replace(setup=chain.setup._replace(threshold=0.0))
        if worth(chain.rounds) * _WORTH_A_CHANGE >= _rough_yield(unjudged)[0].pairs:
            return chain
    options = (each.rounds for each in purified_chains(chain, most, memories))
    rivals = [rounds for rounds in islice(options, most + 1) if len(set(rounds)) == 1]
    best = max(rivals, key=worth)
    if memories or not worth(best):
        best = max((each.rounds for each in purified_chains(chain, most, memories)), key=worth)
    if rough(best)[1] >= _TOO_FEW_TO_COMPARE:
        best = _climbed(best, worth, lambda rounds: max(rounds) <= most and _fits(rounds, memories))
        rivals = [rounds for rounds in rivals if worth(rounds) > _CLOSE * worth(best)]
    # The best of many rough estimates is likely to be a lucky one, so its rivals get a recount.
    finalists = [chain._replace(rounds=rounds) for rounds in dict.fromkeys([*rivals, best])]
    if len(finalists) == 1:
        return finalists[0]
    return max(finalists, key=lambda each: value(*estimated_yield(each, 0.05)))


def _rough_yield(chain: RepeaterChain) -> tuple[Yield, int]:
    """From one short batch, with its number of pairs. An empty one counts as under half a pair."""
    if chain.obstacle():
        return Yield(), 0
    slots, pairs, errors_x, errors_z, _ = tally(
        *chain.packed(), 0.0, NEVER, 2 * _ROUGH_PAIRS, _ROUGH_PAIRS, _ROUGH_WORK
    )
    if not pairs:
        return Yield(0.5 / slots * chain.best_fidelity()), 0
    return yield_of(pairs / slots, errors_x / pairs, errors_z / pairs), pairs


def memories_for(rounds: Rounds) -> tuple[int, ...]:
    """By node. A link of r rounds holds r + 1 pairs."""
    return tuple(a + b + 2 for a, b in zip((-1, *rounds), (*rounds, -1), strict=True))


def _climbed(
    rounds: Rounds, worth: Callable[[Rounds], float], allowed: Callable[[Rounds], bool]
) -> Rounds:
    """Change one link by one round at a time, for as long as that is clearly better."""
    while True:
        before = rounds
        for link in range(len(rounds)):
            for other in (_changed(rounds, link, -1), _changed(rounds, link, 1)):
                if other[link] >= 0 and allowed(other):
                    rounds = other if worth(other) > _WORTH_A_CHANGE * worth(rounds) else rounds
        if rounds == before:
            return rounds


def _changed(rounds: Rounds, link: int, step: int) -> Rounds:
    return (*rounds[:link], rounds[link] + step, *rounds[link + 1 :])


def _fits(rounds: Rounds, memories: Sequence[int] | None) -> bool:
    needs = memories_for(rounds)
    return not memories or all(need <= room for need, room in zip(needs, memories, strict=True))


def aged(weight: float, depolarizing: float, dephasing: float, ages: Sequence[int]) -> State:
    """The fidelity and error rates of stored pairs after their swaps. The rates are per slot."""
    age = sum(ages)
    weight, coherence = weight * math.exp(-depolarizing * age), math.exp(-dephasing * age)
    return (1 + weight * (1 + 2 * coherence)) / 4, (1 - weight * coherence) / 2, (1 - weight) / 2


def aged_unevenly(
    weight: float, depolarizing: Sequence[float], dephasing: Sequence[float], ages: Sequence[int]
) -> State:
    """The same, with rates for each link."""
    return aged(weight, sum(map(mul, depolarizing, ages)), sum(map(mul, dephasing, ages)), [1])
