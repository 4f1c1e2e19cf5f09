"""Random and regular networks, whose nodes are named "0", "1" and so on."""

import math
from typing import Annotated, Any, Self

import networkx as nx
import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from qnexp.errors import InputError
from qnexp.limits import MAX_ARRIVALS_PER_SLOT, MAX_LINK_KM, MAX_LINKS, MAX_NODES
from qnexp.network.network import Floats, Load, Network
from qnexp.network.origin import relabelled
from qnexp.network.reshaping import where_falls_to
from qnexp.network.topology import Attenuation, LengthKm, Topology
from qnexp.randomness import Stream, generator
from qnexp.settings import Integer, Positive, PositiveCount, Probability, Seed

NodeCount = Annotated[Integer, Field(ge=2, le=MAX_NODES)]
_AS_LIST = BeforeValidator(lambda value: [value] if type(value) in (int, float) else value)
Lengths = Annotated[tuple[LengthKm, ...], Field(min_length=1), _AS_LIST]
Attenuations = Annotated[tuple[Attenuation, ...], Field(min_length=1), _AS_LIST]


class _Generated(Topology):
    attenuations_db_km: Attenuations = (0.15, 0.2, 0.25, 0.3, 0.35)
    load_rate: Annotated[Positive, Field(le=MAX_ARRIVALS_PER_SLOT)] = Load().rate
    load_max: Annotated[PositiveCount, Field(le=MAX_ARRIVALS_PER_SLOT)] = Load().max

    def _graph(self, rng: np.random.Generator) -> Any:
        """A networkx graph on the nodes 0 to n − 1, each with a `pos`, and perhaps `relays`."""
        raise NotImplementedError

    def _lengths_km(self, spans: Floats, rng: np.random.Generator) -> Floats:
        """From the distances between the links' ends."""
        return spans

    def base_network(self) -> Network:
        graph = self._graph(rng := generator(self.seed, Stream.TOPOLOGY))
        links = np.array(sorted(sorted(edge) for edge in graph.edges), np.int64).reshape(-1, 2)
        nodes = [graph.nodes[node] for node in range(len(graph))]
        positions = np.array([node["pos"] for node in nodes], np.float64)
        relays = np.array([node.get("relays", False) for node in nodes])
        return Network(
            nodes=tuple(map(str, range(len(nodes)))),
            links=links,
            length_km=self._lengths_km(_distances(*positions[links.T]), rng),
            attenuation_db_km=rng.choice(self.attenuations_db_km, len(links)),
            channels=self.drawn_channels(len(links)),
            memories=self.drawn_memories(len(nodes)),
            duplex=self.duplex,
            positions=positions,
            load=Load(self.load_rate, self.load_max),
            relay_only=relays if relays.any() else None,
        )


class GeneratedTopology(_Generated):
    """A graph whose links each draw one of `lengths_km` and one of `attenuations_db_km`."""

    lengths_km: Lengths = tuple(map(float, range(5, 16)))

    def _lengths_km(self, spans: Floats, rng: np.random.Generator) -> Floats:
        return rng.choice(self.lengths_km, len(spans))


class WattsStrogatz(GeneratedTopology):
    """A connected small-world ring. It takes `Topology`'s arguments too.

    Args:
        nodes: The number of nodes.
        neighbors: The nearest nodes on the ring to which each is linked; an even number.
        rewiring: The chance that a link's far end is moved to a random node.
        lengths_km: The lengths from which each link draws one, in km.
        attenuations_db_km: The attenuations from which each link draws one, in dB/km.
        load_rate, load_max: The mean and the most requests in a slot while no rate is set.

    >>> WattsStrogatz(nodes=50, neighbors=6).build()
    <Network: 50 nodes, 150 links>
    """

    nodes: NodeCount = 20
    neighbors: Annotated[Integer, Field(ge=2)] = 10
    rewiring: Probability = 0.25

    @model_validator(mode="after")
    def _check_neighbors(self) -> Self:
        setting = f"neighbors={self.neighbors}"
        if self.neighbors >= self.nodes or self.neighbors % 2:
            raise ValueError(f"{setting}: must be even and less than nodes ({self.nodes})")
        _check_link_count(setting, self.nodes * self.neighbors / 2)
        return self

    def _graph(self, rng: np.random.Generator) -> Any:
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
    """Nodes scattered on the unit square, linked when within `radius`. May be disconnected.

    Args:
        nodes: The number of nodes.
        radius: The greatest distance of two linked nodes, in sides of the square.
        layout_seed: Fixes the positions, so that `seed` redraws only lengths and attenuations.
        lengths_km, attenuations_db_km, load_rate, load_max: As in `WattsStrogatz`.

    >>> Geometric(layout_seed=102).build()
    <Network: 20 nodes, 132 links>
    """

    nodes: NodeCount = 20
    radius: Positive = 0.5
    layout_seed: Seed | None = None

    @model_validator(mode="after")
    def _check_radius(self) -> Self:
        r = min(self.radius, 1.0)
        linked_share = math.pi * r**2 - 8 * r**3 / 3 + r**4 / 2
        _check_link_count(f"radius={self.radius}", math.comb(self.nodes, 2) * linked_share)
        return self

    def _graph(self, rng: np.random.Generator) -> Any:
        seed = self.seed if self.layout_seed is None else self.layout_seed
        return nx.random_geometric_graph(self.nodes, self.radius, seed=seed)


