"""Poisson arrivals between uniform pairs of nodes, steady or in bursts."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from qnexp.errors import InputError
from qnexp.limits import MAX_ARRIVALS_PER_SLOT, MAX_SLOTS
from qnexp.network.network import Floats, Integers, Network
from qnexp.randomness import uniforms
from qnexp.settings import Count, NonNegative, Number
from qnexp.traffic.arrivals import Arrivals, Batch, endpoints_of

PerSlot = Annotated[Count, Field(le=MAX_ARRIVALS_PER_SLOT)]
MeanSlots = Annotated[Number, Field(ge=1, le=MAX_SLOTS)]
Sampler = Callable[[int], Integers]
"""Draws that many counts, or that many (source, destination) rows."""

_REQUESTS_PER_BLOCK = 4096


class Poisson(Arrivals):
    """A Poisson number of requests per slot, clipped to [`min`, `max`].

    Args:
        rate: The mean number of requests in a slot. While it is unset, the network's own load
            applies, clipped to 1 and the network's maximum.
        min: The fewest requests in a slot.
        max: The most requests in a slot.

    >>> Poisson(rate=3, max=5).describe()
    {'rate': 3.0, 'min': None, 'max': 5}
    """

    rate: Annotated[NonNegative, Field(le=MAX_ARRIVALS_PER_SLOT)] | None = None
    min: PerSlot | None = None
    max: PerSlot | None = None

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min={self.min}: must not exceed max ({self.max})")
        return self

    def load_on(self, network: Network) -> tuple[float, int, int | None]:
        """The rate, and the fewest and the most arrivals a slot, that apply on this network."""
        if self.rate is not None:
            return self.rate, self.min or 0, self.max
        most = network.load.max if self.max is None else self.max
        fewest = min(1, most) if self.min is None else self.min
        if fewest > most:
            raise InputError(
                f"arrivals.min={fewest}: exceeds this topology's most arrivals a slot ({most}); "
                "set arrivals.max too"
            )
        return network.load.rate, fewest, most

    def batches(self, network: Network, slots: int, rng: np.random.Generator) -> Iterator[Batch]:
        count_rng, pair_rng = rng.spawn(2)
        rate, fewest, _ = self.load_on(network)
        block_slots = max(1, int(_REQUESTS_PER_BLOCK / max(rate, fewest, 1)))
        counts = self._count_sampler(network, count_rng)
        return _in_blocks(counts, self._pair_sampler(network, pair_rng), block_slots)

    def _count_sampler(self, network: Network, rng: np.random.Generator) -> Sampler:
        rate, fewest, most = self.load_on(network)
        return lambda slots: rng.poisson(rate, slots).clip(fewest, most)

    def _pair_sampler(self, network: Network, rng: np.random.Generator) -> Sampler:
        return uniform_pairs(endpoints_of(network), rng)

    def pair_shares(self, network: Network) -> tuple[Integers, Floats]:
        """Each (source, destination) that can be drawn, and the chance that it is."""
        ends = endpoints_of(network)
        pairs = ends[np.argwhere(~np.eye(len(ends), dtype=bool))]
        return pairs, np.full(len(pairs), 1 / len(pairs))


def uniform_pairs(ends: Integers, rng: np.random.Generator) -> Sampler:
    """Draws two distinct nodes of `ends`."""
    nodes = len(ends)

    def draw(count: int) -> Integers:
        sources, others = np.divmod(rng.integers(nodes * (nodes - 1), size=count), nodes - 1)
        return ends.take(np.column_stack([sources, others + (others >= sources)]))

    return draw


def weighted_pairs(pairs: Integers, shares: Floats, rng: np.random.Generator) -> Sampler:
    """Draws rows of `pairs`, as `rng.choice` would if it did not sum the shares anew each time."""
    bounds = shares.cumsum()[:-1]
    return lambda count: pairs[bounds.searchsorted(rng.random(count), side="right")]


def _in_blocks(counts: Sampler, pairs: Sampler, block_slots: int) -> Iterator[Batch]:
    while True:
        sizes = counts(block_slots)
        # Two flat lists: thousands of small ones would keep the garbage collector busy.
        sources, destinations = pairs(int(sizes.sum())).T.tolist()
        rows = zip(sources, destinations, strict=True)
        for count in sizes.tolist():
            yield list(islice(rows, count))


class Bursty(Poisson):
    """Poisson arrivals in on periods and none in off periods, both of geometric length.

    Args:
        rate: The mean number of requests over all slots, so it compares with `Poisson`'s.
            While it is unset, it is the network's rate, unclipped.
        min: The fewest requests in a slot of an on period.
        max: The most requests in a slot of an on period.
        mean_on_slots: The mean length of an on period, in slots.
        mean_off_slots: The mean length of an off period, in slots.

    >>> Bursty(rate=3, mean_off_slots=30).mean_on_slots
    10.0
    """

    mean_on_slots: MeanSlots = 10.0
    mean_off_slots: MeanSlots = 10.0

    @property
    def on_share(self) -> float:
        """The share of slots that lie in on periods."""
        return self.mean_on_slots / (self.mean_on_slots + self.mean_off_slots)

    def load_on(self, network: Network) -> tuple[float, int, int | None]:
        """The rate, and the fewest and the most arrivals a slot, during a burst."""
        rate = (network.load.rate if self.rate is None else self.rate) / self.on_share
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
        return lambda slots: counts(slots) * np.fromiter(states, np.int64, slots)

    def _states(self, rng: np.random.Generator) -> Iterator[bool]:
        """Whether each slot is on. The first is as likely to be as any other."""
        on = rng.random() < self.on_share
        for draw in uniforms(rng):
            yield on
            on ^= draw < 1 / (self.mean_on_slots if on else self.mean_off_slots)
