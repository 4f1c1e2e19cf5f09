"""What every source of networks shares: the contract, rescaling, and repeater spacing."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    SerializeAsAny,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from qnexp.errors import InputError
from qnexp.formats.text import tidy
from qnexp.identity import described
from qnexp.limits import (
    MAX_ATTENUATION_DB_KM,
    MAX_CHANNELS,
    MAX_LINK_KM,
    MAX_LINKS,
    MAX_MEMORIES,
    MAX_NODES,
)
from qnexp.messages import warn
from qnexp.network.network import UNLIMITED, Floats, Integers, Network, check_values
from qnexp.network.origin import with_origin
from qnexp.randomness import Stream, generator
from qnexp.settings import (
    Count,
    InputFile,
    NonNegative,
    Positive,
    PositiveCount,
    Seed,
    Settings,
)


def _or_range(value: Any, check: ValidatorFunctionWrapHandler) -> Any:
    """One number, or [least, most], each end of which is checked as that number would be."""
    if not isinstance(value, list | tuple | np.ndarray):
        return check(value)
    if len(value) != 2 or None in (ends := tuple(map(check, value))) or ends[0] > ends[1]:
        raise ValueError("must be a number, or a range [least, most]")
    return ends[0] if ends[0] == ends[1] else ends


def _as_hardware(value: object) -> object:
    """The command line gives the node 3 as a number, and 10 must be the same run as 10.0."""
    if value is None:
        return None
    if not (
        isinstance(value, Mapping) and all(isinstance(each, Mapping) for each in value.values())
    ):
        raise ValueError("must map nodes to their attributes, such as {Delft: {t2_ms: 100}}")
    return {
        tidy(str(node)): {
            str(key): float(each) if type(each) is int and key != "label" else each
            for key, each in stated.items()
        }
        for node, stated in value.items()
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
        network = self.with_tables(self.base_network())
        if self.patch_loss_db is not None:
            network = replace(network, patch_loss_db=self.patch_loss_db)
        if network.fibres is None:
            network = replace(network, fibres=network.fibres_by_name())
        if self.mean_link_km:
            network = _with_mean_length(network, self.mean_link_km)
        if self.mean_link_success:
            network = self._with_mean_success(network, self.mean_link_success)
        if self.repeater_spacing_km:
            network = with_repeaters(network, self.repeater_spacing_km, self.drawn_memories)
        return with_origin(network, described("topology", self), self)

    def with_tables(self, base: Any) -> Network:
        """What `base_network` returned, as a network with the tables and `hardware` applied."""
        if isinstance(base, Network):
            try:
                _check_links(base)
                for name in ("length_km", "attenuation_db_km", "channels", "memories", "fidelity"):
                    check_values(base, name)
            except InputError as error:
                raise InputError(f"{type(self).__name__}.base_network: {error}") from None
            if not (self.node_table or self.link_table or self.hardware):
                return base
        from qnexp.network.tables import amended

        return amended(base, self)

    def _with_mean_success(self, network: Network, mean: float) -> Network:
        """A file's own attenuations win, as they do over its topology's `attenuation_db_km`."""
        usual = getattr(self, "attenuation_db_km", None)
        if usual is not None and np.any(network.attenuation_db_km != usual):
            warn(f"topology.mean_link_success={mean:g} has no effect: links state their own loss")
            return network
        return _with_mean_transmission(network, mean)

    @property
    def has_ranges(self) -> bool:
        """Whether channels or memories are drawn, so that even a file's network needs `seed`."""
        return isinstance(self.channels, tuple) or isinstance(self.memories, tuple)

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


def as_network(network: Network | Topology | Any) -> Network:
    """From a network, a topology or a networkx graph."""
    if isinstance(network, Network):
        return network
    if isinstance(network, Topology):
        return network.build()
    from qnexp.network.sources import from_networkx

    return from_networkx(network)


def _check_links(network: Network) -> None:
    links, nodes = np.asarray(network.links), len(network.nodes)
    is_table = links is network.links and links.shape[1:] == (2,) and links.dtype.kind in "iu"
    if not is_table or links.min() < 0 or links.max() >= nodes:
        raise InputError(f"links must be a NumPy array of pairs of numbers from 0 to {nodes - 1}")


def _with_mean_length(network: Network, mean_km: float) -> Network:
    if not network.length_km.any():
        raise InputError("topology.mean_link_km cannot rescale links that are all 0 km long")
    _warn_of_stated_chances(network, "mean_link_km")
    scale, stated = mean_km / network.length_km.mean(), dict(network.link_attributes)
    if "longer_arm_km" in stated:
        stated["longer_arm_km"] = stated["longer_arm_km"] * scale
    return replace(network, length_km=network.length_km * scale, link_attributes=stated)