class Grid(GeneratedTopology):
    """A rectangular lattice, numbered row by row.

    Args:
        rows, columns: The number of nodes down and across.
        lengths_km, attenuations_db_km, load_rate, load_max: As in `WattsStrogatz`.

    >>> Grid(rows=2, columns=3).build()
    <Network: 6 nodes, 7 links>
    """

    rows: PositiveCount = 4
    columns: PositiveCount = 5

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if not 2 <= self.rows * self.columns <= MAX_NODES:
            raise ValueError(f"rows={self.rows}: times columns, must be 2 to {MAX_NODES:,} nodes")
        return self

    def _graph(self, rng: np.random.Generator) -> Any:
        graph = nx.grid_2d_graph(self.rows, self.columns)
        nx.set_node_attributes(graph, {(row, col): (col, -row) for row, col in graph}, "pos")
        return nx.convert_node_labels_to_integers(graph, ordering="sorted")


class Line(GeneratedTopology):
    """A row of nodes, of which the inner ones only relay.

    Args:
        nodes: The number of nodes, with the two ends.
        lengths_km, attenuations_db_km, load_rate, load_max: As in `WattsStrogatz`.

    >>> Line(nodes=5, lengths_km=[25]).build().endpoints
    array([0, 4])
    """

    nodes: NodeCount = 5

    def _graph(self, rng: np.random.Generator) -> Any:
        graph = nx.path_graph(self.nodes)
        for node in graph:
            graph.nodes[node].update(pos=(node, 0), relays=0 < node < self.nodes - 1)
        return graph


class Star(GeneratedTopology):
    """Users around the hub "0", which only relays.

    Args:
        leaves: The number of users.
        lengths_km, attenuations_db_km, load_rate, load_max: As in `WattsStrogatz`.

    >>> Star(leaves=3).build().endpoints
    array([1, 2, 3])
    """

    leaves: Annotated[Integer, Field(ge=2, le=MAX_NODES - 1)] = 4

    def _graph(self, rng: np.random.Generator) -> Any:
        graph = nx.star_graph(self.leaves)
        nx.set_node_attributes(graph, nx.circular_layout(range(1, self.leaves + 1)), "pos")
        graph.nodes[0].update(pos=(0, 0), relays=True)
        return graph


class Waxman(_Generated):
    """Random points on a square, of which two at distance d are linked with the chance e^(−βd).

    Lengths are the distances. Parts that are left apart are joined by their shortest links.

    Args:
        nodes: The number of nodes.
        side_km: The square's side, in km.
        mean_degree: The expected number of links at a node, which decides β.
        attenuations_db_km: The attenuations from which each link draws one, in dB/km.
        load_rate, load_max: The mean and the most requests in a slot while no rate is set.

    >>> network = Waxman(nodes=50, mean_link_success=0.6, channels=(3, 7)).build()
    >>> float((10 ** (-network.length_km * network.attenuation_db_km / 10)).mean().round(6))
    0.6
    """

    nodes: NodeCount = 100
    side_km: Annotated[Positive, Field(ge=1e-6, le=MAX_LINK_KM / 2)] = 100.0
    mean_degree: Positive = 6.0
    attenuations_db_km: Attenuations = (0.2,)

    @model_validator(mode="after")
    def _check_degree(self) -> Self:
        setting = f"mean_degree={self.mean_degree:g}"
        if self.mean_degree > self.nodes - 1:
            raise ValueError(f"{setting}: must be less than nodes ({self.nodes})")
        _check_link_count(setting, self.nodes * self.mean_degree / 2)
        return self

    def _graph(self, rng: np.random.Generator) -> Any:
        points = rng.random((self.nodes, 2))
        beta = _waxman_beta(points, self.nodes * self.mean_degree / 2)
        graph = nx.empty_graph(self.nodes)
        for node in range(self.nodes):
            chances = np.exp(-beta * _distances(points[node + 1 :], points[node]))
            others = node + 1 + np.flatnonzero(rng.random(len(chances)) < chances)
            graph.add_edges_from((node, other) for other in others.tolist())
        _join_parts(graph, points)
        nx.set_node_attributes(graph, dict(enumerate(self.side_km * points)), "pos")
        return graph


def _distances(points: Floats, others: Floats) -> Floats:
    return np.asarray(np.sqrt(((points - others) ** 2).sum(axis=1)))


def _waxman_beta(points: Floats, links: float) -> float:
    """The β that is expected to give that many links. A histogram spares holding all distances."""
    bins = 2**14
    width, pairs = math.sqrt(2) / bins, np.zeros(bins + 1)
    for node, point in enumerate(points):
        np.add.at(pairs, (_distances(points[node + 1 :], point) / width).astype(np.int64), 1)
    middles, pairs = (np.flatnonzero(pairs) + 0.5) * width, pairs[pairs > 0]
    return where_falls_to(links, lambda beta: float(pairs @ np.exp(-beta * middles)), 100 / width)


def _join_parts(graph: Any, points: Floats) -> None:
    """Borůvka's algorithm: each part but the largest gets its shortest link to another."""
    while parts := sorted(nx.connected_components(graph), key=len)[:-1]:
        for part in parts:
            others = np.delete(np.arange(len(points)), list(part))
            gaps = ((node, _distances(points[others], points[node])) for node in part)
            _, node, nearest = min((each.min(), node, each.argmin()) for node, each in gaps)
            graph.add_edge(node, int(others[nearest]))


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
    """One of the networks of Ni and Ho's paper.

    Args:
        name: "ws10", "ws20", "ws30" or "rgg20".
        **settings: The `topology.*` keys, such as `seed`.

    >>> paper_network("rgg20", duplex=True)
    <Network: 20 nodes, 132 links>
    """
    if name not in _PAPER_TOPOLOGIES:
        raise InputError(f"unknown network {name!r}; choose from {', '.join(_PAPER_TOPOLOGIES)}")
    kind, preset = _PAPER_TOPOLOGIES[name]
    return relabelled(kind(**preset | settings).build(), {"topology": name})
