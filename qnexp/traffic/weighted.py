"""Traffic that favours some nodes or pairs: hotspots, traffic matrices and demands."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
import polars as pl
from pydantic import BeforeValidator, Field, model_validator

from qnexp.errors import InputError
from qnexp.formats.columns import WEIGHT_NAMES, Column
from qnexp.formats.draft import Draft, blaming
from qnexp.formats.networks import read_demands
from qnexp.formats.numbers import number
from qnexp.formats.shapes import ENTRIES, THIRD_COLUMN, Pairs
from qnexp.formats.table import Table, read_table
from qnexp.formats.text import tidy
from qnexp.messages import file_error, held_back, listed, quoted, some, warn
from qnexp.network.names import node_numbers, with_known_nodes
from qnexp.network.network import Floats, Integers, Network
from qnexp.settings import InputFile, NonNegative, PositiveCount, Probability
from qnexp.traffic.arrivals import PAIR_COLUMNS, endpoints_of, named_endpoints, node_pairs
from qnexp.traffic.poisson import Poisson, Sampler

_NAMES = ("demand", "rate", "probability", "value", *WEIGHT_NAMES, THIRD_COLUMN, ENTRIES)
_WEIGHT = Column("weight", float, _NAMES, minimum=0, scale=None)


def _as_names(value: object) -> object:
    """The command line gives the nodes 0 and 1 as numbers."""
    if isinstance(value, str):
        value = [value]
    if not isinstance(value, list | tuple):
        raise ValueError("must be a list of node names, such as [0,5]; `hotspots` is their number")
    return tuple(dict.fromkeys(tidy(str(name)) for name in value))


class Hotspot(Poisson):
    """Poisson arrivals, of which `share` go to a few nodes, or between weighted pairs.

    It takes `Poisson`'s arguments, and at most one of `nodes`, `weights` and `path`.

    Args:
        hotspots: This many nodes with the most links are hot.
        nodes: The hot nodes by name, in place of `hotspots`.
        share: The share of requests whose destination is hot, from 0 to 1.
        weights: A matrix of weights, with a row for each source and a column for each
            destination, in the network's order. Pairs are drawn in proportion to them.
        path: A file of such weights: a table of `source`, `destination` and `weight`, a traffic
            matrix, or one of SNDlib's demand files, whose demands between the same two nodes
            add up. Weights may have any unit, if all have the same.

    A matrix without labels may leave out the nodes that only relay, and its diagonal is ignored.
    Of nodes with equally many links, the earlier is hot.

    >>> Hotspot(nodes=[0, 5], share=0.9).nodes
    ('0', '5')
    """

    hotspots: PositiveCount = 2
    nodes: Annotated[tuple[str, ...], BeforeValidator(_as_names), Field(min_length=1)] | None = None
    share: Probability = 0.8
    weights: tuple[tuple[NonNegative, ...], ...] | None = None
    path: InputFile | None = None

    @model_validator(mode="after")
    def _check_one_choice(self) -> Self:
        given = [key for key in ("nodes", "weights", "path") if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"{given[0]}: cannot be combined with {given[1]}; set one of them")
        return self

    def describe(self) -> dict[str, Any]:
        if self.path is not None or self.weights is not None:
            unused = {"hotspots", "nodes", "share"}
        else:
            unused = {"weights", "path", "hotspots" if self.nodes else "nodes"}
        return {key: value for key, value in super().describe().items() if key not in unused}

    def pair_shares(self, network: Network) -> tuple[Integers, Floats]:
        if weighted := self._weighted(network):
            return weighted.shares()
        ends, chances = endpoints_of(network), self._destination_chances(network)
        places = np.argwhere(~np.eye(len(ends), dtype=bool) & (chances > 0))
        return ends[places], chances[places[:, 1]] / (len(ends) - 1)

    def warnings(self, network: Network, slots: int) -> Iterable[str]:
        weighted = self._weighted(network)
        return list(weighted.warnings()) if weighted else []

    def _pair_sampler(self, network: Network, rng: np.random.Generator) -> Sampler:
        if weighted := self._weighted(network, aloud=True):
            return weighted.sampler(rng)
        ends, chances = endpoints_of(network), self._destination_chances(network)

        def towards_hot_nodes(count: int) -> Integers:
            destinations = rng.choice(len(ends), count, p=chances)
            others = rng.integers(len(ends) - 1, size=count)
            return ends.take(np.column_stack([others + (others >= destinations), destinations]))

        return towards_hot_nodes

    def _weighted(self, network: Network, *, aloud: bool = False) -> "WeightedPairs | None":
        if self.path is not None:
            with held_back() as remarks:
                weighted = WeightedPairs(self.path.name, network, *read_weights(self.path, network))
            if aloud:
                remarks.say()
            return weighted
        if self.weights is not None:
            return WeightedPairs(
                "arrivals.weights", network, *_matrix_weights(self.weights, network)
            )
        return None

    def _destination_chances(self, network: Network) -> Floats:
        """For each of the network's endpoints."""
        ends, hot = network.endpoints, self._hot_nodes(network)
        cold_chance = (1 - self.share) / (len(ends) - len(hot))
        return np.where(np.isin(ends, hot), self.share / len(hot), cold_chance)

    def _hot_nodes(self, network: Network) -> list[int]:
        ends, named = (
            network.endpoints,
            named_endpoints(self.nodes or (), network, "arrivals.nodes"),
        )
        key, count = ("nodes", len(named)) if self.nodes else ("hotspots", self.hotspots)
        if count >= len(ends):
            raise InputError(
                f"arrivals.{key}: {count} hot nodes leave no others; this network allows at most "
                f"{len(ends) - 1}"
            )
        if self.nodes:
            return list(named)
        degrees = np.bincount(network.links.ravel(), minlength=len(network.nodes))
        return list(ends[np.argsort(-degrees[ends], kind="stable")[:count]])


