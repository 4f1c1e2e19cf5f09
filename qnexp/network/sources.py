"""Networks that come from outside: files, the TopoHub collection and networkx graphs."""

import logging
from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Any, Literal

import networkx as nx
from pydantic import AfterValidator, BeforeValidator

from qnexp.errors import InputError
from qnexp.formats.numbers import TO_KM, choices, short, unit_key
from qnexp.limits import MAX_LINK_KM
from qnexp.messages import held_back, listed, quoted, warn
from qnexp.network.network import Network
from qnexp.network.origin import extras_of, from_content, relabelled
from qnexp.network.readers.assemble import assemble
from qnexp.network.readers.attributes import MEASURED
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.formats import catalogue, listed_name, read_network, read_topohub
from qnexp.network.readers.node_link import read_graph
from qnexp.network.readers.report import warn_of_reach
from qnexp.network.readers.vocabulary import Conventions
from qnexp.network.tables import amend
from qnexp.network.topology import Attenuation, Topology
from qnexp.settings import InputFile


def _length_unit(unit: object) -> str | None:
    if unit is not None and unit_key(str(unit)) not in TO_KM:
        raise ValueError(f"must be {choices(TO_KM)}")
    return None if unit is None else short(unit_key(str(unit)), TO_KM)


def _attribute(name: object) -> object:
    """The columns of a list with no header go by their numbers."""
    return f"column {name}" if type(name) is int else name


class ImportedTopology(Topology):
    """A source's own values for a link or node win, and these settings fill in the rest."""

    duplex: bool | None = None  # type: ignore[assignment]
    attenuation_db_km: Attenuation = 0.2
    parallel_links: Literal["merge", "channels"] = "merge"
    length_attribute: Annotated[str | None, BeforeValidator(_attribute)] = None
    length_unit: Annotated[str | None, BeforeValidator(_length_unit)] = None

    @abstractmethod
    def _read(self, conventions: Conventions) -> Draft: ...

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
        draft = self._read(Conventions(self.length_attribute, self.length_unit))
        amend(draft, self)
        stated = (link.length.heading != MEASURED for link in draft.links if link.length)
        if self.length_attribute and not any(stated):
            others = (
                f"; they have {listed(draft.unread['link'], 20)}" if draft.unread["link"] else ""
            )
            raise InputError(
                f"topology.length_attribute={self.length_attribute}: "
                f"no link of {draft.name} has it{others}"
            )
        network = assemble(
            draft,
            attenuation_db_km=self.attenuation_db_km,
            channels=self.drawn_channels,
            memories=self.drawn_memories,
            parallel_as_channels=self.parallel_links == "channels",
        )
        self._warn_of_idle_settings(draft)
        return network if self.duplex is None else replace(network, duplex=self.duplex)

    def with_tables(self, base: Network) -> Network:
        """`base_network` has applied them, so that a node table's coordinates can give lengths."""
        return base

    def _warn_of_idle_settings(self, draft: Draft) -> None:
        links, nodes = draft.links, draft.nodes.values()
        for key, what, values in (
            ("attenuation_db_km", "a value for every link", (link.loss for link in links)),
            ("channels", "a value for every link", (link.channels for link in links)),
            ("memories", "a value for every node", (node.memories for node in nodes)),
        ):
            value = getattr(self, key)
            if value != ImportedTopology.model_fields[key].default and None not in values:
                warn(f"topology.{key}={value} has no effect: {draft.name} states {what}")
        if self.length_unit and not _uses_the_set_unit(draft):
            warn(
                f"topology.length_unit={self.length_unit} has no effect: {draft.name} has no "
                "length without a unit"
            )


def _uses_the_set_unit(draft: Draft) -> bool:
    quantities = (each for link in draft.links for each in (link.length, link.loss))
    on_plane = any(node.point and node.point.kind == "plane" for node in draft.nodes.values())
    unitless = not (draft.conventions.file_unit or draft.conventions.plane_unit)
    return any(each and each.basis == "set" for each in quantities) or (
        on_plane and unitless and not all(link.length for link in draft.links)
    )


class FileTopology(ImportedTopology):
    """A network from a file, whose format is told by its content. It may be compressed with gzip.

    Args:
        path: An edge list or a matrix (CSV, text, Parquet or Excel), GraphML, GML, GeoJSON,
            node-link JSON, or a file of SNDlib, SeQUeNCe, SquidASM or GNPy.
        duplex: None is what the source says, or else False.
        attenuation_db_km: Of the links that state none, in dB/km.
        parallel_links: Of a pair's links, the one with the least loss stays. With "channels" it
            gets the channels of them all.
        length_attribute: The column or attribute that holds the lengths, where its name does not
            say so. A dotted name such as "qchannel.distance" reaches into an object.
        length_unit: "km", "m", "mi" or "ft", for the lengths and coordinates that state no unit.
            None is km.

    The file's own values win over these settings and over those of `Topology`. The network keeps
    what was said while reading in `notes` and `warnings`. Some details of the formats:

    - A file named .csv or .tsv is always a table. Its columns `source_role` and `target_role` give
      roles, and it cannot state a node that has no link.
    - A list without a header may start with a title, comments, and counts of its nodes and links.
      A matrix may have labels above, before, both or neither. If all the numbers of a list or a
      matrix are 1, they are no lengths.
    - Self-loops are dropped. Nodes with the same label stay apart as "Paris" and "Paris (2)".
      Where only links name the nodes, 2.0 and 2 are one node.
    - In GeoJSON, lines that only cross are not joined, and a line does not stop at a point that it
      passes. A stated length wins over the measured one if its unit is known.
    - `x` and `y` lie on a plane, unless the graph's `crs` says that they are degrees. `layout` is
      for drawing only.
    - In a workbook, hidden sheets are passed over, and a formula gives its stored result.

    >>> FileTopology(path=catalogue()["sndlib/polska"], mean_link_km=10).build()
    <Network: 12 nodes, 18 links>
    """

    path: InputFile

    def _read(self, conventions: Conventions) -> Draft:
        return read_network(self.path, conventions)


class TopoHub(ImportedTopology):
    """A network of the TopoHub collection.

    Args:
        name: Such as "topozoo/Surfnet" or "sndlib/polska", in any letter case.
        duplex, attenuation_db_km, parallel_links, length_attribute, length_unit: As in
            `FileTopology`.

    The file's own values win over these settings and over those of `Topology`.

    >>> TopoHub(name="sndlib/polska", mean_link_km=10).build()
    <Network: 12 nodes, 18 links>
    """

    name: Annotated[str, AfterValidator(listed_name)] = "topozoo/Surfnet"

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"file": catalogue()[self.name]}

    def _read(self, conventions: Conventions) -> Draft:
        return read_topohub(self.name, conventions)


class _GraphTopology(ImportedTopology):
    graph: Any

    def describe(self) -> dict[str, Any]:
        return {key: value for key, value in super().describe().items() if key != "graph"}

    def _read(self, conventions: Conventions) -> Draft:
        return read_graph(self.graph, conventions)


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
