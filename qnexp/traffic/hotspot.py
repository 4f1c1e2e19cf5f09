"""Traffic that favours some nodes or pairs."""

from collections.abc import Iterable
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from qnexp.errors import InputError
from qnexp.files.remarks import held_back
from qnexp.files.text import quoted, tidy
from qnexp.network.names import unknown_node
from qnexp.network.network import Floats, Integers, Network
from qnexp.settings import InputFile, NonNegative, PositiveCount, Probability
from qnexp.traffic.pairs import matrix_nodes
from qnexp.traffic.poisson import Poisson, Sampler, endpoints_of
from qnexp.traffic.weight_table import read_weights
from qnexp.traffic.weighted import WeightedPairs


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
    """A table with the columns `source`, `destination` and `weight`, or a traffic matrix."""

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

    def _weighted(self, network: Network, *, aloud: bool = False) -> WeightedPairs | None:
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
        ends = network.endpoints
        for name in self.nodes or ():
            if name not in network.nodes:
                raise InputError(f"arrivals.nodes: {unknown_node(name, network)}")
            if network.nodes.index(name) not in ends:
                raise InputError(
                    f"arrivals.nodes: {quoted(name)} only relays, so no request ends there"
                )
        key, count = ("nodes", len(self.nodes)) if self.nodes else ("hotspots", self.hotspots)
        if count >= len(ends):
            raise InputError(
                f"arrivals.{key}: {count} hot nodes leave no others; this network allows at most "
                f"{len(ends) - 1}"
            )
        if self.nodes:
            return [network.nodes.index(name) for name in self.nodes]
        degrees = np.bincount(network.links.ravel(), minlength=len(network.nodes))
        return list(ends[np.argsort(-degrees[ends], kind="stable")[:count]])


def _matrix_weights(
    rows: tuple[tuple[float, ...], ...], network: Network
) -> tuple[Integers, Floats]:
    nodes = matrix_nodes(len(rows), network)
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
