"""What a physics is asked about, a chain, and the forms of its answers."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from operator import itemgetter, mul
from types import MappingProxyType, SimpleNamespace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnexp.network.network import Floats, Network
from qnexp.physics.states import Figures, State

Attributes = Mapping[str, Any]
"""Under each name, a number for each node or link, with NaN for those that state none."""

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
        chain = super().__new__(cls, nodes, length_km, attenuation_db_km)
        chain.fidelity, chain.memories = fidelity, memories
        chain.node_attributes, chain.link_attributes = node_attributes or {}, link_attributes or {}
        return chain

    @classmethod
    def of(cls, network: Network, nodes: Sequence[int], links: Sequence[int]) -> Self:
        """The chain along these node and link numbers of a network.

        The fibres that meet at a passive node become one link, and the chain leaves that node out.
        """
        fibres: Any = network
        if network.passive is not None and any(map(network.passive.item, nodes)):
            inner = (place for place in range(1, len(links)) if not network.passive[nodes[place]])
            stops = [0, *inner, len(links)]
            spans = [links[start:end] for start, end in pairwise(stops)]
            fibres = SimpleNamespace(**_patched(network, spans))
            nodes, links = [nodes[place] for place in stops], range(len(spans))
        names, length_km = itemgetter(*nodes)(network.nodes), _at(fibres.length_km, links)
        chain = tuple.__new__(cls, (names, length_km, _at(fibres.attenuation_db_km, links)))
        if fibres.fidelity is not None:
            chain.fidelity = _at(fibres.fidelity, links)
        if network.node_attributes:
            chain.node_attributes = _stated_at(network.node_attributes, nodes)
        if fibres.link_attributes:
            chain.link_attributes = _stated_at(fibres.link_attributes, links)
        if network.limits_memory:
            chain.memories = _at(network.memories, nodes)
        return chain

    def by_node(self, name: str, usual: float) -> list[float]:
        """Each node's own value of an attribute, or `usual` where it states none."""
        return _filled(self.node_attributes.get(name), usual, len(self.length_km) + 1)

    def by_link(self, name: str, usual: float) -> list[float]:
        """Each link's own value of an attribute, such as `fidelity`, or else `usual`."""
        stated = self.fidelity if name == "fidelity" else self.link_attributes.get(name)
        return _filled(stated, usual, len(self.length_km))

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | vars(self) | changes)


def _filled(stated: Sequence[float] | None, usual: float, count: int) -> list[float]:
    return [usual] * count if stated is None else [usual if math.isnan(x) else x for x in stated]


def _at(column: NDArray[Any], places: Sequence[int]) -> tuple[Any, ...]:
    return tuple(map(column.item, places))


def _stated_at(columns: Mapping[str, Floats], places: Sequence[int]) -> Attributes:
    along = {name: _at(column, places) for name, column in columns.items()}
    return {name: values for name, values in along.items() if not all(map(math.isnan, values))}


def own_or(attributes: Attributes, name: str, usual: Any) -> Any:
    """Each node's or link's own value of an attribute, or `usual` where it states none."""
    stated = attributes.get(name)
    return usual if stated is None else np.where(np.isnan(stated), usual, stated)


def joined(network: Network, spans: Sequence[Sequence[int]], ends: ArrayLike) -> Network:
    """The network with one link for each span, which lists fibres that passive nodes patch.

    Args:
        network: The network whose link numbers the spans hold.
        spans: Each one's fibres, in order. A span has as many channels as its narrowest fibre.
        ends: The two node numbers of each span.
    """
    links, columns = np.array(ends, np.int64), _patched(network, spans)
    return replace(network, **columns, links=links, passive=None, fibres=None)


def _patched(network: Network, spans: Sequence[Sequence[int]]) -> dict[str, Any]:
    """Lengths and losses add up. Of the hardware that its fibres state, a span has the worst."""
    fibres, patches = np.concatenate(spans), np.array([len(span) - 1 for span in spans])
    starts = list(accumulate(map(len, spans[:-1]), initial=0))

    def by_span(merge: np.ufunc, values: NDArray[Any]) -> Any:
        return merge.reduceat(values[fibres], starts)

    loss_db = network.length_km * network.attenuation_db_km
    span_db = by_span(np.add, loss_db) + patches * network.patch_loss_db
    # A loss needs some length.
    span_km = np.maximum(by_span(np.add, network.length_km), _SHORTEST_KM * (span_db > 0))
    db_km = span_db / np.maximum(span_km, _SHORTEST_KM)
    stated = {
        name: by_span(np.fmax if name in _WORSE_IF_HIGHER else np.fmin, values)
        for name, values in network.link_attributes.items()
    }
    if "longer_arm_km" in stated:  # The station stands at the middle of the whole span.
        stated["longer_arm_km"] = np.where(patches, np.nan, stated["longer_arm_km"])
    if "success_probability" in stated:  # It holds its own fibre's loss, and not the others'.
        with np.errstate(divide="ignore"):
            lossless = np.log10(network.link_attributes["success_probability"]) + loss_db / 10
        chance = np.minimum(10 ** (by_span(np.fmin, lossless) - span_db / 10), 1)
        stated["success_probability"] = np.where(patches, chance, stated["success_probability"])
    return {
        "length_km": span_km,
        "attenuation_db_km": np.where(patches, db_km, network.attenuation_db_km[fibres[starts]]),
        "channels": by_span(np.minimum, network.channels),
        "fidelity": None if network.fidelity is None else by_span(np.fmin, network.fidelity),
        "link_attributes": stated,
    }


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


def minus_log(chance: Any) -> Any:
    """The cost of a chance, or of several. It is finite even for 0."""
    return -np.log(np.maximum(chance, 1e-300))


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
    state: Callable[[Sequence[int]], Figures]
    """From the age of each link's pair in slots to the fidelity, `error_x` and `error_z`."""


Failures = Sequence[tuple[int, float]]
"""Causes, each with its chance. The last one takes all that remains."""
