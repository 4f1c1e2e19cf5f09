"""The network: named nodes, and one array entry per link."""

import hashlib
import json
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnexp.errors import InputError
from qnexp.formats.vocabulary import HARDWARE
from qnexp.limits import MAX_LINKS, MAX_NODES
from qnexp.network.hardware import Columns

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Rows = Sequence[Mapping[str, Any]]
_LINK_ARRAYS = ("length_km", "attenuation_db_km", "channels", "fidelity")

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
    node_attributes: Mapping[str, Floats] = field(default_factory=Columns)
    """The hardware that nodes state, such as `swap_success`; NaN for a node that states none."""
    link_attributes: Mapping[str, Floats] = field(default_factory=Columns)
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
        for part, size in (("node", len(self.nodes)), ("link", len(self.links))):
            columns = getattr(self, name := f"{part}_attributes")
            if type(columns) is not Columns or any(len(each) != size for each in columns.values()):
                object.__setattr__(self, name, Columns.checked(part, columns, size))  # type: ignore[arg-type]

    @cached_property
    def endpoints(self) -> Integers:
        """The nodes that do more than relay."""
        nodes = np.arange(len(self.nodes))
        return nodes if self.relay_only is None else nodes[~self.relay_only]

    @cached_property
    def limits_memory(self) -> bool:
        return bool((self.memories < UNLIMITED).any())

    @property
    def loss_db(self) -> Floats:
        return self.length_km * self.attenuation_db_km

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
        found = (re.fullmatch(r"(.+–.+) (\d+)'*", name) for name in self.nodes)
        steps = {node: (each[1], int(each[2])) for node, each in enumerate(found) if each}
        groups, first_part = defaultdict[str, dict[int, int]](dict), np.arange(len(self.links))
        for link, ends in enumerate(self.links.tolist() if steps else ()):
            if repeaters := [steps[end] for end in ends if end in steps]:
                stem, step = max(repeaters, key=lambda each: (len(each[0]), each[1]))
                groups[stem][link] = step
        for stem, parts in groups.items():
            first, last = (self.nodes[end] for end in ends_of(self.links[list(parts)]))
            is_whole = max(parts.values()) == len(parts) - 1
            if is_whole and stem in (f"{first}–{last}", f"{last}–{first}"):
                first_part[list(parts)] = min(parts)
        fibres = np.unique(first_part, return_inverse=True)[1]
        return fibres if fibres.max() < len(fibres) - 1 else None

    def with_fibres(self) -> "Network":
        """With the `fibres` that the names tell, unless it has its own."""
        return replace(self, fibres=self.fibres_by_name()) if self.fibres is None else self

    def fingerprint(self) -> str:
        """A hash of all that can decide a result."""
        hardware = {**self.node_attributes, **self.link_attributes}
        numbers = map(float, (self.duplex, *self.load, self.patch_loss_db))
        hashed = hashlib.sha256(repr([self.nodes, *numbers, *hardware]).encode())
        names = ("links", *_LINK_ARRAYS, "fibres", "memories", "relay_only", "passive", "cost")
        for each in (*attrgetter(*names)(self), *hardware.values(), *(self.demands or ())):
            hashed.update(np.asarray(() if each is None else each, float).tobytes() + b"|")
        return hashed.hexdigest()

    def __repr__(self) -> str:
        return f"<Network: {len(self.nodes)} nodes, {len(self.links)} links>"

    def _repr_png_(self) -> bytes:
        """A notebook shows the picture. The public name loads the figures only now."""
        import qnexp

        return qnexp.network_png(self)

    def node_link_data(self) -> dict[str, Any]:
        """The whole network in networkx's node-link layout, as stored in network.json."""
        demands: dict[str, dict[str, float]] = {}  # By source and destination, as in TopoHub.
        for (source, target), weight in zip(*self.demands or ((), ()), strict=True):
            row = demands.setdefault(self.nodes[source], {})
            row[self.nodes[target]] = row.get(self.nodes[target], 0.0) + float(weight)
        extras = {"load": self.load != Load() and list(self.load), "demands": demands}
        extras |= {key: getattr(self, key) for key in ("notes", "warnings", "patch_loss_db")}
        return {
            "directed": False,
            "multigraph": False,
            "graph": {"duplex": self.duplex} | {key: each for key, each in extras.items() if each},
            "nodes": _rows(self._node_columns()),
            "edges": _rows(self.link_columns()),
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

        data = self.node_link_data()
        for key in ("nodes", "edges"):
            data[key] = [{k: v for k, v in row.items() if v is not None} for row in data[key]]
        # networkx lists edges by node, and seeded results depend on the links' order.
        data["graph"]["link_order"] = [(link["source"], link["target"]) for link in data["edges"]]
        return nx.node_link_graph(data, edges="edges")

    @classmethod
    def from_rows(cls, nodes: Rows, links: Rows) -> "Network":
        """From the nodes and the edges of `node_link_data`."""
        number = {node["id"]: place for place, node in enumerate(nodes)}
        roles = np.array([node.get("role") or "end" for node in nodes])
        of_nodes = _columns(nodes, "memories", "cost", *HARDWARE["node"])
        of_links = _columns(links, *_LINK_ARRAYS, "split_from", *HARDWARE["link"])
        memories = np.fmin(of_nodes.pop("memories", np.full(len(nodes), np.nan)), UNLIMITED)
        cost, fibres = of_nodes.pop("cost", None), of_links.pop("split_from", np.nan)
        return cls(
            nodes=tuple(number),
            links=np.array([(number[link["source"]], number[link["target"]]) for link in links]),
            length_km=of_links.pop("length_km"),
            attenuation_db_km=of_links.pop("attenuation_db_km"),
            channels=of_links.pop("channels").astype(np.int64),
            memories=memories.astype(np.int64),
            fidelity=of_links.pop("fidelity", None),
            relay_only=roles != "end" if (roles != "end").any() else None,
            passive=roles == "passive" if "passive" in roles else None,
            cost=None if cost is None else np.where(np.isnan(cost), 1, cost),
            fibres=None if np.isnan(fibres).any() else np.unique(fibres, return_inverse=True)[1],
            node_attributes=of_nodes,
            link_attributes=of_links,
        )

    @classmethod
    def from_node_link_data(cls, data: Mapping[str, Any], origin: Mapping[str, Any]) -> "Network":
        """The inverse of `node_link_data`. Users' files go through `FileTopology` instead."""
        nodes, graph = data["nodes"], data["graph"]
        number, rows = {node["id"]: n for n, node in enumerate(nodes)}, graph.get("demands", {})
        pairs = [(number[source], number[target]) for source in rows for target in rows[source]]
        weights = [weight for row in rows.values() for weight in row.values()]
        load = [origin.get(f"topology.load_{key}", each) for key, each in Load()._asdict().items()]
        positions = [node.get("layout") for node in nodes]
        return replace(
            cls.from_rows(nodes, data["edges"]).with_fibres(),
            duplex=graph["duplex"],
            positions=np.array(positions) if positions[0] else None,
            load=Load(*graph.get("load", load)),
            patch_loss_db=graph.get("patch_loss_db", 0.0),
            demands=DemandTable(np.array(pairs), np.array(weights)) if pairs else None,
            **{key: tuple(graph.get(key, ())) for key in ("notes", "warnings")},  # type: ignore[arg-type]
        )

    def _node_columns(self) -> dict[str, list[Any]]:
        memories = [None if count == UNLIMITED else count for count in self.memories.tolist()]
        columns: dict[str, list[Any]] = {"id": list(self.nodes), "memories": memories}
        if self.positions is not None:
            columns["layout"] = self.positions.tolist()
        if self.relay_only is not None:
            roles = np.where(self.relay_only, "repeater", np.array(None))
            roles[[] if self.passive is None else self.passive] = "passive"
            columns["role"] = roles.tolist()
        if self.cost is not None:  # JSON has no infinity.
            columns["cost"] = ["inf" if each == np.inf else each for each in self.cost.tolist()]
        return columns | Columns(self.node_attributes).as_lists()

    def _plain_link_columns(self) -> dict[str, list[Any]]:
        sources, targets = ([self.nodes[node] for node in end] for end in self.links.T.tolist())
        arrays = {name: getattr(self, name).tolist() for name in _LINK_ARRAYS[:3]}
        return {"source": sources, "target": targets, **arrays}

    def link_columns(self) -> dict[str, list[Any]]:
        """The links as table columns, with nodes by name."""
        columns = self._plain_link_columns()
        if self.fidelity is not None:
            columns["fidelity"] = [None if np.isnan(f) else f for f in self.fidelity.tolist()]
        if self.fibres is not None and not np.array_equal(self.fibres, self.fibres_by_name()):  # type: ignore[arg-type]
            columns["split_from"] = self.fibres.tolist()
        return columns | Columns(self.link_attributes).as_lists()

    def link_table(self) -> dict[str, list[Any]]:
        """The same with the roles of their ends, so that links.csv loads back as this network."""
        if self.relay_only is None:
            return self.link_columns()
        roles = np.array(self._node_columns()["role"])[self.links]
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


def _rows(columns: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _columns(rows: Rows, *names: str) -> dict[str, Floats]:
    """Those that any row states, with NaN for the other rows."""
    keys = set().union(*rows)
    stated = [name for name in names if name in keys]
    return dict(Columns({name: [row.get(name) for row in rows] for name in stated}))  # type: ignore[misc]


def check_size(nodes: int, links: int) -> None:
    """Refuse a network that is too small or too large to simulate."""
    if not 2 <= nodes <= MAX_NODES:
        raise InputError(f"the network has {nodes:,} nodes; it must have 2 to {MAX_NODES:,}")
    if not 1 <= links <= MAX_LINKS:
        raise InputError(f"the network has {links:,} links; it must have 1 to {MAX_LINKS:,}")


def check_values(network: Network, name: str) -> None:
    """Refuse an array of a network that a user's code made, if it cannot be simulated."""
    values, part = getattr(network, name), "node" if name == "memories" else "link"
    size = len(network.nodes if part == "node" else network.links)
    kinds, numbers = ("iu", "integers") if name in ("channels", "memories") else ("iuf", "numbers")
    if name == "fidelity" and values is None:
        return
    if getattr(values, "shape", None) != (size,) or values.dtype.kind not in kinds:
        raise InputError(f"{name} must be a NumPy array of {size:,} {numbers}, one for each {part}")
    wrong, rule = ~(values >= 0) | (values == np.inf), "finite and at least 0"
    if name == "fidelity":
        wrong, rule = (values < 0) | (values > 1), "from 0 to 1, or NaN"
    if wrong.any():
        place = wrong.argmax()
        raise InputError(f"{name} is {values[place]} at {part} {place}; it must be {rule}")
