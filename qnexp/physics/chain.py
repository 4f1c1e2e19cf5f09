"""What a physics is asked about, a chain, and the forms of its answers."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, compress, pairwise
from operator import add, itemgetter, mul
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnexp.network.hardware import Columns
from qnexp.network.network import Floats, Network
from qnexp.physics.states import Figures, State

Attributes = Mapping[str, Any]
"""Under each name, a number for each node or link, with NaN for those that state none."""

_NONE_STATED, _SHORTEST_KM = Columns(), 1e-9
_WORSE_IF_HIGHER = ("prepare_us", "dark_count", "bright_state", "error_x", "error_z")


class Chain(NamedTuple):
    """A path as physics sees it, from the source: m + 1 nodes and m links.

    Args:
        nodes: The nodes' names.
        length_km: Each link's length, in km.
        attenuation_db_km: Each link's attenuation, in dB/km.
        fidelity: The fidelity of each link's fresh pairs. None if no link states one.
        node_attributes: The hardware that nodes state, as a value for each node under each name.
        link_attributes: The same for links. A node or link that states no value has NaN.
        memories: The qubits that each node holds. None if no node has a limit.

    >>> chain = Chain("ABC", [8, 6], [0.2, 0.2], link_attributes={"modes": [math.nan, 10]})
    >>> chain.by_link("modes", 1)
    [1, 10]
    """

    nodes: Sequence[str]
    length_km: Sequence[float]
    attenuation_db_km: Sequence[float]
    fidelity: Sequence[float] | None = None
    node_attributes: Attributes = _NONE_STATED
    link_attributes: Attributes = _NONE_STATED
    memories: Sequence[int] | None = None

    @classmethod
    def of(cls, network: Network, nodes: Sequence[int], links: Sequence[int]) -> "Chain":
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
        return cls(
            itemgetter(*nodes)(network.nodes),
            tuple(map(fibres.length_km.item, links)),
            tuple(map(fibres.attenuation_db_km.item, links)),
            None if fibres.fidelity is None else tuple(map(fibres.fidelity.item, links)),
            _stated_at(network.node_attributes, nodes),
            _stated_at(fibres.link_attributes, links),
            tuple(map(network.memories.item, nodes)) if network.limits_memory else None,
        )

    def by_node(self, name: str, usual: float) -> list[float]:
        """Each node's own value of an attribute, or `usual` where it states none."""
        return _filled(self.node_attributes.get(name), usual, len(self.length_km) + 1)

    def by_link(self, name: str, usual: float) -> list[float]:
        """Each link's own value of an attribute, such as `fidelity`, or else `usual`."""
        stated = self.fidelity if name == "fidelity" else self.link_attributes.get(name)
        return _filled(stated, usual, len(self.length_km))

    def __hash__(self) -> int:
        return hash(self[:3])


def _filled(stated: Iterable[float] | None, usual: float, count: int) -> list[float]:
    if stated is None:
        return [usual] * count
    return [usual if math.isnan(each) else each for each in stated]


def _stated_at(columns: Attributes, places: Sequence[int]) -> Attributes:
    """Every NaN becomes the same object, so that equal chains compare equal."""
    if not columns:
        return _NONE_STATED
    along = Columns({name: columns[name].take(places) for name in columns})
    return {name: tuple(_filled(each.tolist(), math.nan, 0)) for name, each in along.items()}


def own_or(attributes: Attributes, name: str, usual: Any) -> Any:
    """Each node's or link's own value of an attribute, or `usual` where it states none."""
    if name not in attributes or attributes[name] is None:
        return usual
    return np.where(np.isnan(attributes[name]), usual, attributes[name])


def memories_for(pairs_held: Sequence[int]) -> tuple[int, ...]:
    """By node, given the pairs that each link holds at once."""
    return tuple(map(add, (0, *pairs_held), (*pairs_held, 0)))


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

    def only(self, passes: Callable[[float], bool]) -> "PathLaw":
        """Without the outcomes whose fidelity does not pass."""
        if all(good := list(map(passes, self.fidelities))):
            return self
        columns: list[Any] = [self.times_us, self.chances, self.fidelities, self.states]
        times_us, chances, fidelities, states = (tuple(compress(each, good)) for each in columns)
        return PathLaw(times_us, tuple(accumulate(chances)), fidelities, self.pairs_held, states)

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