class Demands(Poisson):
    """Poisson arrivals between pairs drawn in proportion to the network's demands.

    SNDlib's files and TopoHub's `sndlib/` networks have them. It takes `Poisson`'s arguments.

    >>> import qnexp
    >>> pairs, shares = Demands(rate=1).pair_shares(qnexp.TopoHub(name="sndlib/polska").build())
    >>> len(pairs)
    66
    """

    def pair_shares(self, network: Network) -> tuple[Integers, Floats]:
        return _demands(network).shares()

    def warnings(self, network: Network, slots: int) -> Iterable[str]:
        return list(_demands(network).warnings())

    def _pair_sampler(self, network: Network, rng: np.random.Generator) -> Sampler:
        return _demands(network).sampler(rng)


def _demands(network: Network) -> "WeightedPairs":
    if network.demands is None:
        raise InputError(
            "arrivals=demands: this network has no demands. SNDlib files have them, as do "
            "TopoHub's sndlib/ networks; for a table of your own, use arrivals=hotspot "
            "arrivals.path=FILE"
        )
    return WeightedPairs("arrivals=demands", network, *network.demands)


class WeightedPairs(NamedTuple):
    """Those that start or end at a node that only relays are never drawn."""

    origin: str
    """What messages call the weights."""
    network: Network
    pairs: Integers
    weights: Floats

    def shares(self) -> tuple[Integers, Floats]:
        pairs, weights = self._drawable()
        return pairs, weights / weights.sum()

    def sampler(self, rng: np.random.Generator) -> Sampler:
        pairs, weights = self._drawable()
        cumulative = weights.cumsum()
        cumulative /= cumulative[-1]
        return lambda count: pairs[cumulative.searchsorted(rng.random(count), side="right")]

    def warnings(self) -> Iterator[str]:
        if (at_relays := self._at_relays()).any():
            relays = [self.network.nodes[node] for node in np.unique(self.pairs[at_relays])]
            yield (
                f"{self.origin}: left out {some(at_relays.any(axis=1).sum(), 'pair')} with an end "
                f"that only relays: {listed(relays)}"
            )

    def _at_relays(self) -> np.ndarray:
        """For each end of each pair with a weight."""
        return ~np.isin(self.pairs, self.network.endpoints) & (self.weights > 0)[:, None]

    def _drawable(self) -> tuple[Integers, Floats]:
        """The largest weight is 1, so that no sum overflows."""
        kept = (self.weights > 0) & ~self._at_relays().any(axis=1)
        if not kept.any():
            raise InputError(
                f"{self.origin}: every pair with a weight starts or ends at a node that only "
                "relays; change the weights or the nodes' roles"
            )
        return self.pairs[kept], self.weights[kept] / self.weights[kept].max()


