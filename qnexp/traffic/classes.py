"""Which class each request belongs to, and so what it needs."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import repeat

import numpy as np

from qnexp.network.network import Network
from qnexp.settings import Settings
from qnexp.traffic.arrivals import Arrivals, Batch
from qnexp.traffic.needs import Stated

QosBatch = list[tuple[int, int, Stated]]
"""One slot's new requests, each as its source, its destination and its needs."""


class Requests(Settings):
    def states_needs(self, arrivals: Arrivals, network: Network) -> bool:
        return True

    @abstractmethod
    def with_needs(
        self,
        batches: Iterator[Batch],
        arrivals: Arrivals,
        network: Network,
        rng: np.random.Generator,
    ) -> Iterator[QosBatch]:
        """Input that does not suit the network is refused by this call, not while iterating."""


class SingleRequests(Requests):
    """Every request wants one pair, unless a trace states other needs."""

    def states_needs(self, arrivals: Arrivals, network: Network) -> bool:
        return arrivals.stated_needs(network) is not None

    def with_needs(
        self,
        batches: Iterator[Batch],
        arrivals: Arrivals,
        network: Network,
        rng: np.random.Generator,
    ) -> Iterator[QosBatch]:
        stated = iter(arrivals.stated_needs(network) or repeat(Stated()))
        return ([(source, target, next(stated)) for source, target in batch] for batch in batches)
