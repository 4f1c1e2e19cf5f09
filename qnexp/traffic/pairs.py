"""Tables whose rows name a source and a destination."""

import numpy as np
import polars as pl

from qnexp.files.names import SOURCE_NAMES, TARGET_NAMES
from qnexp.files.table import Column, Table
from qnexp.network.names import with_known_nodes
from qnexp.network.network import Integers, Network

PAIR_COLUMNS = (
    Column("source", str, SOURCE_NAMES),
    Column("destination", str, TARGET_NAMES),
)


def node_pairs(table: Table, network: Network) -> Integers:
    """Each row's source and destination as node numbers."""
    table = with_known_nodes(table, network, "source", "destination")
    numbers = pl.col("source", "destination").cast(pl.Enum(network.nodes)).to_physical()
    return table.frame.select(numbers).to_numpy().astype(np.int64)


def matrix_nodes(size: int, network: Network) -> Integers | None:
    """The node of each row of a matrix without labels; None if it does not fit the network.

    It may leave out all the nodes that only relay, or those at the end, as added repeaters are.
    """
    if size == len(network.endpoints):
        return network.endpoints
    return (
        np.arange(size) if network.endpoints.max(initial=0) < size <= len(network.nodes) else None
    )
