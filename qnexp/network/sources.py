"""Networks that come from outside: files, the TopoHub collection and networkx graphs."""

import logging
from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Any, Literal

import networkx as nx
from pydantic import AfterValidator, BeforeValidator, Field

from qnexp.errors import InputError
from qnexp.formats.draft import Draft, Options
from qnexp.formats.graphs import read_graph
from qnexp.formats.networks import catalogue, listed_name, read_network, read_topohub
from qnexp.formats.numbers import TO_KM, short, unit_key
from qnexp.identity.description import STORED_NETWORK, Description
from qnexp.messages import held_back, listed, quoted, some, warn
from qnexp.network.names import link_name
from qnexp.network.network import Network
from qnexp.network.origin import relabelled, with_origin
from qnexp.network.topology import Attenuation, Topology
from qnexp.settings import InputFile, Number

_DEAD_DB = 60
"""One photon in a million gets through."""
Heading = Annotated[str, Field(coerce_numbers_to_str=True)]


def _length_unit(unit: object) -> str | None:
    if unit is not None and unit_key(str(unit)) not in TO_KM:
        raise ValueError("must be km, m, mi or ft")
    return None if unit is None else short(str(unit), TO_KM)


def _attribute(name: object) -> object:
    """The columns of a list with no header go by their numbers."""
    return f"column {name}" if type(name) is int else name


class ImportedTopology(Topology):
    """A source's own values for a link or node win, and these settings fill in the rest.

    Args:
        duplex: None is what the source says, or else False.
        attenuation_db_km: Of the links that state none, in dB/km.
        detour: How much longer a fibre is than the straight line between its ends. It applies to
            the lengths that come from coordinates, TopoHub's included, and to no others.
        parallel_links: Of a pair's links, the one with the least loss stays. With "channels" it
            gets the channels of them all, and with "merge" only its own. None is "channels" for
            the rows of a table, and "merge" for other formats.
        length_attribute: The column or attribute that holds the lengths, where its name does not
            say so. A dotted name such as "qchannel.distance" reaches into an object, a number
            counts the columns of a list without a header, and "coordinates" ignores them all.
        length_unit: "km", "m", "mi" or "ft", for the lengths and coordinates that state no unit.
            With None, lengths are in km unless they are too long for that, and coordinates
            give lengths only with `mean_link_km`.
    """

    duplex: bool | None = None  # type: ignore[assignment]
    attenuation_db_km: Attenuation = 0.2
    detour: Annotated[Number, Field(ge=1, le=10)] = 1.5
    parallel_links: Literal["merge", "channels"] | None = None
    length_attribute: Annotated[str | None, BeforeValidator(_attribute)] = None
    length_unit: Annotated[str | None, BeforeValidator(_length_unit)] = None

    @abstractmethod
    def _read(self, options: Options) -> Draft: ...

    def describe(self) -> dict[str, Any]:
        is_drawn = isinstance(self.channels, tuple) or isinstance(self.memories, tuple)
        unused = ("graph",) if is_drawn else ("graph", "seed")
        return {key: value for key, value in super().describe().items() if key not in unused}

    def build(self) -> Network:
        with held_back() as messages:
            _warn_of_reach(network := super().build())
        messages.sort(key=lambda message: message[0])  # What was read comes before the warnings.
        messages.say()
        notes, warnings = messages.at(logging.INFO), messages.at(logging.WARNING)
        network = replace(network, notes=notes, warnings=warnings)
        return relabelled(network, {"topology.duplex": network.duplex})

    def base_network(self) -> Network:
        draft = self._read(Options(**self.model_dump(include=set(Options._fields))))
        network = self.assembled(draft)
        for key, entries in (("channels", draft.links), ("memories", draft.nodes.values())):
            is_set = (value := getattr(self, key)) != Topology.model_fields[key].default
            if is_set and all(key in entry.sources for entry in entries):
                warn(f"topology.{key}={value} has no effect: {draft.name} states its own values")
        return network if self.duplex is None else replace(network, duplex=self.duplex)

    def with_tables(self, base: Network) -> Network:
        """`base_network` has applied them, so that a node table's coordinates can give lengths."""
        return base


