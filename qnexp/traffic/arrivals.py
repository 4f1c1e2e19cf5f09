"""What every arrival process gives."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar

import numpy as np

from qnexp.network.network import Network
from qnexp.settings import Settings
from qnexp.traffic.needs import Stated

Batch = Sequence[Sequence[int]]
"""One slot's new requests, in order, each as (source, destination) node numbers."""


class Arrivals(Settings):
    are_flows: ClassVar[bool] = False
    """Whether each request is a flow, which takes all the pairs that its one slot can give."""

    @abstractmethod
    def batches(self, network: Network, slots: int, rng: np.random.Generator) -> Iterator[Batch]:
        """At least `slots` batches. A longer run starts with the same ones.

        Input that does not suit the network is refused by this call, not while iterating.
        """

    def stated_needs(self, network: Network) -> Sequence[Stated] | None:
        """The needs of every request, in the order of `batches`; None if no request states any."""
        return None

    def warnings(self, network: Network, slots: int) -> Iterable[str]:
        """What to tell the user before a run."""
        return ()

    def flows_last(self, network: Network) -> bool:
        """Whether its requests are flows, and every slot has the same ones."""
        return False
