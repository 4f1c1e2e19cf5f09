"""Networks that come from outside: files, the TopoHub collection and networkx graphs."""

import logging
from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Any, Literal

import networkx as nx
from pydantic import AfterValidator, BeforeValidator, Field

from qnexp.errors import InputError
from qnexp.formats.draft import Draft, Options
from qnexp.formats.networks import catalogue, listed_name, read_network, read_topohub
from qnexp.formats.node_link import read_graph
from qnexp.formats.numbers import TO_KM, short, unit_key, unit_rule
from qnexp.limits import MAX_LINK_KM
from qnexp.messages import held_back, quoted, warn
from qnexp.network.assemble import Fillers, assemble
from qnexp.network.network import Network
from qnexp.network.origin import extras_of, from_content, relabelled
from qnexp.network.report import warn_of_reach
from qnexp.network.stated import Stated
from qnexp.network.topology import Attenuation, Topology
from qnexp.settings import InputFile, Number

Heading = Annotated[str, Field(coerce_numbers_to_str=True)]


def _length_unit(unit: object) -> str | None:
    if unit is not None and unit_key(str(unit)) not in TO_KM:
        raise ValueError(unit_rule(TO_KM).replace("use", "must be"))
    return None if unit is None else short(unit_key(str(unit)), TO_KM)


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
            None is km, unless the lengths are too long for that.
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
        unused = None if self.has_ranges else "seed"
        return {key: value for key, value in super().describe().items() if key != unused}

    def build(self) -> Network:
        with held_back() as messages:
            network = super().build()
            if not (longest_km := network.length_km.max()) <= MAX_LINK_KM:
                raise InputError(
                    f"the longest link is {longest_km:,.0f} km, and the limit is "
                    f"{MAX_LINK_KM:,.0f}; topology.length_unit=m reads coordinates as metres, and "
                    "topology.mean_link_km=10 rescales the network"
                )
            warn_of_reach(network)
        messages.sort(key=lambda message: message[0])  # What was read comes before the warnings.
        messages.say()
        network = replace(
            network, notes=messages.at(logging.INFO), warnings=messages.at(logging.WARNING)
        )
        return relabelled(network, {"topology.duplex": network.duplex})

    def base_network(self) -> Network:
        stated = self._stated(self._read(Options(self.length_attribute, self.length_unit)))
        fillers = Fillers(
            self.drawn_channels,
            self.drawn_memories,
            self.attenuation_db_km,
            self.parallel_links,
            self.detour,
            is_rescaled=bool(self.mean_link_km),
        )
        network = assemble(stated, fillers)
        self._warn_of_idle_settings(stated)
        return network if self.duplex is None else replace(network, duplex=self.duplex)

    def with_tables(self, base: Network) -> Network:
        """`base_network` has applied them, so that a node table's coordinates can give lengths."""
        return base

    def _warn_of_idle_settings(self, stated: Stated) -> None:
        links, draft = [entry for _, entry in stated.links], stated.draft
        quantities = (link[name] for link in links for name in ("length", "loss") if name in link)
        needs_coordinates = not all("length" in link for link in links)
        is_used = {
            "attenuation_db_km": not all("loss" in link for link in links),
            "channels": not all("channels" in link for link in links),
            "memories": not all("memories" in node for node in stated.nodes.values()),
            "detour": needs_coordinates or draft.has_straight_lengths,
            "length_unit": needs_coordinates or any(each.basis == "set" for each in quantities),
        }
        for key, used in is_used.items():
            if not used and (value := getattr(self, key)) != type(self).model_fields[key].default:
                warn(f"topology.{key}={value} has no effect: {draft.name} states its own values")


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
        return read_network(self.path, options._replace(ends=self.ends))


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

    def describe(self) -> dict[str, Any]:
        return {key: value for key, value in super().describe().items() if key != "graph"}

    def _read(self, options: Options) -> Draft:
        read_graph(draft := Draft("the graph", options), self.graph)
        return draft


def from_networkx(graph: Any, **settings: Any) -> Network:
    """A network from a networkx graph, such as one that `Network.to_networkx` returned.

    Args:
        graph: Its edges may state `length_km`, `attenuation_db_km`, `channels`, `fidelity` and
            hardware, and its nodes `memories`, `role`, coordinates and hardware.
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
    content = {"topology": "networkx", "topology.graph": network.digest()[:12]}
    return from_content(network, {**network.origin, **content, **extras_of(network)})


def as_network(network: Network | Topology | Any) -> Network:
    """From a network, a topology or a networkx graph."""
    if isinstance(network, Network):
        return network
    return network.build() if isinstance(network, Topology) else from_networkx(network)
