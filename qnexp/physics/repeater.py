"""Repeaters with memory: a link keeps its pair while the others go on trying."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from qnexp.causes import LOW_FIDELITY, OUT_OF_TIME, PHOTONS_LOST, SWAP_FAILED
from qnexp.errors import InputError
from qnexp.limits import MAX_ATTEMPTS_PER_SLOT
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics.backend import (
    FIDELITY_TOLERANCE,
    Backend,
    Chain,
    Costs,
    Draw,
    Hertz,
    Microseconds,
    PathLaw,
    Sampler,
    SlotLength,
    Swapping,
)
from qnexp.physics.repeater_estimate import estimated_law, top_of_interval
from qnexp.physics.repeater_kernel import NEVER, Setup, draw, packed
from qnexp.settings import PositiveCount, Probability

_MOST_COST = 1e4
_LEAST_CHANCE = 1e-300


class RepeaterPhysics(Backend):
    """Links herald pairs on their own, and each repeater swaps as soon as it holds two.

    Every allocated path is simulated afresh. `law` is an estimate, within about 0.05.

    >>> round(RepeaterPhysics().law(Chain("ABC", [25, 60], [0.2, 0.2])).success_probability, 1)
    1.0
    """

    slot_us: SlotLength = 50_000.0
    link_efficiency: Probability = 0.4
    """An attempt's chance without fibre loss: coupling, detectors and the Bell measurement."""
    modes: Annotated[PositiveCount, Field(le=10**12)] = 1
    """Attempts made at once, in a multimode memory."""
    prepare_us: Microseconds = 1.0
    """An attempt's time without flight."""
    light_us_per_km: Microseconds = 5.0
    source_fidelity: Probability = 0.99
    """Of a link's fresh pair, a Werner state, unless the link states its own."""
    depolarizing_rate_hz: Hertz = 1.0
    memory_dephasing_rate_hz: Hertz = 0.0
    swap_success: Probability = 1.0
    swap_error: Probability = 0.0
    """A swap multiplies the Werner weight by 1 less this."""
    cutoff_us: Microseconds | None = None
    """The age at which a pair is discarded."""
    fidelity_threshold: Probability = 0.83

    uses_link_fidelity: ClassVar[bool] = True

    @model_validator(mode="after")
    def _check_attempts_take_time(self) -> Self:
        if not self.light_us_per_km and not self.period_ns(0):
            raise ValueError(
                f"prepare_us={self.prepare_us:g}: with physics.light_us_per_km=0, an attempt would "
                "take no time; it must take at least 0.001 µs"
            )
        return self

    def period_ns(self, length_km: float) -> float:
        """From one herald of a link to the next."""
        return round((self.prepare_us + self.light_us_per_km * length_km) * 1000, 0)

    def periods_ns(self, network: Network) -> Floats:
        return np.round((self.prepare_us + self.light_us_per_km * network.length_km) * 1000)

    def log_failure(self, loss_db: Floats) -> Floats:
        """The logarithm of the chance that all modes of an attempt fail."""
        chance = np.clip(self.link_efficiency * 10 ** (-loss_db / 10), _LEAST_CHANCE, 1)
        with np.errstate(divide="ignore"):
            logs: Floats = self.modes * np.log1p(-chance)
        return logs

    def link_weights(self, network: Network) -> Floats:
        """The Werner weight of each link's fresh pairs."""
        stated = (
            np.full(len(network.links), np.nan) if network.fidelity is None else network.fidelity
        )
        fidelities: Floats = np.where(np.isnan(stated), self.source_fidelity, stated)
        return (4 * fidelities - 1) / 3

    def fresh_weight(self, chain: Chain) -> float:
        """The Werner weight of an end-to-end pair whose parts never waited."""
        links, usual = len(chain.length_km), self.source_fidelity
        stated = [usual] * links if chain.fidelity is None else chain.fidelity
        weights = ((4 * (usual if math.isnan(each) else each) - 1) / 3 for each in stated)
        return math.prod(sorted(weights)) * (1 - self.swap_error) ** (links - 1)

    def flight_us(self, chain: Chain) -> float:
        """Until a delivery is confirmed. A single link's herald says it all."""
        return self.light_us_per_km * math.fsum(chain.length_km) * (len(chain.length_km) > 1)

    def passes(self, fidelity: float) -> bool:
        return fidelity >= self.fidelity_threshold - FIDELITY_TOLERANCE

    def outcome_sampler(self, chain: Chain) -> Sampler:
        path, obstacle = self._prepared(chain)
        return partial(_always, obstacle) if obstacle else partial(draw, path)

    def law(self, chain: Chain) -> PathLaw:
        links = list(zip(chain.length_km, chain.attenuation_db_km, strict=True))
        if links[::-1] < links:  # Both directions get the same estimate.
            chain = chain._replace(length_km=chain[1][::-1], attenuation_db_km=chain[2][::-1])
        path, obstacle = self._prepared(chain)
        return PathLaw() if obstacle else estimated_law(path.tobytes())

    def chance_at_most(self, chain: Chain, draws: int) -> float:
        """Exact on one link, and else the top of a 99% Wilson interval from that many draws."""
        path, obstacle = self._prepared(chain)
        if obstacle:
            return 0.0
        if len(chain.length_km) == 1:
            period_ns, log_failure = path[-2:].tolist()
            return -math.expm1(round(self.slot_us * 1000) // period_ns * log_failure)
        return top_of_interval(path, draws)

    def _prepared(self, chain: Chain) -> tuple[Floats, int]:
        """The path as the kernels take it, and the cause for which it cannot succeed, if any."""
        self._check_attempts(min(chain.length_km))
        setup = Setup(
            slot_ns=round(self.slot_us * 1000),
            flight_ns=round(self.flight_us(chain) * 1000),
            cutoff_ns=NEVER if self.cutoff_us is None else round(self.cutoff_us * 1000),
            swap_success=self.swap_success,
            fresh_weight=self.fresh_weight(chain),
            depolarizing_per_ns=self.depolarizing_rate_hz * 1e-9,
            dephasing_per_ns=self.memory_dephasing_rate_hz * 1e-9,
            threshold=self.fidelity_threshold - FIDELITY_TOLERANCE,
        )
        periods = [self.period_ns(km) for km in chain.length_km]
        log_failure = self.log_failure(np.multiply(chain.length_km, chain.attenuation_db_km))
        obstacles = (
            (not self.passes((1 + 3 * setup.fresh_weight) / 4), LOW_FIDELITY),
            (max(periods) + setup.flight_ns > setup.slot_ns, OUT_OF_TIME),
            (not self.link_efficiency, PHOTONS_LOST),
            (not self.swap_success and len(periods) > 1, SWAP_FAILED),
        )
        obstacle = next((cause for holds, cause in obstacles if holds), 0)
        return packed(setup, periods, log_failure.tolist()), obstacle

    def check_network(self, network: Network) -> None:
        self._check_attempts(float(network.length_km.min()))

    def _check_attempts(self, length_km: float) -> None:
        given = f"physics.prepare_us={self.prepare_us:g}"
        if not (period_ns := self.period_ns(length_km)):
            raise InputError(
                f"{given}: an attempt on a link of {length_km:g} km would take no time; it must "
                "take at least 0.001 µs"
            )
        if (attempts := self.slot_us * 1000 / period_ns) > MAX_ATTEMPTS_PER_SLOT:
            raise InputError(
                f"physics.slot_us={self.slot_us:g} with {given}: a link of {length_km:g} km would "
                f"make {attempts:.3g} attempts a slot, and the limit is "
                f"{MAX_ATTEMPTS_PER_SLOT:,}; shorten the slot, or use physics.modes"
            )

    def routing_costs(self, network: Network) -> Costs:
        """A link costs the share of a slot that it needs on average."""
        chance = -np.expm1(self.log_failure(network.length_km * network.attenuation_db_km))
        share = self.periods_ns(network) / 1000 / self.slot_us
        links = share / np.maximum(chance, share / _MOST_COST)
        repeater = -math.log(max(self.swap_success * (1 - self.swap_error), _LEAST_CHANCE))
        # As fine as lets the router add up the dearest path in 64 bits.
        unit = max(1e-9, _MOST_COST * len(network.nodes) ** 2 / 4e18)
        return Costs(links / unit, repeater / unit, unit)

    def noise_by_link(self, network: Network) -> Floats:
        weights = self.link_weights(network) * (1 - self.swap_error)
        noise: Floats = -np.log(np.maximum(weights, 1e-9))
        return noise

    def filters_paths(self, network: Network) -> bool:
        weights = np.sort(self.link_weights(network))[: len(network.nodes) - 1]
        worst = weights.prod() * (1 - self.swap_error) ** (len(weights) - 1)
        return not self.passes((1 + 3 * (worst if weights[0] > 0 else -1 / 3)) / 4)

    @property
    def follows_costs(self) -> bool:
        return True

    @property
    def is_symmetric(self) -> bool:
        return True

    def check_link_pairs(self, supply_name: str) -> None:
        if self.cutoff_us is not None:
            raise InputError(
                f"physics.cutoff_us={self.cutoff_us:g}: under pairs={supply_name}, pairs age by "
                "whole slots; set pairs.cutoff_slots instead"
            )

    def pair_chances(self, network: Network) -> Floats:
        attempts = round(self.slot_us * 1000) // self.periods_ns(network)
        log_failure = self.log_failure(network.length_km * network.attenuation_db_km)
        chances: Floats = -np.expm1(attempts * np.maximum(log_failure, -1e3))
        return chances * (self.link_efficiency > 0)

    def pair_lifetimes(self, network: Network, most: int) -> Integers:
        def lifetime(weight: float) -> int:
            def spoilt(age: int) -> bool:
                return not self.passes(self._aged(weight, [age])[0])

            return 0 if spoilt(0) else bisect_left(range(most), True, key=spoilt)

        distinct, place = np.unique(self.link_weights(network), return_inverse=True)
        return np.array([lifetime(weight) for weight in distinct.tolist()])[place]

    def swap_chances(self, network: Network) -> Floats:
        return np.full(len(network.nodes), self.swap_success)

    def swapping(self, chain: Chain) -> Swapping:
        return Swapping(
            self.swap_success ** (len(chain.length_km) - 1),
            self.slot_us + self.flight_us(chain),
            self.fidelity_threshold - FIDELITY_TOLERANCE,
            partial(self._aged, self.fresh_weight(chain)),
        )

    def _aged(self, weight: float, ages: Sequence[int]) -> tuple[float, float, float]:
        slot_s, age = self.slot_us * 1e-6, sum(ages)
        weight *= math.exp(-2 * self.depolarizing_rate_hz * slot_s * age)
        coherence = math.exp(-2 * self.memory_dephasing_rate_hz * slot_s * age)
        return (
            (1 + weight * (1 + 2 * coherence)) / 4,
            (1 - weight * coherence) / 2,
            (1 - weight) / 2,
        )

    @property
    def fixed_pairs_held(self) -> int:
        return 1

    def for_min_fidelity(self, min_fidelity: float) -> Self:
        threshold = max(self.fidelity_threshold, min_fidelity)
        return self.model_copy(update={"fidelity_threshold": threshold})

    def can_deliver(self, chain: Chain, law: Callable[[], PathLaw]) -> bool:
        return self.passes((1 + 3 * self.fresh_weight(chain)) / 4)


def _always(cause: int, uniform: float) -> Draw:
    return math.inf, math.nan, cause
