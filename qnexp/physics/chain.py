"""What a physics is asked about, a chain, and the forms of its answers."""

import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from operator import mul
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnexp.network.network import Floats, Network
from qnexp.physics.states import State

Attributes = Mapping[str, Sequence[float]]

_SHORTEST_KM = 1e-9
_WORSE_IF_HIGHER = ("prepare_us", "dark_count", "bright_state", "error_x", "error_z")


class _Links(NamedTuple):
    nodes: Sequence[str]
    length_km: Sequence[float]
    attenuation_db_km: Sequence[float]


class Chain(_Links):
    """A path as physics sees it, from the source: m + 1 nodes and m links.

    Args:
        nodes: The nodes' names.
        length_km: Each link's length, in km.
        attenuation_db_km: Each link's attenuation, in dB/km.
        fidelity: The fidelity of each link's fresh pairs. None if no link states one.
        node_attributes: The hardware that nodes state, as a value for each node under each name.
        link_attributes: The same for links. A node or link that states no value has NaN.
        memories: The qubits that each node holds. None if no node has a limit.

    It unpacks to its first three values.

    >>> chain = Chain("ABC", [8, 6], [0.2, 0.2], link_attributes={"modes": [math.nan, 10]})
    >>> chain.by_link("modes", 1)
    [1, 10]
    """

    fidelity: Sequence[float] | None = None
    node_attributes: Attributes = MappingProxyType({})
    link_attributes: Attributes = MappingProxyType({})
    memories: Sequence[int] | None = None

    def __new__(
        cls,
        nodes: Sequence[str],
        length_km: Sequence[float],
        attenuation_db_km: Sequence[float],
        *,
        fidelity: Sequence[float] | None = None,
        node_attributes: Attributes | None = None,
        link_attributes: Attributes | None = None,
        memories: Sequence[int] | None = None,
    ) -> Self:
        chain = tuple.__new__(cls, (nodes, length_km, attenuation_db_km))
        if fidelity is not None:
            chain.fidelity = fidelity
        if node_attributes:
            chain.node_attributes = node_attributes
        if link_attributes:
            chain.link_attributes = link_attributes
        if memories is not None:
            chain.memories = memories
        return chain

    @classmethod
    def of(
        cls,
        network: Network,
        nodes: Sequence[int],
        links: Sequence[int],
        passive: Container[int] | None = None,
    ) -> Self:
        """The chain along these node and link numbers of a network.

        The fibres that meet at a passive node become one link, and the chain leaves that node out.
        `passive` holds the numbers of such nodes, and None stands for the network's own.
        """
        fibres: Fibres | Network = network
        if passive is None and network.passive is not None:
            passive = set(filter(network.passive.item, nodes))
        if passive:
            last = len(links)
            stops = [0, *(place for place in range(1, last) if nodes[place] not in passive), last]
            fibres = _patched(network, [links[start:end] for start, end in pairwise(stops)])
            nodes, links = [nodes[place] for place in stops], range(len(stops) - 1)
        chain = cls(
            tuple([network.nodes[node] for node in nodes]),
            tuple(map(fibres.length_km.item, links)),
            tuple(map(fibres.attenuation_db_km.item, links)),
        )
        if fibres.fidelity is not None:
            chain.fidelity = tuple(map(fibres.fidelity.item, links))
        if network.node_attributes:
            chain.node_attributes = _stated_at(network.node_attributes, nodes)
        if fibres.link_attributes:
            chain.link_attributes = _stated_at(fibres.link_attributes, links)
        if network.limits_memory:
            chain.memories = tuple(map(network.memories.item, nodes))
        return chain

    def by_node(self, name: str, usual: float) -> list[float]:
        """Each node's own value of an attribute, or `usual` where it states none."""
        return _filled(self.node_attributes.get(name), usual, len(self.length_km) + 1)

    def by_link(self, name: str, usual: float) -> list[float]:
        """Each link's own value of an attribute, such as `fidelity`, or else `usual`."""
        stated = self.fidelity if name == "fidelity" else self.link_attributes.get(name)
        return _filled(stated, usual, len(self.length_km))

    def backwards(self) -> Self:
        """The same path from its destination."""
        more = {
            key: {name: each[::-1] for name, each in values.items()}
            if isinstance(values, Mapping)
            else values[::-1]
            for key, values in vars(self).items()
        }
        return type(self)(*(values[::-1] for values in self), **more)  # type: ignore[arg-type]

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | vars(self) | changes)


class Fibres(NamedTuple):
    """The columns of a network that describe its links' hardware."""

    length_km: Floats
    attenuation_db_km: Floats
    fidelity: Floats | None
    link_attributes: Mapping[str, Floats]


def joined(network: Network, spans: Sequence[Sequence[int]], ends: ArrayLike) -> Network:
    """The network with one link for each span, which lists fibres that passive nodes patch.

    Args:
        network: The network whose link numbers the spans hold.
        spans: Each one's fibres, in order. A span has as many channels as its narrowest fibre.
        ends: The two node numbers of each span.
    """
    return replace(
        network,
        **_patched(network, spans)._asdict(),
        links=np.array(ends, np.int64),
        channels=_by_span(np.minimum, network.channels, spans),
        passive=None,
        fibres=None,
    )


