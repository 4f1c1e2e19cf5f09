"""Pairs on demand: an allocated path makes its own, and nothing outlives its slot."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from operator import mul
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from qnexp.causes import NO_CAUSE
from qnexp.compiled import clock
from qnexp.errors import InputError
from qnexp.network.network import Network
from qnexp.physics.backend import Backend, PathLaw, cause_at
from qnexp.physics.key import key_fraction_of
from qnexp.supply.base import Delivery, Offer, Pairs, Supply

if TYPE_CHECKING:
    from qnexp.routing.path import Path

_Drawn = tuple[Sequence[Delivery], int]
_PairSampler = Callable[[float], tuple[float, float, int, float, float]]
_Outcomes = tuple[_PairSampler | None, Sequence[float], list[_Drawn | None]]

_HOPELESS, _LONGEST_S = 0.15, 2.0
SAMPLED_PATHS, _PATHS_ASKED, _DRAWS_PER_PATH = 150, 40, 4


class OnDemand(Pairs):
    """An allocated path makes its own pairs, and nothing outlives its slot. It has no keys."""

    name: ClassVar[str] = "on_demand"

    def supply(self, network: Network, physics: Backend, seed: int) -> Supply:
        return _Run().seeded(seed, physics)


class _OnDemandSupply(Supply, Offer):
    """It holds nothing, so all runs share one."""

    can_stream = True

    def __init__(self) -> None:
        self.offer = self

    def __reduce__(self) -> str:
        return "ON_DEMAND"

    def prepare(self, path: "Path") -> _Outcomes:
        """The physics' own sampler, or else the law's bounds and what lies below each."""
        physics, chain = path.context.physics, path.chain
        if sampler := physics.pair_sampler(chain):
            return sampler, (), []
        times_us, bounds, fidelities, _ = path.law
        errors = {each: physics.error_rates(chain, each) for each in set(fidelities)}
        pairs = zip(times_us, fidelities, bounds, strict=False)
        return None, bounds, [*((((time, f, *errors[f]),), NO_CAUSE) for time, f, _ in pairs), None]

    def can_deliver(self, path: "Path") -> bool:
        return path.context.physics.can_deliver(path.chain, lambda: path.law)

    def law(self, path: "Path") -> PathLaw:
        return path.context.physics.law(path.chain)

    def rough_probability(self, path: "Path") -> float:
        if quick := path.context.quick_chance:
            return quick(path.links)
        return path.context.physics.rough_chance(path.chain) or path.success_probability

    def success_probability(self, path: "Path") -> float:
        quick = path.context.quick_chance
        return quick(path.links) if quick else path.law.success_probability

    def fidelity(self, path: "Path") -> float | None:
        return _mean(path.law, path.law.fidelities)

    def swap_probability(self, path: "Path") -> float:
        raise InputError(
            "path.swap_probability: under pairs=on_demand a path may try its swaps many times; "
            "use path.success_probability, or set pairs=reserved"
        )

    def expected_yield(self, path: "Path") -> tuple[float, float]:
        physics, chain = path.context.physics, path.chain
        if path.context.can_stream:
            pairs, key_bits, *_ = physics.expected_yield(chain)
            return pairs, key_bits
        if (fidelity := path.fidelity) is None:
            return 0.0, 0.0
        chance = path.success_probability
        return chance, chance * key_fraction_of(*physics.error_rates(chain, fidelity))

    def deliver(self, path: "Path", uniform: float, most: float) -> _Drawn:
        if most > 1:
            return _streamed(path, uniform, most)
        sampler, bounds, successes = path._prepared
        if sampler:
            time_us, fidelity, cause, error_x, error_z = sampler(uniform)
            return () if cause else ((time_us, fidelity, error_x, error_z),), cause
        if success := successes[bisect_right(bounds, uniform)]:
            return success  # type: ignore[no-any-return]
        return (), cause_at(path._failures, uniform - path.law.success_probability)

    def warnings_before(self, paths: Iterable["Path"], slots: int) -> Iterator[str]:
        """Says so if hardly any path can succeed, and why."""
        deadline, rng = clock() + _LONGEST_S, np.random.default_rng(0)
        seen, total = [], 0.0

        def drawn_causes(path: "Path") -> list[int]:
            return [self.deliver(path, each, 1)[1] for each in rng.random(_DRAWS_PER_PATH).tolist()]

        for path in paths:
            seen.append(path)
            if path.context.physics.samples_chances:  # A few draws cost less than an estimate.
                total += drawn_causes(path).count(NO_CAUSE) / _DRAWS_PER_PATH
            else:
                total += path.success_probability
            if total >= _HOPELESS * SAMPLED_PATHS:
                return
            if clock() > deadline:  # Very slow paths are judged by fewer of them.
                break
        if not seen or total >= _HOPELESS * len(seen):
            return
        opening = f"hardly any path can succeed within a slot ({total / len(seen):.1%} on average)"
        causes = Counter(cause for path in seen[:_PATHS_ASKED] for cause in drawn_causes(path))
        cause = max(filter(None, causes), key=causes.__getitem__, default=NO_CAUSE)
        context = seen[0].context
        why = context.physics.why_hopeless(context.network, [path.chain for path in seen], cause)
        yield f"{opening}: {why}" if why else opening


ON_DEMAND = _OnDemandSupply()


class _Run(Supply):
    can_stream, offer = True, ON_DEMAND

    def deliver(self, path: "Path", uniform: float, most: float) -> _Drawn:
        return ON_DEMAND.deliver(path, uniform, most)

    def warnings_before(self, paths: Iterable["Path"], slots: int) -> Iterator[str]:
        return ON_DEMAND.warnings_before(paths, slots)


def _streamed(path: "Path", uniform: float, most: float) -> _Drawn:
    if most < math.inf:
        delivered, cause = path._stream_sampler(uniform, int(most))
        return delivered[: int(most)], cause
    pairs, first_us, fidelity, error_x, error_z, secret_bits, cause = path._flow_sampler(uniform)
    if not pairs:
        return (), cause
    means = fidelity / pairs, error_x / pairs, error_z / pairs
    return ((first_us, *means, pairs, secret_bits),), NO_CAUSE


def _mean(law: PathLaw, values: Sequence[float]) -> float | None:
    if not law.success_probability:
        return None
    chances = (after - before for before, after in pairwise([0.0, *law.cumulative]))
    return math.fsum(map(mul, chances, values)) / law.success_probability
