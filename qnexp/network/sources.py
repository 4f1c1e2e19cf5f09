"""Networks that come from outside: files, the TopoHub collection and networkx graphs."""

import logging
from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Any, Literal

import networkx as nx
from pydantic import AfterValidator

from qnexp.errors import InputError
from qnexp.files.text import quoted
from qnexp.limits import MAX_LINK_KM
from qnexp.network.generators import Attenuation
from qnexp.network.network import Network
from qnexp.network.origin import extras_of, from_content, relabelled
from qnexp.network.readers.assemble import assemble
from qnexp.network.readers.draft import Draft
from qnexp.network.readers.formats import read_network
from qnexp.network.readers.graph import read_graph
from qnexp.network.readers.topohub import catalogue, listed_name, read_topohub
from qnexp.network.topology import Topology
from qnexp.settings import InputFile

log = logging.getLogger(__name__)


class ImportedTopology(Topology):
    """A source's own values for a link or node win, and these settings fill in the rest."""

    duplex: bool | None = None  # type: ignore[assignment]
    """None is what the source says, or else False."""
    attenuation_db_km: Attenuation = 0.2
    parallel_links: Literal["merge", "channels"] = "merge"
    """The shortest of a pair's links stays; `channels` gives it the channels of them all."""

    @abstractmethod
    def _read(self) -> Draft: ...

    def describe(self) -> dict[str, Any]:
        return {key: value for key, value in super().describe().items() if key != "seed"}

    def build(self) -> Network:
        network = super().build()
        if not (longest_km := network.length_km.max()) <= MAX_LINK_KM:
            raise InputError(
                f"the longest link is {longest_km:,.0f} km, and the limit is {MAX_LINK_KM:,.0f}; "
                "topology.mean_link_km=10 rescales the network"
            )
        return relabelled(network, {"topology.duplex": network.duplex})

    def _build_unscaled(self) -> Network:
        draft = self._read()
        network = assemble(
            draft,
            attenuation_db_km=self.attenuation_db_km,
            channels=self.channels,
            memories=self.memories,
            parallel_as_channels=self.parallel_links == "channels",
        )
        self._warn_of_idle_settings(draft)
        return network if self.duplex is None else replace(network, duplex=self.duplex)

    def _warn_of_idle_settings(self, draft: Draft) -> None:
        for key, noun, parts in (
            ("attenuation_db_km", "link", draft.links),
            ("channels", "link", draft.links),
            ("memories", "node", draft.nodes.values()),
        ):
            value = getattr(self, key)
            changed = value != ImportedTopology.model_fields[key].default
            if changed and all(getattr(part, key) is not None for part in parts):
                log.warning(
                    f"topology.{key}={value} has no effect: {draft.name} states a value for "
                    f"every {noun}"
                )


class FileTopology(ImportedTopology):
    """An edge list, GraphML, GML, node-link JSON, SNDlib or SeQUeNCe file."""

    path: InputFile

    def _read(self) -> Draft:
        return read_network(self.path)


class TopoHub(ImportedTopology):
    """A network of the TopoHub collection.

    >>> TopoHub(name="sndlib/polska", mean_link_km=10).build()
    <Network: 12 nodes, 18 links>
    """

    name: Annotated[str, AfterValidator(listed_name)] = "topozoo/Surfnet"

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"file": catalogue()[self.name]}

    def _read(self) -> Draft:
        return read_topohub(self.name)


class _GraphTopology(ImportedTopology):
    graph: Any

    def describe(self) -> dict[str, Any]:
        return {key: value for key, value in super().describe().items() if key != "graph"}

    def _read(self) -> Draft:
        return read_graph(self.graph)


def from_networkx(graph: Any, **settings: Any) -> Network:
    """A network from a networkx graph. `settings` are the `topology.*` keys.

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
