"""The paper's hardware, which has no memory: its timing, its losses and its path cost."""

import math
from operator import mul
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from qnexp.causes import OUT_OF_TIME, PHOTONS_LOST, SWAP_FAILED
from qnexp.network.network import Floats, Network
from qnexp.physics.backend import Backend, Costs, Failures, Hertz, Microseconds, SlotLength
from qnexp.physics.law import Chain, PathLaw
from qnexp.settings import PositiveCount, Probability

_COST_OF_A_MICRODECIBEL = math.log(10) / 10 * 1e-6
_MOST_MICRODECIBELS = 1e10

# Keeps an attempt that ends exactly with the slot from being lost to rounding.
TIME_TOLERANCE_US = 1e-9


class Physics(Backend):
    """A repeater chain's hardware. A back end adds `law`."""

    slot_us: SlotLength = 800.0
    attempts: Annotated[PositiveCount, Field(le=10_000)] = 5
    attempt_mode: Literal["sequential", "parallel"] = "sequential"
    source_fidelity: Probability = 0.9
    fidelity_threshold: Probability = 0.83
    depolarizing_rate_hz: Hertz = 1e3
    dephasing_rate_hz: Hertz = 1e5
    light_us_per_km: Microseconds = 5.0
    swap_us: Microseconds = 0.5
    gate_us: Microseconds = 0.01
    coupling_loss: Annotated[Probability, Field(lt=1)] = 0.0
    """The chance, per link, that a photon is lost outside the fibre."""
    swap_success: Annotated[Probability, Field(gt=0)] = 0.8
    swaps_can_fail: bool = False
    """Whether `swap_success` applies to attempts. It always enters the path cost."""

    _unused: ClassVar[dict[str, str]] = {}
    """The keys that have no effect on a back end, each with the reason."""

    def warnings(self) -> list[str]:
        return [
            f"physics.{key}={getattr(self, key)} has no effect: {reason}"
            for key, reason in self._unused.items()
            if getattr(self, key) != type(self).model_fields[key].default
        ]

    def describe(self) -> dict[str, Any]:
        return {key: value for key, value in super().describe().items() if key not in self._unused}

    @property
    def coupling_cost(self) -> float:
        """What each link adds to the path cost, besides its fibre loss."""
        return -math.log1p(-self.coupling_loss)

    @property
    def repeater_cost(self) -> float:
        """The paper's c_mem + c_swap."""
        noise_rate_hz = self.depolarizing_rate_hz + self.dephasing_rate_hz
        return noise_rate_hz * self.swap_us * 1e-6 - math.log(self.swap_success)

    def _routing_costs(self, network: Network) -> Costs:
        unit, most = _COST_OF_A_MICRODECIBEL, _MOST_MICRODECIBELS
        links = network.length_km * network.attenuation_db_km * 1e6 + self.coupling_cost / unit
        return Costs(np.minimum(links, most), min(self.repeater_cost / unit, most), unit)

    def _link_noise(self, network: Network) -> Floats:
        source = -math.log(max((4 * self.source_fidelity - 1) / 3, 1e-9))
        swap = (self.depolarizing_rate_hz + 4 / 3 * self.dephasing_rate_hz) * self.swap_us
        flight = self.depolarizing_rate_hz * self.light_us_per_km * network.length_km
        return source + (swap + flight) * 1e-6

    def _attempt_failures(self, chain: Chain, batches: int, otherwise: int) -> Failures:
        """By how far the best attempt got. `otherwise` is the cause if one delivered a pair."""
        if not (attempts := batches * self.attempts_at_once):
            return [(OUT_OF_TIME, 1.0)]
        delivery = self.arrival_probability(chain)
        swaps_work = self.swap_success ** (len(chain.length_km) - 1) if self.swaps_can_fail else 1
        no_photons = max(1 - delivery / swaps_work, 0.0) ** attempts if delivery else 1.0
        no_pair = (1 - delivery) ** attempts
        failures = [(PHOTONS_LOST, no_photons), (SWAP_FAILED, no_pair - no_photons), (otherwise, 1)]
        return [(cause, chance) for cause, chance in failures if chance > 0]

    @property
    def attempts_at_once(self) -> int:
        return self.attempts if self.attempt_mode == "parallel" else 1

    def flight_us(self, chain: Chain) -> float:
        return self.light_us_per_km * sum(chain.length_km)

    def attempt_us(self, chain: Chain) -> float:
        """One attempt: the flight, the swaps, and two correction gates if there was a swap."""
        swaps = len(chain.length_km) - 1
        return self.flight_us(chain) + (swaps * self.swap_us + 2 * self.gate_us if swaps else 0)

    def fits_slot(self, time_us: float) -> bool:
        return time_us <= self.slot_us + TIME_TOLERANCE_US

    def confirmation_times_us(self, chain: Chain) -> list[float]:
        """When each batch of `attempts_at_once` attempts is confirmed, if within the slot."""
        attempt_us, flight_us = self.attempt_us(chain), self.flight_us(chain)
        latest_us, times_us = self.slot_us + TIME_TOLERANCE_US, []
        for batch in range(1, self.attempts // self.attempts_at_once + 1):
            if (time_us := batch * attempt_us + flight_us) > latest_us:
                break
            times_us.append(time_us)
        return times_us

    def arrival_probability(self, chain: Chain) -> float:
        """The chance that one attempt delivers a pair, of whatever quality."""
        links = len(chain.length_km)
        loss_db: float = sum(map(mul, chain.length_km, chain.attenuation_db_km))
        swaps_work = self.swap_success ** (links - 1) if self.swaps_can_fail else 1.0
        return math.pow(10, -loss_db / 10) * (1 - self.coupling_loss) ** links * swaps_work

    def repeat_until_success(self, chain: Chain, per_attempt: float, fidelity: float) -> PathLaw:
        """The law of independent attempts that each succeed with probability `per_attempt`."""
        times_us = self.confirmation_times_us(chain)
        held = self.attempts_at_once
        batch_fails = (1 - per_attempt) ** held
        cumulative = [1 - batch_fails**batch for batch in range(1, len(times_us) + 1)]
        return PathLaw(tuple(times_us), tuple(cumulative), (fidelity,) * len(times_us), held)