def _with_mean_transmission(network: Network, mean: float) -> Network:
    _warn_of_stated_chances(network, "mean_link_success")
    loss_db = network.length_km * network.attenuation_db_km

    def transmission(factor: float) -> float:
        return float((10 ** (-factor * loss_db / 10)).mean())

    most = MAX_ATTENUATION_DB_KM / (network.attenuation_db_km.max() or 1)
    if transmission(most) > mean:
        raise InputError(
            f"topology.mean_link_success={mean:g}: no attenuation gives less than "
            f"{transmission(most):.3g}, since some links are too short or have no loss"
        )
    factor = where_falls_to(mean, transmission, most)
    return replace(network, attenuation_db_km=network.attenuation_db_km * factor)


def where_falls_to(target: float, falling: Callable[[float], float], most: float) -> float:
    """Bisection from 0 to `most`. Nine digits are kept, so that all machines agree."""
    low, high = 0.0, most if falling(0) > target else 0.0
    while high - low > 1e-12 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if falling(middle) > target else (low, middle)
    return float(f"{high:.9g}")


def _warn_of_stated_chances(network: Network, key: str) -> None:
    if "success_probability" in network.link_attributes:
        warn(f"topology.{key} does not change the success_probability that a link states")


def with_repeaters(
    network: Network, spacing_km: float, memories: int | Callable[[int], Integers]
) -> Network:
    """Each longer link in the fewest equal parts that are no longer than the spacing.

    The added nodes come last and only relay. Those of link A–B are "A–B 1", "A–B 2" and so on.
    `memories` is what each of them holds, or a function that gives it for that many nodes.
    """
    # The tolerance keeps 0.3 km at a spacing of 0.1 from becoming four parts.
    with np.errstate(over="ignore"):
        needed = np.maximum(np.ceil(network.length_km / spacing_km * (1 - 1e-12)), 1)
    old = len(network.nodes)
    if not (added := needed.sum() - len(needed)):
        return network
    for count, limit, noun in (
        (old + added, MAX_NODES, "nodes"),
        (needed.sum(), MAX_LINKS, "links"),
    ):
        if count > limit:
            raise InputError(
                f"topology.repeater_spacing_km={spacing_km:g}: gives {count:,.0f} {noun}, and the "
                f"limit is {limit:,}; the network has {network.length_km.sum():,.0f} km of fibre"
            )
    parts, names, taken = needed.astype(np.int64), list(network.nodes), set(network.nodes)
    links: list[tuple[int, int]] = []
    between = []
    for (first, last), count in zip(network.links.tolist(), parts.tolist(), strict=True):
        stops = [first, *range(len(names), len(names) + count - 1), last]
        links += pairwise(stops)
        for step in range(1, count):
            name = f"{names[first]}–{names[last]} {step}"
            while name in taken:
                name += "'"
            names.append(name)
            taken.add(name)
            between.append((first, last, step / count))
    positions, relay_only = network.positions, np.arange(len(names)) >= old
    if positions is not None:
        inner = [(1 - share) * positions[a] + share * positions[b] for a, b, share in between]
        positions = np.vstack([positions, inner])
    if network.relay_only is not None:
        relay_only[:old] = network.relay_only
    held = memories(len(names)) if callable(memories) else np.full(len(names), memories)
    return replace(
        network,
        nodes=tuple(names),
        links=np.array(links),
        length_km=(network.length_km / parts).repeat(parts),
        attenuation_db_km=network.attenuation_db_km.repeat(parts),
        channels=network.channels.repeat(parts),
        fidelity=None if network.fidelity is None else network.fidelity.repeat(parts),
        memories=np.append(network.memories, held[old:]),
        positions=positions,
        relay_only=relay_only,
        passive=None if network.passive is None else np.pad(network.passive, (0, len(between))),
        cost=None if network.cost is None else np.append(network.cost, np.ones(len(between))),
        node_attributes={
            name: np.append(values, np.full(len(between), np.nan))
            for name, values in network.node_attributes.items()
        },
        link_attributes=_attributes_of_parts(network, parts),
        fibres=(np.arange(len(parts)) if network.fibres is None else network.fibres).repeat(parts),
    )


def _attributes_of_parts(network: Network, parts: Integers) -> dict[str, Floats]:
    """Each part has its link's hardware, a shorter fibre to cross, and a station at its middle.

    A stated `success_probability` is taken to be an efficiency times the fibre's transmission.
    Each part keeps that efficiency, and has its own, higher transmission.
    """
    stated = dict(network.link_attributes)
    if (chance := stated.get("success_probability")) is not None:
        spared_db = network.length_km * network.attenuation_db_km * (1 - 1 / parts)
        # The root applies where the stated chance is more than the fibre would let through.
        with np.errstate(divide="ignore"):
            exponent = np.minimum(np.log10(chance) + spared_db / 10, np.log10(chance) / parts)
        stated["success_probability"] = np.where(parts == 1, chance, 10**exponent)
    if "longer_arm_km" in stated:
        stated["longer_arm_km"] = np.where(parts == 1, stated["longer_arm_km"], np.nan)
    return {name: values.repeat(parts) for name, values in stated.items()}