def _matrix_weights(
    rows: tuple[tuple[float, ...], ...], network: Network
) -> tuple[Integers, Floats]:
    nodes = _matrix_nodes(len(rows), network)
    if nodes is None or set(map(len, rows)) != {len(rows)}:
        size = len(network.endpoints)
        raise InputError(
            f"arrivals.weights: must have {size} rows of {size}, one for each node"
            + ("" if network.relay_only is None else " that does more than relay")
        )
    matrix = np.array(rows)
    np.fill_diagonal(matrix, 0)
    if not matrix.any():
        raise InputError("arrivals.weights: needs a positive weight off the diagonal")
    return nodes[np.argwhere(matrix)], matrix[matrix > 0]


def read_weights(path: Path, network: Network) -> tuple[Integers, Floats]:
    if (draft := read_demands(path)) is not None:
        return _from_demands(draft, network)
    shape = Pairs("source,destination,weight", full_diagonal=True)
    columns = (*PAIR_COLUMNS, _WEIGHT)
    table = read_table(path, columns, pairs=shape, sheet_names="traffic|demand|weight")
    if table.unread and not table.layout.has_header:
        cause = (
            f"nothing says which column holds the weights; add a header such as {shape.header},…"
        )
        raise file_error(path, None, cause)
    if table.layout.nodes:
        table = _from_matrix(table, network)
    table = with_known_nodes(table, network, "source", "destination")
    table.refuse(
        ~pl.struct("source", "destination").is_first_distinct(),
        lambda row: f"a second weight from {quoted(row['source'])} to {quoted(row['destination'])}",
    )
    table.refuse(
        (pl.col("source") == pl.col("destination")) & (pl.col("weight") > 0),
        lambda row: f"the weight from {quoted(row['source'])} to itself must be 0",
    )
    units = table.frame.filter(pl.col("weight") > 0)["weight unit"].fill_null("")
    if units.is_empty():
        raise file_error(path, None, "all weights are 0; at least one must be positive")
    table.refuse(
        (pl.col("weight") > 0) & (pl.col("weight unit").fill_null("") != units[0]),
        lambda row: (
            f"the weights must share one unit, but have {quoted(units[0])} "
            f"and {quoted(row['weight unit'] or '')}"
        ),
    )
    table.report(f"the weights of {some(len(units), 'pair')}")
    return node_pairs(table, network), table.frame["weight"].to_numpy()


def _from_demands(draft: Draft, network: Network) -> tuple[Integers, Floats]:
    """SNDlib's demands. Those between the same two nodes add up."""
    names = [tidy(str(end)) for demand in draft.demands for end in demand[:2]]
    ends = node_numbers(names, network, str(draft.origin))
    weights: defaultdict[tuple[int, int], float] = defaultdict(float)
    for source, target, (*_, value) in zip(ends[::2], ends[1::2], draft.demands, strict=True):
        with blaming(draft.origin):
            if (weight := number("a demand", value, 0, 1e100)) and source != target:
                weights[source, target] += weight
    if not weights:
        raise draft.error("has no demand above 0 between two different nodes")
    draft.note(f"read the demands of {some(len(weights), 'pair')} from an SNDlib file")
    return np.array(list(weights)), np.array(list(weights.values()))


def _from_matrix(table: Table, network: Network) -> Table:
    """Without its diagonal, and with the network's names if it has no labels."""
    places, frame = table.layout.nodes, table.frame
    on_diagonal = frame["source"] == frame["destination"]
    if on_diagonal.any():
        warn(f"{table.path.name}: the matrix's diagonal is not read; a request needs two nodes")
    frame = frame.filter(~on_diagonal)
    if table.layout.labelled:
        return table.with_frame(frame)
    if (nodes := _matrix_nodes(len(places), network)) is None:
        size = len(network.endpoints)
        cause = f"a matrix without labels needs {size} rows for this network, and has {len(places)}"
        raise file_error(table.path, None, cause)
    names = {place: network.nodes[node] for place, node in zip(places, nodes, strict=True)}
    return table.with_frame(frame.with_columns(pl.col("source", "destination").replace(names)))


def _matrix_nodes(size: int, network: Network) -> Integers | None:
    """The node of each row of a matrix without labels; None if it does not fit the network.

    It may leave out all the nodes that only relay, or those at the end, as added repeaters are.
    """
    if size == len(network.endpoints):
        return network.endpoints
    return (
        np.arange(size) if network.endpoints.max(initial=0) < size <= len(network.nodes) else None
    )
