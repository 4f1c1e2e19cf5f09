"""Reads the weights of node pairs: a table, a list with no header, or a traffic matrix."""

from pathlib import Path

import polars as pl

from qnexp.files.headerless import ENTRIES, THIRD_COLUMN, Pairs
from qnexp.files.names import WEIGHT_NAMES
from qnexp.files.quoting import quoted, some
from qnexp.files.remarks import doubt
from qnexp.files.table import Column, Table, read_table
from qnexp.files.text import file_error
from qnexp.network.names import as_known, with_known_nodes
from qnexp.network.network import Floats, Integers, Network
from qnexp.traffic.pairs import PAIR_COLUMNS, matrix_nodes, node_pairs

_NAMES = ("demand", "rate", "probability", "value", *WEIGHT_NAMES, THIRD_COLUMN, ENTRIES)
_WEIGHT = Column("weight", float, _NAMES, minimum=0, scale=None)


def read_weights(path: Path, network: Network) -> tuple[Integers, Floats]:
    known = set(network.nodes)
    shape = Pairs("source,destination,weight", lambda name: bool(as_known(name, known)), True)
    table = read_table(path, (*PAIR_COLUMNS, _WEIGHT), pairs=shape)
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


def _from_matrix(table: Table, network: Network) -> Table:
    """Without its diagonal, and with the network's names if it has no labels."""
    places, frame = table.layout.nodes, table.frame
    on_diagonal = frame["source"] == frame["destination"]
    if on_diagonal.any():
        doubt(f"{table.path.name}: the matrix's diagonal is not read; a request needs two nodes")
    frame = frame.filter(~on_diagonal)
    if table.layout.labelled:
        return table.with_frame(frame)
    if (nodes := matrix_nodes(len(places), network)) is None:
        size = len(network.endpoints)
        cause = f"a matrix without labels needs {size} rows for this network, and has {len(places)}"
        raise file_error(table.path, None, cause)
    names = {place: network.nodes[node] for place, node in zip(places, nodes, strict=True)}
    return table.with_frame(frame.with_columns(pl.col("source", "destination").replace(names)))
