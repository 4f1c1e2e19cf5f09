"""Traffic that favours some nodes or pairs."""

from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import polars as pl
from pydantic import BeforeValidator, Field, model_validator

from qnexp.errors import InputError
from qnexp.files.table import Column, read_table
from qnexp.files.text import file_error, tidy
from qnexp.network.names import unknown_node
from qnexp.network.network import Floats, Integers, Network
from qnexp.settings import InputFile, NonNegative, PositiveCount, Probability
from qnexp.traffic.pairs import PAIR_COLUMNS, node_pairs
from qnexp.traffic.poisson import Poisson, Sampler

_WEIGHT = Column("weight", float, ("demand", "rate", "probability", "value"), minimum=0)


def _as_names(value: object) -> object:
    """The command line gives the nodes 0 and 1 as numbers."""
    if isinstance(value, str):
        value = [value]
    if not isinstance(value, list | tuple):
        raise ValueError("must be a list of node names, such as [0,5]; `hotspots` is their number")
    return tuple(dict.fromkeys(tidy(str(name)) for name in value))


class Hotspot(Poisson):
    """Poisson arrivals, of which `share` go to a few nodes, or between weighted pairs.

    The hot nodes are `nodes`, or else the `hotspots` nodes with the most links. A matrix of
    `weights`, or a table of them at `path`, takes the place of all three settings.
    """

    hotspots: PositiveCount = 2
    nodes: Annotated[tuple[str, ...], BeforeValidator(_as_names), Field(min_length=1)] | None = None
    share: Probability = 0.8
    weights: tuple[tuple[NonNegative, ...], ...] | None = None
    """One row per source and one column per destination, in the network's order."""
    path: InputFile | None = None
    """A table with the columns `source`, `destination` and `weight`."""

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

    def _pair_sampler(self, network: Network, rng: np.random.Generator) -> Sampler:
        if self.path is not None:
            return _weighted(*_read_weights(self.path, network), rng)
        if self.weights is not None:
            return _weighted(*_matrix_weights(self.weights, network), rng)
        nodes, hot = len(network.nodes), self._hot_nodes(network)
        chances = np.full(nodes, (1 - self.share) / (nodes - len(hot)))
        chances[hot] = self.share / len(hot)

        def towards_hot_nodes(count: int) -> Integers:
            destinations = rng.choice(nodes, count, p=chances)
            others = rng.integers(nodes - 1, size=count)
            return np.column_stack([others + (others >= destinations), destinations])

        return towards_hot_nodes

    def _hot_nodes(self, network: Network) -> list[int]:
        nodes = len(network.nodes)
        for name in self.nodes or ():
            if name not in network.nodes:
                raise InputError(f"arrivals.nodes: {unknown_node(name, network)}")
        key, count = ("nodes", len(self.nodes)) if self.nodes else ("hotspots", self.hotspots)
        if count >= nodes:
            raise InputError(
                f"arrivals.{key}: {count} hot nodes leave no others; this network allows at most "
                f"{nodes - 1}"
            )
        if self.nodes:
            return [network.nodes.index(name) for name in self.nodes]
        degrees = np.bincount(network.links.ravel(), minlength=nodes)
        return list(np.argsort(-degrees, kind="stable")[:count])


def _read_weights(path: Path, network: Network) -> tuple[Integers, Floats]:
    table = read_table(path, (*PAIR_COLUMNS, _WEIGHT))
    pairs = node_pairs(table, network)
    table.refuse(
        ~pl.struct("source", "destination").is_first_distinct(),
        lambda row: f"a second weight from {row['source']!r} to {row['destination']!r}",
    )
    table.refuse(
        (pl.col("source") == pl.col("destination")) & (pl.col("weight") > 0),
        lambda row: f"the weight from {row['source']!r} to itself must be 0",
    )
    weights = table.frame["weight"].to_numpy()
    if not weights.any():
        raise file_error(path, None, "all weights are 0; at least one must be positive")
    return pairs, weights


def _matrix_weights(
    rows: tuple[tuple[float, ...], ...], network: Network
) -> tuple[Integers, Floats]:
    nodes = len(network.nodes)
    if {len(rows), *map(len, rows)} != {nodes}:
        raise InputError(f"arrivals.weights: must have {nodes} rows of {nodes}, one for each node")
    matrix = np.array(rows)
    np.fill_diagonal(matrix, 0)
    if not matrix.any():
        raise InputError("arrivals.weights: needs a positive weight off the diagonal")
    return np.argwhere(matrix), matrix[matrix > 0]


def _weighted(pairs: Integers, weights: Floats, rng: np.random.Generator) -> Sampler:
    cumulative = (weights / weights.max()).cumsum()
    cumulative /= cumulative[-1]
    return lambda count: pairs[cumulative.searchsorted(rng.random(count), side="right")]
