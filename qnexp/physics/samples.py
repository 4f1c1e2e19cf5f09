"""The file of per-path samples, and the way between samples and laws."""

import ast
import json
import math
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from operator import mul
from pathlib import Path
from typing import NamedTuple, TypeVar

import polars as pl

from qnexp.errors import InputError
from qnexp.files.columns import WEIGHT_NAMES, plain
from qnexp.files.messages import quoted, some
from qnexp.files.numbers import TO_DB, TO_FRACTION, TO_KM, TO_US
from qnexp.files.table import Column, Table, read_table
from qnexp.network.names import without_point
from qnexp.physics.backend import Chain, PathLaw
from qnexp.physics.memoryless import Physics

_WEIGHTS = (*WEIGHT_NAMES, "samples", "num_samples", "n_samples", "shots")
COLUMNS = (
    Column("nodes", aliases=("path",), several=True),
    Column("success", bool),
    Column("time_us", float, blanks=True, minimum=0, scale=TO_US, stems=("time",)),
    Column("fidelity", float, blanks=True, minimum=0, maximum=1 + 1e-9, scale=TO_FRACTION),
    Column("weight", float, _WEIGHTS, required=False, minimum=0, maximum=10**15),
    Column("pairs_held", int, required=False, blanks=True, minimum=1, maximum=10**6),
    Column("length_km", float, required=False, blanks=True, minimum=0, scale=TO_KM),
    Column("loss_db", float, required=False, blanks=True, minimum=0, scale=TO_DB),
    Column("made_by", required=False, blanks=True),
)

# Totals that another program has rounded still match.
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 1e-3, 0.005
_Total = TypeVar("_Total", float, pl.Expr)


class Sample(NamedTuple):
    """One slot on one path. A failure needs no time or fidelity."""

    success: bool
    time_us: float = math.nan
    fidelity: float = math.nan
    weight: float = 1.0


class Totals(NamedTuple):
    """Enough of a path's fibre to tell that it has changed."""

    length_km: float
    loss_db: float

    @classmethod
    def of(cls, chain: Chain) -> "Totals":
        losses_db = map(mul, chain.length_km, chain.attenuation_db_km)
        return cls(round(float(sum(chain.length_km)), 9), round(float(sum(losses_db)), 9))


def path_name(nodes: Sequence[str]) -> str:
    """A path as the table spells it.

    >>> print(path_name(["New York", "7"]))
    ["New York", "7"]
    """
    return unicodedata.normalize("NFC", json.dumps(list(nodes), ensure_ascii=False))


def empirical_law(physics: Physics, samples: Sequence[Sample], pairs_held: int) -> PathLaw:
    """Each sample has a chance in proportion to its weight. One that ends too late fails."""
    won = [each for each in samples if each.success and physics.fits_slot(each.time_us)]
    total = math.fsum(each.weight for each in samples)
    weights = accumulate(each.weight for each in won)
    return PathLaw(
        times_us=tuple(each.time_us for each in won),
        cumulative=tuple(min(weight / total, 1.0) for weight in weights),
        fidelities=tuple(each.fidelity for each in won),
        pairs_held=pairs_held,
    )


def weighted_samples(law: PathLaw) -> list[Sample]:
    """One sample per outcome, weighted by its chance, so that no sampling error is added."""
    chances = (high - low for low, high in pairwise([0.0, *law.cumulative]))
    outcomes = zip(law.times_us, law.fidelities, chances, strict=True)
    samples = [Sample(True, *map(float, outcome)) for outcome in outcomes]
    samples.append(Sample(False, weight=1 - law.success_probability))
    return [sample for sample in samples if sample.weight > 0]


@dataclass(slots=True)
class _Entry:
    """One path of a table."""

    first_row: int
    row_count: int
    pairs_held: int
    length_km: float | None
    loss_db: float | None
    laws: dict[float, PathLaw] = field(default_factory=dict)
    """By slot length. They outlive the router's caches, which every outage empties."""


