"""The network: named nodes, and one array entry per link."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnexp.errors import InputError
from qnexp.formats.vocabulary import Part
from qnexp.limits import MAX_LINKS, MAX_NODES
from qnexp.network.hardware import Columns, kept_names

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

UNLIMITED = 2**40
"""The memory count of a node that has no limit."""
SPLIT_FROM = "split_from"
"""The column in which a file states `Network.fibres`."""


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

    Nodes are numbered by their place in `nodes`, and links by their place in `links`. All arrays
    are read-only; `dataclasses.replace` makes a changed copy.

    >>> import qnexp
    >>> network = qnexp.Line(nodes=3, lengths_km=25).build()
    >>> network.nodes, network.links.tolist(), network.length_km.tolist()
    (('0', '1', '2'), [[0, 1], [1, 2]], [25.0, 25.0])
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
    passive: NDArray[np.bool_] | None = None
    """The nodes that have no repeater and only patch fibres together. They too only relay."""
    patch_loss_db: float = 0.0
    """What a path loses at each passive node."""
    cost: Floats | None = None
    """Of building each node's repeater: 0 if it stands, inf if it is not allowed. None is all 1."""
    node_attributes: Mapping[str, Floats] = Columns()
    """The hardware that nodes state, such as `swap_success`; NaN for a node that states none."""
    link_attributes: Mapping[str, Floats] = Columns()
    """The hardware that links state, such as `modes`; NaN for a link that states none."""
    fibres: Integers | None = None
    """For each link, the fibre that repeater spacing split it from; None if none was split."""
    demands: DemandTable | None = None
    notes: tuple[str, ...] = ()
    """What was read from its file, as it was printed."""
    warnings: tuple[str, ...] = ()
    """The warnings about its file, as they were printed."""
    origin: Mapping[str, Any] = field(default_factory=dict)
    """The topology settings that made it, as recorded with a run."""

    def __post_init__(self) -> None:
        check_size(len(self.nodes), len(self.links))
        if self.passive is not None:
            relays = self.passive if self.relay_only is None else self.relay_only | self.passive
            object.__setattr__(self, "relay_only", relays)
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        if self.fibres is not None and len(self.fibres) != len(self.links):  # Links were edited.
            object.__setattr__(self, "fibres", self.fibres_by_name())
        self._keep_attributes("node", self.node_attributes, len(self.nodes))
        self._keep_attributes("link", self.link_attributes, len(self.links))

    def _keep_attributes(self, part: Part, columns: Mapping[str, Floats], size: int) -> None:
        is_kept = type(columns) is Columns and all(len(each) == size for each in columns.values())
        if not is_kept:
            object.__setattr__(self, f"{part}_attributes", Columns.checked(part, columns, size))

    @cached_property
    def endpoints(self) -> Integers:
        """The nodes that do more than relay."""
        nodes = np.arange(len(self.nodes))
        return nodes if self.relay_only is None else nodes[~self.relay_only]

    @cached_property
    def limits_memory(self) -> bool:
        return bool((self.memories < UNLIMITED).any())

    @property
    def is_imported(self) -> bool:
        """Whether it was read from a file, TopoHub or a networkx graph."""
        return bool(self.notes)

    @property
    def states_hardware(self) -> bool:
        return bool(self.node_attributes or self.link_attributes)

    def fibre_ends(self, link: int) -> tuple[int, int]:
        """The two nodes at the ends of the fibre of which this link is a part."""
        parts = [link] if self.fibres is None else self.fibres == self.fibres[link]
        return ends_of(self.links[parts])

    def fibres_by_name(self) -> Integers | None:
        """The fibres, as far as the repeaters' names tell them: "A–B 1" and "A–B 2" split A–B."""
        if not any("–" in name for name in self.nodes):
            return None
        at_node: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        for link, (first, last) in enumerate(self.links.tolist()):
            at_node[first].append((link, last))
            at_node[last].append((link, first))
        first_part = np.arange(len(self.links))
        for node, name in enumerate(self.nodes):
            stem, _, step = name.rstrip("'").rpartition(" ")
            for link, start in at_node[node] if step == "1" and "–" in stem else ():
                parts, here = [link], node
                while len(at_node[here]) == 2 and (
                    self.nodes[here].rstrip("'") == f"{stem} {len(parts)}"
                ):
                    part, here = next(each for each in at_node[here] if each[0] != parts[-1])
                    parts.append(part)
                if stem == f"{self.nodes[start]}–{self.nodes[here]}":
                    first_part[parts] = min(parts)
        fibres = np.unique(first_part, return_inverse=True)[1]
        return fibres if fibres.max() < len(fibres) - 1 else None

    def _unnamed_fibres(self) -> list[int]:
        """Files and hashes state the fibres only where the repeaters' names do not tell them."""
        if self.fibres is None or np.array_equal(self.fibres, self.fibres_by_name()):  # type: ignore[arg-type]
            return []
        return list(self.fibres.tolist())

    def optional_content(self) -> list[Any]:
        """The hardware, fibres, passive nodes and costs, as far as the network has any."""
        stated = Columns({**self.node_attributes, **self.link_attributes}).as_lists()
        sites = [each.tolist() for each in (self.passive, self.cost) if each is not None]
        return [
            each for each in (stated, self._unnamed_fibres(), sites, self.patch_loss_db) if each
        ]

    def fingerprint(self) -> str:
        """A hash of all that can decide a result."""
        hashed = hashlib.sha256(
            repr([self.nodes, bool(self.duplex), *map(float, self.load)]).encode()
        )
        arrays = (self.links, self.length_km, self.attenuation_db_km, self.channels, self.memories)
        for values in (*arrays, self.fidelity, self.relay_only, *(self.demands or ())):
            hashed.update(b"|" if values is None else np.asarray(values, float).tobytes())
        if optional := self.optional_content():
            hashed.update(json.dumps(optional).encode())
        return hashed.hexdigest()

    def __repr__(self) -> str:
        return f"<Network: {len(self.nodes)} nodes, {len(self.links)} links>"

    def _repr_png_(self) -> bytes:
        """A notebook shows the picture. The public name loads the figures only now."""
        import qnexp

        return qnexp.network_png(self)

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
        for site in np.flatnonzero(() if self.passive is None else self.passive):
            nodes[site]["role"] = "passive"
        if self.cost is not None:
            for node, cost in zip(nodes, self.cost.tolist(), strict=True):
                node["cost"] = "inf" if cost == np.inf else cost  # JSON has no infinity.
        for name, values in Columns(self.node_attributes).as_lists().items():
            for node, value in zip(nodes, values, strict=True):
                node[name] = value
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

    def to_networkx(self) -> Any:
        """The network as a networkx graph with all its attributes, which `from_networkx` reads.

        Nodes go by their names. A node or link has no entry for a value that it does not state.

        >>> import qnexp
        >>> line = qnexp.Line(nodes=3, lengths_km=[25], attenuations_db_km=[0.2])
        >>> line.build().to_networkx().edges["0", "1"]
        {'length_km': 25.0, 'attenuation_db_km': 0.2, 'channels': 1}
        """
        import networkx as nx

        def stated(values: dict[str, Any]) -> dict[str, Any]:
            return {key: value for key, value in values.items() if value is not None}

        data = self.node_link_data()
        ends = [(link.pop("source"), link.pop("target")) for link in data["edges"]]
        # networkx lists edges by node, and seeded results depend on the links' order.
        graph = nx.Graph(**data["graph"], link_order=ends)
        graph.add_nodes_from((node.pop("id"), stated(node)) for node in data["nodes"])
        graph.add_edges_from(
            (*pair, stated(link)) for pair, link in zip(ends, data["edges"], strict=True)
        )
        return graph

    def _extras(self) -> dict[str, Any]:
        """Demands are laid out as TopoHub has them: by source, and then by destination."""
        demands: dict[str, dict[str, float]] = {}
        for (source, target), weight in zip(*self.demands or ((), ()), strict=True):
            row = demands.setdefault(self.nodes[source], {})
            row[self.nodes[target]] = row.get(self.nodes[target], 0.0) + float(weight)
        load = list(self.load) if self.load != Load() else None
        extras = {"load": load, "demands": demands, "notes": self.notes, "warnings": self.warnings}
        stated = {**extras, "patch_loss_db": self.patch_loss_db}
        return {key: value for key, value in stated.items() if value}

    @classmethod
    def from_node_link_data(cls, data: Mapping[str, Any], origin: Mapping[str, Any]) -> "Network":
        """The inverse of `node_link_data`. Users' files go through `FileTopology` instead."""
        nodes, links, graph = data["nodes"], data["edges"], data["graph"]
        number = {node["id"]: place for place, node in enumerate(nodes)}
        memories = [UNLIMITED if node["memories"] is None else node["memories"] for node in nodes]
        relays = np.array([node.get("role") == "repeater" for node in nodes])
        passive = np.array([node.get("role") == "passive" for node in nodes])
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
        network = cls(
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
            passive=passive if passive.any() else None,
            patch_loss_db=graph.get("patch_loss_db", 0.0),
            cost=np.array([float(node["cost"]) for node in nodes]) if "cost" in nodes[0] else None,
            node_attributes=_columns_of(nodes, kept_names("node")),
            link_attributes=_columns_of(links, kept_names("link")),
            demands=DemandTable(pairs, weights) if demands else None,
            notes=tuple(graph.get("notes", ())),
            warnings=tuple(graph.get("warnings", ())),
        )
        if SPLIT_FROM in links[0]:
            return replace(network, fibres=np.array([link[SPLIT_FROM] for link in links]))
        return replace(network, fibres=network.fibres_by_name())

    def _plain_link_columns(self) -> dict[str, list[Any]]:
        return {
            "source": [self.nodes[node] for node in self.links[:, 0]],
            "target": [self.nodes[node] for node in self.links[:, 1]],
            "length_km": self.length_km.tolist(),
            "attenuation_db_km": self.attenuation_db_km.tolist(),
            "channels": self.channels.tolist(),
        }

    def link_columns(self) -> dict[str, list[Any]]:
        """The links as table columns, with nodes by name."""
        columns = self._plain_link_columns()
        if self.fidelity is not None:
            columns["fidelity"] = [None if np.isnan(f) else f for f in self.fidelity.tolist()]
        if fibres := self._unnamed_fibres():
            columns[SPLIT_FROM] = fibres
        return columns | Columns(self.link_attributes).as_lists()

    def link_table(self) -> dict[str, list[Any]]:
        """The same with the roles of their ends, so that links.csv loads back as this network."""
        if self.relay_only is None:
            return self.link_columns()
        roles = np.array([node.get("role") for node in self.node_link_data()["nodes"]])[self.links]
        ends = {"source_role": roles[:, 0].tolist(), "target_role": roles[:, 1].tolist()}
        return self.link_columns() | ends

    def digest(self) -> str:
        """A hash of the nodes, links and capacities. Stored policies hold it, so it never grows."""
        content = [self.nodes, self.memories.tolist(), self.duplex, self._plain_link_columns()]
        return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def ends_of(links: Integers) -> tuple[int, int]:
    """The two outer nodes of links that lie in series."""
    nodes = links.ravel().tolist()
    ends = [node for node, count in Counter(nodes).items() if count == 1] or nodes
    return ends[0], ends[-1]


