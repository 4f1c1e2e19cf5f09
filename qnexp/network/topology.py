"""What every source of networks shares: the contract, rescaling, and repeater spacing."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import networkx as nx
import numpy as np
from pydantic import BeforeValidator, Field, SerializeAsAny, WrapValidator

from qnexp.errors import InputError
from qnexp.formats.draft import Draft, Options
from qnexp.formats.graphs import read_graph
from qnexp.formats.text import blaming, tidy
from qnexp.identity.description import described
from qnexp.limits import MAX_ATTENUATION_DB_KM, MAX_CHANNELS, MAX_LINK_KM, MAX_MEMORIES
from qnexp.messages import held_back, quoted, warn
from qnexp.network.amendments import amend
from qnexp.network.assemble import assemble
from qnexp.network.network import UNLIMITED, Integers, Network, check_values
from qnexp.network.origin import with_origin
from qnexp.network.reshaping import with_mean_length, with_mean_transmission, with_repeaters
from qnexp.randomness import Stream, generator
from qnexp.settings import Count, InputFile, NonNegative, Positive, PositiveCount, Seed, Settings


def _or_range(value: Any, check: Callable[[Any], Any]) -> Any:
    """One number, or [least, most], each end of which is checked as that number would be."""
    if not isinstance(value, list | tuple | np.ndarray):
        return check(value)
    if len(value) != 2 or None in (ends := tuple(map(check, value))) or ends[0] > ends[1]:
        raise ValueError("must be a number, or a range [least, most]")
    return ends[0] if ends[0] == ends[1] else ends


def _as_hardware(value: object) -> object:
    """The command line gives the node 3 as a number, and 10 must be the same run as 10.0."""
    nodes = {} if value is None else value
    if not (isinstance(nodes, Mapping) and all(isinstance(v, Mapping) for v in nodes.values())):
        raise ValueError("must map nodes to their attributes, such as {Delft: {t2_ms: 100}}")
    return {
        tidy(str(node)): {
            str(key): float(each) if type(each) is int and key != "label" else each
            for key, each in stated.items()
        }
        for node, stated in nodes.items()
    } or None


Channels = Annotated[PositiveCount, Field(le=MAX_CHANNELS)]
Memories = Annotated[Count, Field(le=MAX_MEMORIES)]
if TYPE_CHECKING:
    ChannelsOrRange = int | tuple[int, int]
    MemoriesOrRange = int | tuple[int, int] | None
else:  # A union would report every mistake once for each of its members.
    ChannelsOrRange = Annotated[Channels, WrapValidator(_or_range), SerializeAsAny()]
    MemoriesOrRange = Annotated[Memories | None, WrapValidator(_or_range), SerializeAsAny()]
LengthKm = Annotated[Positive, Field(le=MAX_LINK_KM)]
Attenuation = Annotated[NonNegative, Field(le=MAX_ATTENUATION_DB_KM)]


class Topology(Settings):
    """A recipe for a network. Subclass it and write `base_network`.

    A subclass declares its own settings as annotated fields, which are checked and become part of
    a run's identity. `build` applies the settings below to whatever `base_network` returns.

    Args:
        seed: Decides all that is random about the network.
        duplex: Whether a path occupies one direction of a link rather than the whole link.
        channels: The channels of each link that states none, or a range (least, most) from which
            each link draws.
        memories: The qubits of each node that states none, or such a range. None is unlimited.
        node_table: A file with a row for each of some nodes: hardware, coordinates, `role`,
            `label` and `memories`.
        link_table: A file with a row for each of some links: hardware, length, loss, `channels`
            and `fidelity`.
        hardware: Maps nodes to their attributes. It wins over `node_table`.
        mean_link_km: Rescales all lengths by one factor, to this mean.
        mean_link_success: Then rescales all attenuations by one factor, so that a link's fibre
            lets through this share of photons on average. A file's own attenuations stay.
        repeater_spacing_km: Then splits each longer link into equal parts, with nodes that only
            relay.
        patch_loss_db: What a path loses at each passive node, in dB. None is what the network's
            file says, or else 0.

    >>> import networkx as nx
    >>> class Ring(Topology):
    ...     nodes: int = 6
    ...
    ...     def base_network(self):
    ...         graph = nx.cycle_graph(self.nodes)
    ...         nx.set_edge_attributes(graph, 40, "length_km")
    ...         return graph
    >>> Ring(nodes=5, repeater_spacing_km=20).build()
    <Network: 10 nodes, 10 links>
    """

    seed: Seed = 0
    duplex: bool = False
    channels: ChannelsOrRange = 1
    memories: MemoriesOrRange = None
    mean_link_km: LengthKm | None = None
    repeater_spacing_km: LengthKm | None = None
    mean_link_success: Annotated[Positive, Field(le=1)] | None = None
    patch_loss_db: Annotated[NonNegative, Field(le=1000)] | None = None
    node_table: InputFile | None = None
    link_table: InputFile | None = None
    hardware: Annotated[dict[str, dict[str, Any]] | None, BeforeValidator(_as_hardware)] = None

    def base_network(self) -> Any:
        """Return a networkx graph, with the attributes that `from_networkx` reads, or a `Network`.

        Draw anything random from `self.seed`. A graph's links and nodes get `channels` and
        `memories` where they state none. A `Network` is taken as it is, so make its arrays with
        `drawn_channels` and `drawn_memories`, and pass on `duplex`.
        """
        raise InputError(
            f"{type(self).__name__} must define base_network(self), which returns a networkx graph"
        )

    def build(self) -> Network:
        """The network, with all the settings applied."""
        network = self.with_tables(self.base_network()).with_fibres()
        if self.patch_loss_db is not None:
            network = replace(network, patch_loss_db=self.patch_loss_db)
        if self.mean_link_km:
            network = with_mean_length(network, self.mean_link_km)
        if mean := self.mean_link_success:
            usual = getattr(self, "attenuation_db_km", network.attenuation_db_km)
            if np.any(network.attenuation_db_km != usual):
                warn(f"topology.mean_link_success={mean:g} has no effect: links state their loss")
            else:
                network = with_mean_transmission(network, mean)
        if self.repeater_spacing_km:
            network = with_repeaters(network, self.repeater_spacing_km, self.drawn_memories)
        return with_origin(network, described("topology", self), self)

    def with_tables(self, base: Any) -> Network:
        """What `base_network` returned, as a network with the tables and `hardware` applied."""
        name = f"{type(self).__name__}.base_network"
        draft = Draft(type(self).__name__, Options(mean_link_km=self.mean_link_km))
        if isinstance(base, nx.Graph):
            network = self.assembled(read_graph(draft, base))
            return replace(network, duplex=self.duplex or network.duplex)
        if not isinstance(base, Network):
            raise InputError(f"{name} returned {quoted(base)}; it must return a networkx graph")
        with blaming(name):
            links, nodes = base.links, np.arange(len(base.nodes))
            if getattr(links, "shape", ())[1:] != (2,) or not np.isin(links, nodes).all():
                raise InputError("links must be a NumPy array of pairs of the nodes' numbers")
            for array in ("length_km", "attenuation_db_km", "channels", "memories", "fidelity"):
                check_values(base, array)
        if not (self.node_table or self.link_table or self.hardware):
            return base
        if len((graph := base.to_networkx()).edges) < len(base.links):
            raise InputError(f"{name} has parallel links, so a table cannot tell them apart")
        amend(read_graph(draft, graph), self.node_table, self.link_table, self.hardware or {})
        with held_back():  # What it would say of a file does not apply to a network that was built.
            network = assemble(draft, self.drawn_channels, self.drawn_memories)
        return replace(network, fibres=base.fibres, notes=base.notes, warnings=base.warnings)

    def assembled(self, draft: Draft) -> Network:
        """The network of a draft, with the values of the tables and of `hardware` on top."""
        if self.node_table or self.link_table or self.hardware:
            amend(draft, self.node_table, self.link_table, self.hardware or {})
        return assemble(draft, self.drawn_channels, self.drawn_memories)

    def drawn_channels(self, links: int) -> Integers:
        """The `channels` of that many links."""
        return self._drawn(self.channels, links, stream=0)

    def drawn_memories(self, nodes: int) -> Integers:
        """The `memories` of that many nodes. Asking for more gives the same ones first."""
        return self._drawn(UNLIMITED if self.memories is None else self.memories, nodes, stream=1)

    def _drawn(self, setting: int | tuple[int, int], count: int, stream: int) -> Integers:
        if not isinstance(setting, tuple):
            return np.full(count, setting)
        rng = generator(self.seed, Stream.TOPOLOGY).spawn(2)[stream]
        return rng.integers(*setting, size=count, endpoint=True)
