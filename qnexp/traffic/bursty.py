"""Traffic that comes in bursts."""

from collections.abc import Iterator
from itertools import islice
from typing import Annotated

import numpy as np
from pydantic import Field

from qnexp.errors import InputError
from qnexp.limits import MAX_ARRIVALS_PER_SLOT, MAX_SLOTS
from qnexp.network.network import Integers, Network
from qnexp.randomness import uniforms
from qnexp.settings import Number
from qnexp.traffic.poisson import Poisson, Sampler

MeanSlots = Annotated[Number, Field(ge=1, le=MAX_SLOTS)]


class Bursty(Poisson):
    """Poisson arrivals in on periods and none in off periods, both of geometric length.

    `rate` is the mean over all slots, so it compares with `Poisson`'s; unset, it is the network's,
    unclipped. `min` and `max` clip the slots of on periods.
    """

    mean_on_slots: MeanSlots = 10.0
    mean_off_slots: MeanSlots = 10.0

    @property
    def _on_share(self) -> float:
        return self.mean_on_slots / (self.mean_on_slots + self.mean_off_slots)

    def load_on(self, network: Network) -> tuple[float, int, int | None]:
        """The rate, and the fewest and the most arrivals a slot, during a burst."""
        rate = (network.load.rate if self.rate is None else self.rate) / self._on_share
        if rate > MAX_ARRIVALS_PER_SLOT:
            raise InputError(
                f"arrivals.mean_off_slots={self.mean_off_slots:g}: bursts would bring {rate:,.0f} "
                f"requests a slot, and the limit is {MAX_ARRIVALS_PER_SLOT:,}; shorten it, or "
                "lower arrivals.rate"
            )
        return rate, self.min or 0, self.max

    def _count_sampler(self, network: Network, rng: np.random.Generator) -> Sampler:
        count_rng, period_rng = rng.spawn(2)
        counts, states = super()._count_sampler(network, count_rng), self._states(period_rng)

        def in_bursts(slots: int) -> Integers:
            return counts(slots) * np.fromiter(islice(states, slots), np.int64)

        return in_bursts

    def _states(self, rng: np.random.Generator) -> Iterator[bool]:
        """Whether each slot is on. The first is as likely to be as any other."""
        on = rng.random() < self._on_share
        for draw in uniforms(rng):
            yield on
            on ^= draw < 1 / (self.mean_on_slots if on else self.mean_off_slots)
