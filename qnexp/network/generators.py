"""Random and regular networks, with the paper's link lengths and attenuations."""

import math
from abc import abstractmethod
from typing import Annotated, Any, Self

import networkx as nx
import numpy as np
from pydantic import Field, model_validator

from qnexp.errors import InputError
from qnexp.limits import MAX_ARRIVALS_PER_SLOT, MAX_ATTENUATION_DB_KM, MAX_LINKS, MAX_NODES
from qnexp.network.network import UNLIMITED, Load, Network
from qnexp.network.origin import relabelled
from qnexp.network.topology import LengthKm, Topology
from qnexp.randomness import Stream, generator
from qnexp.settings import Integer, NonNegative, Positive, PositiveCount, Probability, Seed

NodeCount = Annotated[Integer, Field(ge=2, le=MAX_NODES)]
Attenuation = Annotated[NonNegative, Field(le=MAX_ATTENUATION_DB_KM)]


class GeneratedTopology(Topology):
    """A graph whose links each draw one of the listed lengths and attenuations."""

    lengths_km: tuple[LengthKm, ...] = Field(tuple(map(float, range(5, 16))), min_length=1)
    attenuations_db_km: tuple[Attenuation, ...] = Field((0.15, 0.2, 0.25, 0.3, 0.35), min_length=1)
    load_rate: Annotated[Positive, Field(le=MAX_ARRIVALS_PER_SLOT)] = Load().rate
    load_max: Annotated[PositiveCount, Field(le=MAX_ARRIVALS_PER_SLOT)] = Load().max

    @abstractmethod
    def _graph(self) -> Any:
        """A networkx graph on the nodes 0 to n − 1, each with a `pos`."""

    def _build_unscaled(self) -> Network:
        graph = self._graph()
        links = np.array(sorted(sorted(edge) for edge in graph.edges), np.int64).reshape(-1, 2)
        nodes = range(len(graph))
        rng = generator(self.seed, Stream.TOPOLOGY)
        return Network(
            nodes=tuple(map(str, nodes)),
            links=links,
            length_km=rng.choice(self.lengths_km, len(links)),
            attenuation_db_km=rng.choice(self.attenuations_db_km, len(links)),
            channels=np.full(len(links), self.channels),
            memories=np.full(len(nodes), UNLIMITED if self.memories is None else self.memories),
            duplex=self.duplex,
            positions=np.array([graph.nodes[node]["pos"] for node in nodes], np.float64),
            load=Load(self.load_rate, self.load_max),
        )


class WattsStrogatz(GeneratedTopology):
    """A connected small-world ring.

    >>> WattsStrogatz(nodes=50, neighbors=6).build()
    <Network: 50 nodes, 150 links>
    """

    nodes: NodeCount = 20
    neighbors: Annotated[Integer, Field(ge=2)] = 10
    rewiring: Probability = 0.25

    @model_validator(mode="after")
    def _check_neighbors(self) -> Self:
        if self.neighbors >= self.nodes or self.neighbors % 2:
            raise ValueError(
                f"neighbors={self.neighbors}: must be even and less than nodes ({self.nodes})"
            )
        _check_link_count(f"neighbors={self.neighbors}", self.nodes * self.neighbors / 2)
        return self

    def _graph(self) -> Any:
        try:
            graph = nx.connected_watts_strogatz_graph(
                self.nodes, self.neighbors, self.rewiring, seed=self.seed
            )
        except nx.NetworkXError:
            raise InputError(
                f"no connected network was drawn with topology.neighbors={self.neighbors} and "
                f"topology.rewiring={self.rewiring}; use more neighbors or less rewiring"
            ) from None
        nx.set_node_attributes(graph, nx.circular_layout(graph), "pos")
        return graph


class Geometric(GeneratedTopology):
    """Nodes scattered on the unit square, linked when within `radius`. May be disconnected."""

    nodes: NodeCount = 20
    radius: Positive = 0.5
    layout_seed: Seed | None = None
    """Fixes the positions, so that `seed` redraws only lengths and attenuations."""

    @model_validator(mode="after")
    def _check_radius(self) -> Self:
        r = min(self.radius, 1.0)
        linked_share = math.pi * r**2 - 8 * r**3 / 3 + r**4 / 2
        _check_link_count(f"radius={self.radius}", math.comb(self.nodes, 2) * linked_share)
        return self

    def _graph(self) -> Any:
        seed = self.seed if self.layout_seed is None else self.layout_seed
        graph = nx.random_geometric_graph(self.nodes, self.radius, seed=seed)
        if not graph.number_of_edges():
            raise InputError(f"topology.radius={self.radius} links no nodes; use a larger one")
        return graph


class Grid(GeneratedTopology):
    """A rectangular lattice, numbered row by row."""

    rows: PositiveCount = 4
    columns: PositiveCount = 5

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if not 2 <= self.rows * self.columns <= MAX_NODES:
            raise ValueError(
                f"rows={self.rows}: with {self.columns} columns, that is not "
                f"2 to {MAX_NODES:,} nodes"
            )
        return self

    def _graph(self) -> Any:
        graph = nx.grid_2d_graph(self.rows, self.columns)
        nx.set_node_attributes(graph, {(row, col): (col, -row) for row, col in graph}, "pos")
        return nx.convert_node_labels_to_integers(graph, ordering="sorted")


def _check_link_count(setting: str, links: float) -> None:
    if links > MAX_LINKS:
        raise ValueError(f"{setting}: gives about {links:,.0f} links; the limit is {MAX_LINKS:,}")


_PAPER_TOPOLOGIES: dict[str, tuple[type[GeneratedTopology], dict[str, Any]]] = {
    "ws10": (WattsStrogatz, {"nodes": 10, "neighbors": 6, "load_rate": 2, "load_max": 4}),
    "ws20": (WattsStrogatz, {"nodes": 20, "neighbors": 10}),
    "ws30": (WattsStrogatz, {"nodes": 30, "neighbors": 14, "load_rate": 8, "load_max": 14}),
    # The paper's 132 links are a rare draw (the mean is 92); this layout has them.
    "rgg20": (Geometric, {"nodes": 20, "radius": 0.5, "layout_seed": 102}),
}


def paper_network(name: str, **settings: Any) -> Network:
    """One of the paper's networks. `settings` are the `topology.*` keys, such as `seed`.

    >>> paper_network("rgg20", duplex=True)
    <Network: 20 nodes, 132 links>
    """
    if name not in _PAPER_TOPOLOGIES:
        raise InputError(f"unknown network {name!r}; choose from {', '.join(_PAPER_TOPOLOGIES)}")
    kind, preset = _PAPER_TOPOLOGIES[name]
    network = kind(**preset | settings).build()
    return relabelled(network, {"topology": name})
