"""The network: named nodes, and one array entry per link."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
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
    origin: Mapping[str, Any] = field(default_factory=dict)
    """The topology settings that made it, as recorded with a run."""

    def __post_init__(self) -> None:
        check_size(len(self.nodes), len(self.links))
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    def __repr__(self) -> str:
        return f"<Network: {len(self.nodes)} nodes, {len(self.links)} links>"

    def node_link_data(self) -> dict[str, Any]:
        """The whole network in networkx's node-link layout, as stored in network.json."""
        nodes: list[dict[str, Any]] = [
            {"id": name, "memories": None if count == UNLIMITED else count}
            for name, count in zip(self.nodes, self.memories.tolist(), strict=True)
        ]
        if self.positions is not None:
            for node, position in zip(nodes, self.positions.tolist(), strict=True):
                node["layout"] = position
        columns = self.link_columns()
        return {
            "directed": False,
            "multigraph": False,
            "graph": {"duplex": self.duplex},
            "nodes": nodes,
            "edges": [
                dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
            ],
        }

    @classmethod
    def _from_node_link_data(cls, data: Mapping[str, Any], origin: Mapping[str, Any]) -> "Network":
        """The inverse of `node_link_data`. Users' files go through `FileTopology` instead."""
        nodes, links = data["nodes"], data["edges"]
        number = {node["id"]: place for place, node in enumerate(nodes)}
        memories = [UNLIMITED if node["memories"] is None else node["memories"] for node in nodes]
        return cls(
            nodes=tuple(number),
            links=np.array([(number[link["source"]], number[link["target"]]) for link in links]),
            length_km=np.array([link["length_km"] for link in links], np.float64),
            attenuation_db_km=np.array([link["attenuation_db_km"] for link in links], np.float64),
            channels=np.array([link["channels"] for link in links]),
            memories=np.array(memories),
            duplex=data["graph"]["duplex"],
            positions=np.array([node["layout"] for node in nodes])
            if "layout" in nodes[0]
            else None,
            load=Load(
                origin.get("topology.load_rate", Load().rate),
                origin.get("topology.load_max", Load().max),
            ),
            origin={key: value for key, value in origin.items() if key.startswith("topology")},
        )

    def link_columns(self) -> dict[str, list[Any]]:
        """The links as table columns, with nodes by name."""
        return {
            "source": [self.nodes[node] for node in self.links[:, 0]],
            "target": [self.nodes[node] for node in self.links[:, 1]],
            "length_km": self.length_km.tolist(),
            "attenuation_db_km": self.attenuation_db_km.tolist(),
            "channels": self.channels.tolist(),
        }

    def digest(self) -> str:
        """A hash of the nodes, links and capacities."""
        content = [self.nodes, self.memories.tolist(), self.duplex, self.link_columns()]
        return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def check_size(nodes: int, links: int) -> None:
    """Refuse a network that is too small or too large to simulate."""
    if not 2 <= nodes <= MAX_NODES:
        raise InputError(f"the network has {nodes:,} nodes; it must have 2 to {MAX_NODES:,}")
    if not 1 <= links <= MAX_LINKS:
        raise InputError(f"the network has {links:,} links; it must have 1 to {MAX_LINKS:,}")
