"""Traffic that favours some nodes or pairs: hotspots, traffic matrices and demands."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import polars as pl
from pydantic import BeforeValidator

from qnexp.errors import InputError
from qnexp.formats.columns import WEIGHT_NAMES, Column
from qnexp.formats.networks import sndlib_demands
from qnexp.formats.shapes import ENTRIES, THIRD_COLUMN, Pairs
from qnexp.formats.table import Table, read_table
from qnexp.messages import file_error, held_back, listed, quoted, some, warn
from qnexp.network.names import node_numbers, with_known_nodes
from qnexp.network.network import Floats, Integers, Network
from qnexp.settings import InputFile, NonNegative, PositiveCount, Probability
from qnexp.traffic.arrivals import as_names, endpoints_of, named_endpoints
from qnexp.traffic.poisson import Poisson, Sampler, weighted_pairs
from qnexp.traffic.rows import PAIR_COLUMNS, node_pairs

_NAMES = ("demand", "rate", "probability", "value", *WEIGHT_NAMES, THIRD_COLUMN, ENTRIES)
_WEIGHT = Column("weight", float, _NAMES, minimum=0, scale=None)


class _Weighted(Poisson):
    """Pairs are drawn in proportion to their weights, but none with an end that only relays."""

    @abstractmethod
    def _weights(self, network: Network) -> tuple[str, Integers, Floats]:
        """What messages call the weights, the pairs of nodes, and each one's weight above 0."""

    def _shares(self, network: Network) -> tuple[Integers, Floats]:
        origin, pairs, weights = self._weights(network)
        if not (kept := np.isin(pairs, network.endpoints).all(axis=1)).any():
            raise InputError(
                f"{origin}: every pair with a weight starts or ends at a node that only relays; "
                "change the weights or the nodes' roles"
            )
        weights = weights[kept] / weights[kept].max()  # So that their sum cannot overflow.
        return pairs[kept], weights / weights.sum()

    def pair_shares(self, network: Network) -> tuple[Integers, Floats]:
        with held_back():  # A run says what it has read once, when it makes its sampler.
            return self._shares(network)

    def warnings(self, network: Network, slots: int) -> Iterator[str]:
        with held_back():
            origin, pairs, _ = self._weights(network)
        if (at_relays := ~np.isin(pairs, network.endpoints)).any():
            relays = listed([network.nodes[node] for node in np.unique(pairs[at_relays])])
            left_out = some(at_relays.any(axis=1).sum(), "pair")
            yield f"{origin}: left out {left_out} with an end that only relays: {relays}"

    def _pair_sampler(self, network: Network, rng: np.random.Generator) -> Sampler:
        return weighted_pairs(*self._shares(network), rng)


def _as_hot_nodes(value: object) -> tuple[str, ...]:
    if isinstance(value, int | float) or not (names := as_names(value)):
        raise ValueError("must be a list of node names, such as [0,5]; `hotspots` is their number")
    return tuple(dict.fromkeys(names))


class Hotspot(_Weighted):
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
    nodes: Annotated[tuple[str, ...], BeforeValidator(_as_hot_nodes)] | None = None
    share: Probability = 0.8
    weights: tuple[tuple[NonNegative, ...], ...] | None = None
    path: InputFile | None = None

    same_quantity = (("nodes", "weights", "path"),)

    @property
    def _has_hot_nodes(self) -> bool:
        return self.path is None and self.weights is None

    def describe(self) -> dict[str, Any]:
        unused = {"hotspots", "nodes", "share"}
        if self._has_hot_nodes:
            unused = {"weights", "path", "hotspots" if self.nodes else "nodes"}
        return {key: value for key, value in super().describe().items() if key not in unused}

    def warnings(self, network: Network, slots: int) -> Iterator[str]:
        return iter(()) if self._has_hot_nodes else super().warnings(network, slots)

    def _weights(self, network: Network) -> tuple[str, Integers, Floats]:
        if self.path:
            return self.path.name, *_read_weights(self.path, network)
        if self.weights is None:
            ends = endpoints_of(network)
            matrix = np.tile(self._destination_chances(network), (len(ends), 1))
        else:
            is_square = set(map(len, self.weights)) == {size := len(self.weights)}
            ends = _matrix_nodes(size if is_square else 0, network, "arrivals.weights")
            matrix = np.array(self.weights)
        np.fill_diagonal(matrix, 0)
        if not matrix.any():
            raise InputError("arrivals.weights: needs a positive weight off the diagonal")
        return "arrivals.weights", ends[np.argwhere(matrix)], matrix[matrix > 0]

    def _pair_sampler(self, network: Network, rng: np.random.Generator) -> Sampler:
        if not self._has_hot_nodes:
            return super()._pair_sampler(network, rng)
        ends, chances = endpoints_of(network), self._destination_chances(network)

        def towards_hot_nodes(count: int) -> Integers:
            """Without the list of all pairs, which is too long on a large network."""
            destinations = rng.choice(len(ends), count, p=chances)
            others = rng.integers(len(ends) - 1, size=count)
            return ends.take(np.column_stack([others + (others >= destinations), destinations]))

        return towards_hot_nodes

    def _destination_chances(self, network: Network) -> Floats:
        """For each of the network's endpoints."""
        ends, hot = network.endpoints, named_endpoints(self.nodes or (), network, "arrivals.nodes")
        key, count = ("nodes", len(hot)) if self.nodes else ("hotspots", self.hotspots)
        if count >= len(ends):
            raise InputError(
                f"arrivals.{key}: {count} hot nodes leave no others; this network allows at most "
                f"{len(ends) - 1}"
            )
        if not self.nodes:
            degrees = np.bincount(network.links.ravel(), minlength=len(network.nodes))
            hot = ends[np.argsort(-degrees[ends], kind="stable")[:count]]
        cold_chance = (1 - self.share) / (len(ends) - count)
        return np.where(np.isin(ends, hot), self.share / count, cold_chance)