def _patched(network: Network, spans: Sequence[Sequence[int]]) -> Fibres:
    """Lengths and losses add up. Of the hardware that its fibres state, a span has the worst."""
    loss_db = network.length_km * network.attenuation_db_km
    patches = np.array([len(span) - 1 for span in spans])
    span_db = _by_span(np.add, loss_db, spans) + patches * network.patch_loss_db
    span_km = _by_span(np.add, network.length_km, spans)
    span_km = np.maximum(span_km, _SHORTEST_KM * (span_db > 0))  # A loss needs some length.
    attenuation = np.where(
        patches,
        span_db / np.maximum(span_km, _SHORTEST_KM),
        _by_span(np.minimum, network.attenuation_db_km, spans),
    )
    stated = {
        name: _by_span(np.fmax if name in _WORSE_IF_HIGHER else np.fmin, values, spans)
        for name, values in network.link_attributes.items()
    }
    if "longer_arm_km" in stated:  # The station stands at the middle of the whole span.
        stated["longer_arm_km"] = np.where(patches, np.nan, stated["longer_arm_km"])
    if "success_probability" in stated:  # It holds its own fibre's loss, and not the others'.
        with np.errstate(divide="ignore"):
            lossless = np.log10(network.link_attributes["success_probability"]) + loss_db / 10
        chance = np.minimum(10 ** (_by_span(np.fmin, lossless, spans) - span_db / 10), 1)
        stated["success_probability"] = np.where(patches, chance, stated["success_probability"])
    fidelity = None if network.fidelity is None else _by_span(np.fmin, network.fidelity, spans)
    return Fibres(span_km, attenuation, fidelity, stated)


def _by_span(merge: np.ufunc, values: NDArray[Any], spans: Sequence[Sequence[int]]) -> NDArray[Any]:
    starts = list(accumulate(map(len, spans[:-1]), initial=0))
    return merge.reduceat(values[[link for span in spans for link in span]], starts)


def _stated_at(columns: Mapping[str, Floats], places: Sequence[int]) -> Attributes:
    along = {name: tuple(map(column.item, places)) for name, column in columns.items()}
    return {name: values for name, values in along.items() if not all(map(math.isnan, values))}


def own_or(attributes: Mapping[str, Any], name: str, usual: Any) -> Any:
    """Each node's or link's own value of an attribute, or `usual` where it states none."""
    if name not in attributes:
        return usual
    return np.where(np.isnan(attributes[name]), usual, attributes[name])


def _filled(stated: Sequence[float] | None, usual: float, count: int) -> list[float]:
    if stated is None:
        return [usual] * count
    return [usual if math.isnan(each) else each for each in stated]


class PathLaw(NamedTuple):
    """The ways in which a path can succeed within one slot. No outcomes means certain failure.

    Args:
        times_us: When each outcome is confirmed, in µs from the start of the slot.
        cumulative: Entry i is the chance of one of the outcomes 0 to i. What the last entry
            leaves is the chance of failure.
        fidelities: The fidelity of each outcome's mean state.
        pairs_held: How many pairs the path holds at once, which multiplies its need for memory.
        states: Each outcome's Bell-diagonal state (x, y, z), which gives its error rates. Without
            them, `Backend.error_rates` does.

    >>> law = PathLaw(times_us=[100, 200], cumulative=[0.5, 0.75], fidelities=[0.9, 0.9])
    >>> law.success_probability
    0.75
    """

    times_us: Sequence[float] = ()
    cumulative: Sequence[float] = ()
    fidelities: Sequence[float] = ()
    pairs_held: int = 1
    states: Sequence[State] = ()

    @property
    def success_probability(self) -> float:
        return self.cumulative[-1] if self.cumulative else 0.0

    @property
    def chances(self) -> list[float]:
        """Of each outcome."""
        return [after - before for before, after in pairwise([0.0, *self.cumulative])]

    def mean(self, values: Iterable[float]) -> float:
        """The mean of a value for each outcome, given that there is one."""
        return math.fsum(map(mul, self.chances, values)) / self.success_probability


class Costs(NamedTuple):
    """Routing costs in multiples of `unit`. They are rounded, so that ties are exact."""

    links: Floats
    repeater: float | Floats
    """What it costs to pass through a node: one number, or one for each node."""
    unit: float


class Yield(NamedTuple):
    """What a path delivers in a slot in the long run, and its pairs' mean error rates."""

    pairs: float = 0.0
    key_bits: float = 0.0
    error_x: float = math.nan
    error_z: float = math.nan

    def times(self, factor: float) -> "Yield":
        return self._replace(pairs=self.pairs * factor, key_bits=self.key_bits * factor)


class Swapping(NamedTuple):
    """What becomes of one existing pair on each link of a chain when its repeaters swap."""

    chance: float
    """That all the swaps work."""
    time_us: float
    """When the delivery is confirmed, from the start of the slot."""
    least_fidelity: float
    """A pair below it is a failure."""
    state: Callable[[Sequence[int]], tuple[float, float, float]]
    """From the age of each link's pair in slots to the fidelity, `error_x` and `error_z`."""


Failures = Sequence[tuple[int, float]]
"""Causes, each with its chance. The last one takes all that remains."""
