"""The paper's traffic: Poisson arrivals between uniform pairs of nodes."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from qnexp.errors import InputError
from qnexp.limits import MAX_ARRIVALS_PER_SLOT
from qnexp.network.network import Floats, Integers, Network
from qnexp.settings import Count, NonNegative
from qnexp.traffic.arrivals import Arrivals, Batch

PerSlot = Annotated[Count, Field(le=MAX_ARRIVALS_PER_SLOT)]
Sampler = Callable[[int], Integers]
"""Draws that many counts, or that many (source, destination) rows."""

_REQUESTS_PER_BLOCK = 4096


class Poisson(Arrivals):
    """A Poisson number of requests per slot, clipped to [`min`, `max`].

    While `rate` is unset the network's own load applies, clipped to 1 and its maximum. A rate
    that is set is clipped only by the bounds that are set.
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


def endpoints_of(network: Network) -> Integers:
    if len(network.endpoints) < 2:
        raise InputError(
            f"requests need two nodes that do more than relay, and this network has "
            f"{len(network.endpoints)}; change the nodes' roles, or use arrivals=trace"
        )
    return network.endpoints


def uniform_pairs(ends: Integers, rng: np.random.Generator) -> Sampler:
    """Draws two distinct nodes of `ends`."""
    nodes = len(ends)

    def draw(count: int) -> Integers:
        sources, others = np.divmod(rng.integers(nodes * (nodes - 1), size=count), nodes - 1)
        pairs: Integers = ends[np.column_stack([sources, others + (others >= sources)])]
        return pairs

    return draw


def _in_blocks(counts: Sampler, pairs: Sampler, block_slots: int) -> Iterator[Batch]:
    while True:
        sizes = counts(block_slots)
        # Two flat lists: thousands of small ones would keep the garbage collector busy.
        sources, destinations = pairs(int(sizes.sum())).T.tolist()
        rows = zip(sources, destinations, strict=True)
        for count in sizes.tolist():
            yield list(islice(rows, count))
