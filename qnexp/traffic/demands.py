"""The traffic that a network's own file states."""

from collections.abc import Iterable

import numpy as np

from qnexp.errors import InputError
from qnexp.network.network import Floats, Integers, Network
from qnexp.traffic.poisson import Poisson, Sampler
from qnexp.traffic.weighted import WeightedPairs


class Demands(Poisson):
    """Poisson arrivals between pairs drawn in proportion to the network's demands.

    SNDlib's files and TopoHub's `sndlib/` networks have them.
    """

    def pair_shares(self, network: Network) -> tuple[Integers, Floats]:
        return _demands(network).shares()

    def warnings(self, network: Network, slots: int) -> Iterable[str]:
        return list(_demands(network).warnings())

    def _pair_sampler(self, network: Network, rng: np.random.Generator) -> Sampler:
        return _demands(network).sampler(rng)


def _demands(network: Network) -> WeightedPairs:
    if network.demands is None:
        raise InputError(
            "arrivals=demands: this network has no demands. SNDlib files have them, as do "
            "TopoHub's sndlib/ networks; for a table of your own, use arrivals=hotspot "
            "arrivals.path=FILE"
        )
    return WeightedPairs("arrivals=demands", network, *network.demands)
