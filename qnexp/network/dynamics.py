"""How the network changes from slot to slot."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import repeat

import numpy as np

from qnexp.network.network import Network
from qnexp.settings import Settings


class Dynamics(Settings):
    @abstractmethod
    def states(self, network: Network, rng: np.random.Generator) -> Iterator[Network]:
        """The network in each slot. While nothing changes, the same object again."""


class Static(Dynamics):
    """The network never changes."""

    def states(self, network: Network, rng: np.random.Generator) -> Iterator[Network]:
        return repeat(network)