def _warn_of_reach(network: Network) -> None:
    """Name the nodes that no request can reach, and the links that no photon crosses."""
    largest = max(nx.connected_components(nx.from_edgelist(network.links.tolist())), key=len)
    if apart := [name for node, name in enumerate(network.nodes) if node not in largest]:
        warn(f"the network is in several parts; outside the largest: {listed(apart)}")
    if dead := (network.loss_db >= _DEAD_DB).sum():
        worst = network.loss_db.argmax()
        ends = link_name(network, int(worst))
        warn(
            f"{some(dead, 'link')} can never succeed in practice, with {_DEAD_DB} dB of loss or "
            f"more, such as {ends} ({network.length_km[worst]:,.0f} km). Check the lengths, or add "
            "repeaters with topology.repeater_spacing_km=50"
        )


class FileTopology(ImportedTopology):
    """A network from a file, whose format is told by its content. It may be compressed with gzip.

    Args:
        path: A table or a matrix (CSV, text, Parquet or Excel), GraphML, GML, node-link JSON,
            GeoJSON, KML, KMZ, or a file of SNDlib, SeQUeNCe, SquidASM or GNPy. `FILE.xlsx#NAME`
            chooses a workbook's sheet.
        ends: The two columns or properties that hold a link's ends, where their names do not
            say so.

    It takes `Topology`'s arguments too, and `attenuation_db_km`, `detour`, `parallel_links`,
    `length_attribute` and `length_unit`, which the manual's page of keys describes. The file's own
    values win over them. The network keeps what was said while reading in `notes` and `warnings`.

    - A file named .csv or .tsv is always a table. Its columns `source_role` and `target_role` give
      roles, and it cannot state a node that has no link.
    - A list without a header may start with a title, comments, and counts of its nodes and links.
      If all the numbers of a list or a matrix are 1, they are no lengths.
    - Self-loops are dropped. Nodes with the same label stay apart as "Paris" and "Paris (2)".
      Where only links name the nodes, 2.0 and 2 are one node.
    - `x` and `y` lie on a plane, unless the graph states a `crs`. `layout` is for drawing only.
    - In a workbook, hidden sheets are passed over, and a formula gives its stored result.

    >>> FileTopology(path=catalogue()["sndlib/polska"], mean_link_km=10).build()
    <Network: 12 nodes, 18 links>
    """

    path: InputFile
    ends: tuple[Heading, Heading] | None = None

    def _read(self, options: Options) -> Draft:
        return read_network(self.path, options)


class TopoHub(ImportedTopology):
    """A network of the TopoHub collection.

    Args:
        name: Such as "topozoo/Surfnet" or "sndlib/polska", in any letter case.

    It takes `Topology`'s arguments too, and like `FileTopology` it takes `attenuation_db_km`,
    `detour`, `parallel_links`, `length_attribute` and `length_unit`.

    >>> TopoHub(name="sndlib/polska", mean_link_km=10).build()
    <Network: 12 nodes, 18 links>
    """

    name: Annotated[str, AfterValidator(listed_name)] = "topozoo/Surfnet"

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"file": catalogue()[self.name]}

    def _read(self, options: Options) -> Draft:
        return read_topohub(self.name, options)


class _GraphTopology(ImportedTopology):
    graph: Any

    def _read(self, options: Options) -> Draft:
        return read_graph(Draft("the graph", options), self.graph)


def from_networkx(graph: Any, **settings: Any) -> Network:
    """A network from a networkx graph, such as one that `Network.to_networkx` returned.

    Args:
        graph: Its edges may state `length_km`, `attenuation_db_km`, `channels`, `fidelity` and
            hardware, and its nodes `memories`, `role`, coordinates and hardware. A graph with
            neither lengths nor coordinates needs `mean_link_km`.
        **settings: The `topology.*` keys, such as `mean_link_km`.

    >>> from_networkx(nx.Graph([("a", "b", {"length_m": 2500})])).length_km
    array([2.5])
    """
    if not isinstance(graph, nx.Graph):
        raise InputError(
            f"{quoted(graph)} is not a network: pass a networkx graph, or a topology such as "
            'qnexp.paper_network("ws20") or qnexp.FileTopology(path=...)'
        )
    network = _GraphTopology(graph=graph, **settings).build()
    content = {"topology": "networkx", "topology.graph": network.fingerprint()[:12]}
    made_from = Description({**network.origin, **content}, config={"topology": STORED_NETWORK})
    return with_origin(replace(network, origin={}), made_from)


def as_network(network: Network | Topology | Any) -> Network:
    """From a network, a topology or a networkx graph."""
    if isinstance(network, Network):
        return network
    return network.build() if isinstance(network, Topology) else from_networkx(network)
