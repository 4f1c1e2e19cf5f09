"""How the network changes from slot to slot."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat
from typing import Annotated

import numpy as np
from pydantic import Field

from qnexp.network.network import Network
from qnexp.settings import NonNegative, Positive, Settings


class Dynamics(Settings):
    @abstractmethod
    def states(self, network: Network, rng: np.random.Generator) -> Iterator[Network]:
        """The network in each slot. While nothing changes, the same object again."""


class Static(Dynamics):
    """The network never changes."""

    def states(self, network: Network, rng: np.random.Generator) -> Iterator[Network]:
        return repeat(network)


class Drift(Dynamics):
    """Each link's attenuation wanders around its own value, which stays its long-run mean.

    The logarithm follows a stationary Ornstein–Uhlenbeck process, so it never turns negative.
    """

    spread: Annotated[NonNegative, Field(le=3)] = 0.2
    """The standard deviation of the logarithm: 0.2 is about ±20%."""
    correlation_slots: Positive = 100.0

    def states(self, network: Network, rng: np.random.Generator) -> Iterator[Network]:
        kept = math.exp(-1 / self.correlation_slots)
        offset = rng.standard_normal(len(network.links))
        while True:
            factor = np.exp(self.spread * offset - self.spread**2 / 2)
            yield replace(network, attenuation_db_km=network.attenuation_db_km * factor)
            offset = kept * offset + math.sqrt(1 - kept**2) * rng.standard_normal(len(offset))