class SampleTable:
    """A checked file of samples."""

    def __init__(self, path: Path) -> None:
        self.path = path
        table = read_table(path, COLUMNS)
        self.rows = _checked_rows(table)
        self.is_revised = _is_revised(table, self.rows)
        grouped = self.rows.sort("nodes", maintain_order=True)
        self._samples = grouped.select(Sample._fields)
        paths = grouped.group_by("nodes", maintain_order=True).agg(
            pl.len(), pl.col("pairs_held", *Totals._fields).max()
        )
        paths = paths.insert_column(1, (paths["len"].cum_sum() - paths["len"]).alias("first"))
        self._entries = {name: _Entry(*entry) for name, *entry in paths.iter_rows()}
        table.report(f"{some(self.rows.height, 'sample')} of {some(paths.height, 'path')}")

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def law(self, physics: Physics, chain: Chain) -> PathLaw:
        name = path_name(chain.nodes)
        if not (entry := self._entries.get(name)):
            self.check_links(chain)
            raise InputError(
                f"{self.path} has no samples for the path {name}.\n"
                "If it is a table of this network, add what the run needs: python -m "
                "qnexp.tabulate --table FILE, with the run's overrides but the physics that filled "
                "the table. For a simulator of your own, add --list FILE to get the missing paths"
            )
        self._check_fibre(name, entry, Totals.of(chain))
        if physics.slot_us not in entry.laws:
            rows = self._samples.slice(entry.first_row, entry.row_count).iter_rows()
            samples = list(map(Sample._make, rows))
            entry.laws[physics.slot_us] = empirical_law(physics, samples, entry.pairs_held)
        return entry.laws[physics.slot_us]

    def check_links(self, chain: Chain) -> None:
        """A path that the table lacks can still show that the table is of another network."""
        for ends, km, db_km in zip(pairwise(chain.nodes), *chain[1:], strict=True):
            if entry := self._entries.get(name := path_name(ends)):
                self._check_fibre(name, entry, Totals.of(Chain(ends, [km], [db_km])))

    def _check_fibre(self, name: str, entry: _Entry, actual: Totals) -> None:
        """What the file does not state is taken from the path's first use, which exposes drift."""
        entry.length_km = actual.length_km if entry.length_km is None else entry.length_km
        entry.loss_db = actual.loss_db if entry.loss_db is None else entry.loss_db
        known = Totals(entry.length_km, entry.loss_db)
        if any(abs(a - b) > _tolerance(a) for a, b in zip(known, actual, strict=True)):
            raise InputError(
                f"{self.path}: the samples of {name} stand for {known.length_km:g} km and "
                f"{known.loss_db:g} dB, but the path now has {actual.length_km:g} km and "
                f"{actual.loss_db:g} dB. A table holds one state of one network: each topology "
                "and topology.seed needs its own, and dynamics=drift needs another physics"
            )


def _checked_rows(table: Table) -> pl.DataFrame:
    table.refuse(
        pl.col("success") & (pl.col("time_us").is_null() | pl.col("fidelity").is_null()),
        lambda _: "a success needs a time_us and a fidelity",
    )
    first_lines = table.frame.unique("nodes", keep="first", maintain_order=True)
    names = {
        text: path_name(_nodes_in(text, table, line))
        for text, line in first_lines.select("nodes", "line").iter_rows()
    }
    rows = table.frame.with_columns(
        pl.col("nodes").replace_strict(names),
        pl.col("fidelity").clip(upper_bound=1),
        pl.col("weight", "pairs_held").fill_null(1),
    )
    table.refuse(
        rows.select(pl.col("weight").sum().over("nodes") == 0).to_series(),
        lambda row: f"every sample of {row['nodes']} has weight 0",
    )
    stated = pl.col(Totals._fields)
    largest = stated.max().over("nodes")
    table.refuse(
        rows.select(pl.any_horizontal(largest - stated > _tolerance(largest))).to_series(),
        lambda row: (
            f"the rows of {row['nodes']} differ in length_km or loss_db; a table holds one network"
        ),
    )
    return rows.drop("line")


def _is_revised(table: Table, rows: pl.DataFrame) -> bool:
    """0.1.0 read weights from no other column than `weight`."""
    uneven = rows.select((pl.col("weight").n_unique().over("nodes") > 1).any()).item()
    return bool(uneven) and plain(table.headings["weight"]) != "weight"


def _tolerance(total: _Total) -> _Total:
    return total * _RELATIVE_TOLERANCE + _ABSOLUTE_TOLERANCE


def _nodes_in(text: str, table: Table, line: int) -> list[str]:
    """A list as JSON or Python writes it, or names with spaces between them."""
    try:
        nodes = _parsed_list(text) if text.startswith("[") else text.split()
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        nodes = None
    if isinstance(nodes, list) and len(nodes) > 1 and set(map(type, nodes)) <= {str, int, float}:
        return [without_point(str(node)) if type(node) is float else str(node) for node in nodes]
    rule = 'it must list two or more nodes, as A B C or as ["A", "B", "C"]'
    raise table.error(line, f"nodes is {quoted(text)}; {rule}")


def _parsed_list(text: str) -> object:
    try:
        return json.loads(text)
    except ValueError:
        return ast.literal_eval(text)
