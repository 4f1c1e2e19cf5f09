"""Tables whose rows name a source and a destination."""

import numpy as np
import polars as pl

from qnexp.files.names import SOURCE_NAMES, TARGET_NAMES
from qnexp.files.table import Column, Table
from qnexp.network.names import unknown_node
from qnexp.network.network import Integers, Network

PAIR_COLUMNS = (
    Column("source", str, SOURCE_NAMES),
    Column("destination", str, TARGET_NAMES),
)


def node_pairs(table: Table, network: Network) -> Integers:
    """Each row's source and destination as node numbers."""
    known = set(network.nodes)
    table.refuse(
        ~pl.col("source").is_in(known) | ~pl.col("destination").is_in(known),
        lambda row: unknown_node(
            row["destination" if row["source"] in known else "source"], network
        ),
    )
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
