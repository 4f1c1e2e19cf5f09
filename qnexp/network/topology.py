"""The settings that every source of networks shares."""

from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field

from qnexp.errors import InputError
from qnexp.identity import described
from qnexp.limits import MAX_CHANNELS, MAX_LINK_KM, MAX_MEMORIES
from qnexp.network.network import UNLIMITED, Network
from qnexp.network.origin import with_origin
from qnexp.network.spacing import with_repeaters
from qnexp.settings import ADDED, Count, Positive, PositiveCount, Seed, Settings

Channels = Annotated[PositiveCount, Field(le=MAX_CHANNELS)]
Memories = Annotated[Count, Field(le=MAX_MEMORIES)]
LengthKm = Annotated[Positive, Field(le=MAX_LINK_KM)]


class Topology(Settings):
    """A recipe for a network."""

    seed: Seed = 0
    duplex: bool = False
    """Whether a path occupies one direction of a link rather than the whole link."""
    channels: Channels = 1
    memories: Memories | None = None
    """Qubits per node; None is unlimited."""
    mean_link_km: LengthKm | None = None
    """Rescales all lengths by one factor, to this mean."""
    repeater_spacing_km: Annotated[LengthKm | None, ADDED] = None
    """After that, splits each longer link into equal parts, with nodes that only relay."""

    def build(self) -> Network:
        network = self._rescaled(self._build_unscaled())
        if network.fibres is None:
            network = replace(network, fibres=network.fibres_by_name())
        if self.repeater_spacing_km:
            memories = UNLIMITED if self.memories is None else self.memories
            network = with_repeaters(network, self.repeater_spacing_km, memories)
        return with_origin(network, described("topology", self))

    def _rescaled(self, network: Network) -> Network:
        if self.mean_link_km is None:
            return network
        if not network.length_km.any():
            raise InputError("topology.mean_link_km cannot rescale links that are all 0 km long")
        scale = self.mean_link_km / network.length_km.mean()
        stated = dict(network.link_attributes)
        if "longer_arm_km" in stated:
            stated["longer_arm_km"] = stated["longer_arm_km"] * scale
        return replace(network, length_km=network.length_km * scale, link_attributes=stated)

    @abstractmethod
    def _build_unscaled(self) -> Network: ...


def as_network(network: Network | Topology | Any) -> Network:
    """From a network, a topology or a networkx graph."""
    if isinstance(network, Network):
        return network
    if isinstance(network, Topology):
        return network.build()
    from qnexp.network.sources import from_networkx

    return from_networkx(network)
