"""The settings that every source of networks shares."""

from abc import abstractmethod
from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from qnexp.errors import InputError
from qnexp.identity import described
from qnexp.limits import MAX_CHANNELS, MAX_LINK_KM, MAX_LINKS, MAX_MEMORIES, MAX_NODES
from qnexp.network.network import UNLIMITED, Floats, Integers, Network
from qnexp.network.origin import with_origin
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


def with_repeaters(network: Network, spacing_km: float, memories: int) -> Network:
    """Each longer link in the fewest equal parts that are no longer than the spacing.

    The added nodes come last and only relay. Those of link A–B are "A–B 1", "A–B 2" and so on.
    """
    # The tolerance keeps 0.3 km at a spacing of 0.1 from becoming four parts.
    with np.errstate(over="ignore"):
        needed = np.maximum(np.ceil(network.length_km / spacing_km * (1 - 1e-12)), 1)
    old = len(network.nodes)
    if not (added := needed.sum() - len(needed)):
        return network
    for count, limit, noun in (
        (old + added, MAX_NODES, "nodes"),
        (needed.sum(), MAX_LINKS, "links"),
    ):
        if count > limit:
            raise InputError(
                f"topology.repeater_spacing_km={spacing_km:g}: gives {count:,.0f} {noun}, and the "
                f"limit is {limit:,}; the network has {network.length_km.sum():,.0f} km of fibre"
            )
    parts, names, taken = needed.astype(np.int64), list(network.nodes), set(network.nodes)
    links: list[tuple[int, int]] = []
    between = []
    for (first, last), count in zip(network.links.tolist(), parts.tolist(), strict=True):
        stops = [first, *range(len(names), len(names) + count - 1), last]
        links += pairwise(stops)
        for step in range(1, count):
            name = f"{names[first]}–{names[last]} {step}"
            while name in taken:
                name += "'"
            names.append(name)
            taken.add(name)
            between.append((first, last, step / count))
    positions, relay_only = network.positions, np.arange(len(names)) >= old
    if positions is not None:
        inner = [(1 - share) * positions[a] + share * positions[b] for a, b, share in between]
        positions = np.vstack([positions, inner])
    if network.relay_only is not None:
        relay_only[:old] = network.relay_only
    return replace(
        network,
        nodes=tuple(names),
        links=np.array(links),
        length_km=(network.length_km / parts).repeat(parts),
        attenuation_db_km=network.attenuation_db_km.repeat(parts),
        channels=network.channels.repeat(parts),
        fidelity=None if network.fidelity is None else network.fidelity.repeat(parts),
        memories=np.append(network.memories, np.full(len(between), memories)),
        positions=positions,
        relay_only=relay_only,
        node_attributes={
            name: np.append(values, np.full(len(between), np.nan))
            for name, values in network.node_attributes.items()
        },
        link_attributes=_attributes_of_parts(network, parts),
        fibres=(np.arange(len(parts)) if network.fibres is None else network.fibres).repeat(parts),
    )


def _attributes_of_parts(network: Network, parts: Integers) -> dict[str, Floats]:
    """Each part has its link's hardware, a shorter fibre to cross, and a station at its middle."""
    stated = dict(network.link_attributes)
    if (chance := stated.get("success_probability")) is not None:
        spared_db = network.length_km * network.attenuation_db_km * (1 - 1 / parts)
        # The root applies where the stated chance is more than the fibre would let through.
        with np.errstate(divide="ignore"):
            exponent = np.minimum(np.log10(chance) + spared_db / 10, np.log10(chance) / parts)
        stated["success_probability"] = np.where(parts == 1, chance, 10**exponent)
    if "longer_arm_km" in stated:
        stated["longer_arm_km"] = np.where(parts == 1, stated["longer_arm_km"], np.nan)
    return {name: values.repeat(parts) for name, values in stated.items()}
