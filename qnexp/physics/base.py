"""The hardware that all back ends share: its timing, its losses and the paper's path cost."""

import math
from abc import abstractmethod
from itertools import takewhile
from operator import mul
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from qnexp.physics.law import Chain, PathLaw
from qnexp.settings import NonNegative, Positive, PositiveCount, Probability, Settings

Microseconds = Annotated[NonNegative, Field(le=1e12)]
Hertz = Annotated[NonNegative, Field(le=1e12)]

# Keeps an attempt that ends exactly with the slot from being lost to rounding.
_TIME_TOLERANCE_US = 1e-9


class Physics(Settings):
    """A repeater chain's hardware. A back end adds `law`."""

    slot_us: Annotated[Positive, Field(le=1e12)] = 800.0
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

    @abstractmethod
    def law(self, chain: Chain) -> PathLaw:
        """The exact or empirical law of the chain's outcomes. It must not vary between calls."""

    def warnings(self) -> list[str]:
        """What to tell the user about these settings before a run."""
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
        return time_us <= self.slot_us + _TIME_TOLERANCE_US

    def confirmation_times_us(self, chain: Chain) -> list[float]:
        """When each batch of `attempts_at_once` attempts is confirmed, if within the slot."""
        attempt_us, flight_us = self.attempt_us(chain), self.flight_us(chain)
        batches = range(1, self.attempts // self.attempts_at_once + 1)
        times_us = (batch * attempt_us + flight_us for batch in batches)
        return list(takewhile(self.fits_slot, times_us))

    def arrival_probability(self, chain: Chain) -> float:
        """The chance that one attempt delivers a pair, of whatever quality."""
        links = len(chain.length_km)
        loss_db: float = sum(map(mul, chain.length_km, chain.attenuation_db_km))
        swaps_work = self.swap_success ** (links - 1) if self.swaps_can_fail else 1.0
        return math.pow(10, -loss_db / 10) * (1 - self.coupling_loss) ** links * swaps_work

    def repeat_until_success(self, chain: Chain, per_attempt: float, fidelity: float) -> PathLaw:
        """The law of independent attempts that each succeed with probability `per_attempt`."""
        times_us = self.confirmation_times_us(chain)
        batch_fails = (1 - per_attempt) ** self.attempts_at_once
        return PathLaw(
            times_us=tuple(times_us),
            cumulative=tuple(1 - batch_fails**batch for batch in range(1, len(times_us) + 1)),
            fidelities=(fidelity,) * len(times_us),
            pairs_held=self.attempts_at_once,
        )