def _columns_of(rows: list[dict[str, Any]], names: list[str]) -> dict[str, Floats]:
    stated = (name for name in names if name in rows[0])
    return {name: np.array([row[name] for row in rows], np.float64) for name in stated}


def check_size(nodes: int, links: int) -> None:
    """Refuse a network that is too small or too large to simulate."""
    if not 2 <= nodes <= MAX_NODES:
        raise InputError(f"the network has {nodes:,} nodes; it must have 2 to {MAX_NODES:,}")
    if not 1 <= links <= MAX_LINKS:
        raise InputError(f"the network has {links:,} links; it must have 1 to {MAX_LINKS:,}")


def check_values(network: Network, name: str) -> None:
    """Refuse an array of a network that a user's code made, if it cannot be simulated."""
    values, part = getattr(network, name), "node" if name == "memories" else "link"
    if name == "fidelity" and values is None:
        return
    size = len(network.nodes if part == "node" else network.links)
    kinds, numbers = ("iu", "integers") if name in ("channels", "memories") else ("iuf", "numbers")
    if not (
        isinstance(values, np.ndarray) and values.shape == (size,) and values.dtype.kind in kinds
    ):
        raise InputError(f"{name} must be a NumPy array of {size:,} {numbers}, one for each {part}")
    if name == "fidelity":
        wrong, rule = (values < 0) | (values > 1), "from 0 to 1, or NaN"
    else:
        wrong, rule = ~(values >= 0) | (values == np.inf), "finite and at least 0"
    if wrong.any():
        raise InputError(
            f"{name} is {values[wrong][0]} at {part} {wrong.argmax()}; it must be {rule}"
        )
