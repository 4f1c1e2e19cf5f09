"""Pairs of nodes that are drawn in proportion to their weights."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qnexp.errors import InputError
from qnexp.files.quoting import listed, some
from qnexp.network.network import Floats, Integers, Network
from qnexp.traffic.poisson import Sampler


class WeightedPairs(NamedTuple):
    """Those that start or end at a node that only relays are never drawn."""

    origin: str
    """What messages call the weights."""
    network: Network
    pairs: Integers
    weights: Floats

    def shares(self) -> tuple[Integers, Floats]:
        pairs, weights = self._drawable()
        return pairs, weights / weights.sum()

    def sampler(self, rng: np.random.Generator) -> Sampler:
        pairs, weights = self._drawable()
        cumulative = weights.cumsum()
        cumulative /= cumulative[-1]
        return lambda count: pairs[cumulative.searchsorted(rng.random(count), side="right")]

    def warnings(self) -> Iterator[str]:
        if (at_relays := self._at_relays()).any():
            relays = [self.network.nodes[node] for node in np.unique(self.pairs[at_relays])]
            yield (
                f"{self.origin}: left out {some(at_relays.any(axis=1).sum(), 'pair')} with an end "
                f"that only relays: {listed(relays)}"
            )

    def _at_relays(self) -> np.ndarray:
        """For each end of each pair with a weight."""
        return ~np.isin(self.pairs, self.network.endpoints) & (self.weights > 0)[:, None]

    def _drawable(self) -> tuple[Integers, Floats]:
        """The largest weight is 1, so that no sum overflows."""
        kept = (self.weights > 0) & ~self._at_relays().any(axis=1)
        if not kept.any():
            raise InputError(
                f"{self.origin}: every pair with a weight starts or ends at a node that only "
                "relays; change the weights or the nodes' roles"
            )
        return self.pairs[kept], self.weights[kept] / self.weights[kept].max()