class Demands(_Weighted):
    """Poisson arrivals between pairs drawn in proportion to the network's demands.

    SNDlib's files and TopoHub's `sndlib/` networks have them. It takes `Poisson`'s arguments.

    >>> import qnexp
    >>> pairs, shares = Demands(rate=1).pair_shares(qnexp.TopoHub(name="sndlib/polska").build())
    >>> len(pairs)
    66
    """

    def _weights(self, network: Network) -> tuple[str, Integers, Floats]:
        if network.demands is None:
            raise InputError(
                "arrivals=demands: this network has no demands. SNDlib files have them, as do "
                "TopoHub's sndlib/ networks; for a table of your own, use arrivals=hotspot "
                "arrivals.path=FILE"
            )
        pairs, weights = network.demands
        return "arrivals=demands", pairs[weights > 0], weights[weights > 0]


def _read_weights(path: Path, network: Network) -> tuple[Integers, Floats]:
    """The pairs of nodes that have a weight above 0, and those weights."""
    if demands := sndlib_demands(path):
        ends = node_numbers(chain.from_iterable(demands), network, str(path))
        return np.reshape(ends, (-1, 2)), np.array(list(demands.values()))
    shape = Pairs("source,destination,weight", full_diagonal=True)
    columns = (*PAIR_COLUMNS, _WEIGHT)
    table = read_table(path, columns, pairs=shape, sheet_names="traffic|demand|weight")
    if table.unread and not table.layout.has_header:
        cause = f"add a header such as {shape.header},…"
        raise file_error(path, None, f"nothing says which column holds the weights; {cause}")
    if table.layout.nodes:
        table = _from_matrix(table, network)
    table = with_known_nodes(table, network, "source", "destination")
    table.refuse(
        ~pl.struct("source", "destination").is_first_distinct(),
        lambda row: f"a second weight from {quoted(row['source'])} to {quoted(row['destination'])}",
    )
    rows = table.frame.with_columns(unit=pl.col("weight unit").fill_null(""))
    rows = rows.filter(pl.col("weight") > 0)
    if rows.is_empty():
        raise file_error(path, None, "all weights are 0; at least one must be positive")
    table, unit = table.with_frame(rows), rows["unit"][0]
    table.refuse(
        pl.col("source") == pl.col("destination"),
        lambda row: f"the weight from {quoted(row['source'])} to itself must be 0",
    )
    table.refuse(
        pl.col("unit") != unit,
        lambda row: f"the weights must share one unit, but have {unit!r} and {quoted(row['unit'])}",
    )
    table.report(f"the weights of {some(rows.height, 'pair')}")
    return node_pairs(table, network), rows["weight"].to_numpy()


def _from_matrix(table: Table, network: Network) -> Table:
    """Without its diagonal, and with the network's names if it has no labels."""
    frame = table.frame.filter(pl.col("source") != pl.col("destination"))
    if frame.height < table.frame.height:
        warn(f"{table.path.name}: the matrix's diagonal is not read; a request needs two nodes")
    if not table.layout.labelled:
        places = table.layout.nodes
        nodes = _matrix_nodes(len(places), network, str(table.path))
        names = {place: network.nodes[node] for place, node in zip(places, nodes, strict=True)}
        frame = frame.with_columns(pl.col("source", "destination").replace(names))
    return table.with_frame(frame)


def _matrix_nodes(size: int, network: Network, origin: str) -> Integers:
    """The node of each row of a square matrix without labels.

    It may leave out all the nodes that only relay, or those at the end, as added repeaters are.
    """
    if size == (ends := len(network.endpoints)):
        return network.endpoints
    if network.endpoints.max(initial=0) < size <= len(network.nodes):
        return np.arange(size)
    raise InputError(
        f"{origin}: a matrix without labels must have {ends} rows of {ends} for this network, one "
        f"for each node{'' if network.relay_only is None else ' that does more than relay'}"
    )
