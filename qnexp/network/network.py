"""The network: named nodes, and one array entry per link."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnexp.errors import InputError
from qnexp.limits import MAX_LINKS, MAX_NODES

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

UNLIMITED = 2**40
"""The memory count of a node that has no limit."""


class Load(NamedTuple):
    """The traffic that a network gets while no arrival rate is set: ws20's by default."""

    rate: float = 6.0
    max: int = 8


class DemandTable(NamedTuple):
    """The traffic that a network's file states."""

    pairs: Integers
    """Shape (demands, 2): a source and a destination."""
    weights: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Network:
    """An undirected fibre network. Make one with a topology's `build()` or `from_networkx`.

    Nodes are numbered by their place in `nodes`. All arrays are read-only.
    """

    nodes: tuple[str, ...]
    links: Integers
    """Shape (links, 2): the two nodes of each link."""
    length_km: Floats
    attenuation_db_km: Floats
    channels: Integers
    """Paths that each link carries in a slot (each way if `duplex`); 0 while it is down."""
    memories: Integers
    """Qubits that each node holds."""
    duplex: bool = False
    positions: Floats | None = None
    """Shape (nodes, 2), for drawing only."""
    load: Load = Load()  # noqa: RUF009 - immutable
    fidelity: Floats | None = None
    """Of each link's fresh pairs; NaN for a link that states none."""
    relay_only: NDArray[np.bool_] | None = None
    """The nodes at which no generated request starts or ends."""
    demands: DemandTable | None = None
    notes: tuple[str, ...] = ()
    """What was read from its file, as it was printed."""
    warnings: tuple[str, ...] = ()
    """The doubts about its file, as they were printed."""
    origin: Mapping[str, Any] = field(default_factory=dict)
    """The topology settings that made it, as recorded with a run."""

    def __post_init__(self) -> None:
        check_size(len(self.nodes), len(self.links))
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    @cached_property
    def endpoints(self) -> Integers:
        """The nodes that do more than relay."""
        nodes = np.arange(len(self.nodes))
        return nodes if self.relay_only is None else nodes[~self.relay_only]

    @cached_property
    def limits_memory(self) -> bool:
        return bool((self.memories < UNLIMITED).any())

    @property
    def _content(self) -> str:
        """A hash of all that can decide a result."""
        hashed = hashlib.sha256(
            repr([self.nodes, bool(self.duplex), *map(float, self.load)]).encode()
        )
        arrays = (self.links, self.length_km, self.attenuation_db_km, self.channels, self.memories)
        for values in (*arrays, self.fidelity, self.relay_only, *(self.demands or ())):
            hashed.update(b"|" if values is None else np.asarray(values, float).tobytes())
        return hashed.hexdigest()

    def __repr__(self) -> str:
        return f"<Network: {len(self.nodes)} nodes, {len(self.links)} links>"

    def _repr_png_(self) -> bytes:
        from qnexp.figures.run import network_png

        return network_png(self)

    def node_link_data(self) -> dict[str, Any]:
        """The whole network in networkx's node-link layout, as stored in network.json."""
        nodes: list[dict[str, Any]] = [
            {"id": name, "memories": None if count == UNLIMITED else count}
            for name, count in zip(self.nodes, self.memories.tolist(), strict=True)
        ]
        if self.positions is not None:
            for node, position in zip(nodes, self.positions.tolist(), strict=True):
                node["layout"] = position
        for relay in np.flatnonzero(() if self.relay_only is None else self.relay_only):
            nodes[relay]["role"] = "repeater"
        columns = self.link_columns()
        return {
            "directed": False,
            "multigraph": False,
            "graph": {"duplex": self.duplex} | self._extras(),
            "nodes": nodes,
            "edges": [
                dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
            ],
        }

    def _extras(self) -> dict[str, Any]:
        """Demands are laid out as TopoHub has them: by source, and then by destination."""
        demands: dict[str, dict[str, float]] = {}
        for (source, target), weight in zip(*self.demands or ((), ()), strict=True):
            row = demands.setdefault(self.nodes[source], {})
            row[self.nodes[target]] = row.get(self.nodes[target], 0.0) + float(weight)
        load = list(self.load) if self.load != Load() else None
        extras = {"load": load, "demands": demands, "notes": self.notes, "warnings": self.warnings}
        return {key: value for key, value in extras.items() if value}

    @classmethod
    def _from_node_link_data(cls, data: Mapping[str, Any], origin: Mapping[str, Any]) -> "Network":
        """The inverse of `node_link_data`. Users' files go through `FileTopology` instead."""
        nodes, links, graph = data["nodes"], data["edges"], data["graph"]
        number = {node["id"]: place for place, node in enumerate(nodes)}
        memories = [UNLIMITED if node["memories"] is None else node["memories"] for node in nodes]
        relays = np.array([node.get("role") == "repeater" for node in nodes])
        fidelity = np.array([link.get("fidelity") for link in links], np.float64)
        demands = {
            (number[source], number[target]): weight
            for source, row in graph.get("demands", {}).items()
            for target, weight in row.items()
        }
        pairs, weights = np.array(list(demands)), np.array(list(demands.values()))
        load = [
            origin.get(f"topology.load_{key}", usual) for key, usual in Load()._asdict().items()
        ]
        return cls(
            nodes=tuple(number),
            links=np.array([(number[link["source"]], number[link["target"]]) for link in links]),
            length_km=np.array([link["length_km"] for link in links], np.float64),
            attenuation_db_km=np.array([link["attenuation_db_km"] for link in links], np.float64),
            channels=np.array([link["channels"] for link in links]),
            memories=np.array(memories),
            duplex=graph["duplex"],
            positions=np.array([node["layout"] for node in nodes])
            if "layout" in nodes[0]
            else None,
            load=Load(*graph.get("load", load)),
            fidelity=None if np.isnan(fidelity).all() else fidelity,
            relay_only=relays if relays.any() else None,
            demands=DemandTable(pairs, weights) if demands else None,
            notes=tuple(graph.get("notes", ())),
            warnings=tuple(graph.get("warnings", ())),
        )

    def link_columns(self) -> dict[str, list[Any]]:
        """The links as table columns, with nodes by name."""
        columns = {
            "source": [self.nodes[node] for node in self.links[:, 0]],
            "target": [self.nodes[node] for node in self.links[:, 1]],
            "length_km": self.length_km.tolist(),
            "attenuation_db_km": self.attenuation_db_km.tolist(),
            "channels": self.channels.tolist(),
        }
        if self.fidelity is not None:
            columns["fidelity"] = [None if np.isnan(f) else f for f in self.fidelity.tolist()]
        return columns

    def link_table(self) -> dict[str, list[Any]]:
        """The same with the roles of their ends, so that links.csv loads back as this network."""
        if self.relay_only is None:
            return self.link_columns()
        roles = np.where(self.relay_only, "repeater", None)[self.links]  # type: ignore[call-overload]
        ends = {"source_role": roles[:, 0].tolist(), "target_role": roles[:, 1].tolist()}
        return self.link_columns() | ends

    def digest(self) -> str:
        """A hash of the nodes, links and capacities. Stored policies hold it, so it never grows."""
        links = {key: value for key, value in self.link_columns().items() if key != "fidelity"}
        content = [self.nodes, self.memories.tolist(), self.duplex, links]
        return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def check_size(nodes: int, links: int) -> None:
    """Refuse a network that is too small or too large to simulate."""
    if not 2 <= nodes <= MAX_NODES:
        raise InputError(f"the network has {nodes:,} nodes; it must have 2 to {MAX_NODES:,}")
    if not 1 <= links <= MAX_LINKS:
        raise InputError(f"the network has {links:,} links; it must have 1 to {MAX_LINKS:,}")
