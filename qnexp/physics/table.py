"""Outcomes from a file of samples, made by any simulator, and the filling of such a file."""

import ast
import json
import math
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from operator import mul
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import polars as pl
from pydantic import PrivateAttr

from qnexp.errors import InputError
from qnexp.formats.columns import WEIGHT_NAMES, Column, optional
from qnexp.formats.numbers import TO_DB, TO_FRACTION, TO_KM, TO_US, without_point
from qnexp.formats.table import Table, read_table
from qnexp.identity import digest, recorded
from qnexp.messages import quoted, some
from qnexp.physics.backend import Backend
from qnexp.physics.chain import Chain, PathLaw
from qnexp.physics.memoryless import Physics
from qnexp.settings import InputFile

_WEIGHTS = (*WEIGHT_NAMES, "samples", "num_samples", "n_samples", "shots")
COLUMNS = (
    Column("nodes", aliases=("path",), several=True),
    Column("success", bool),
    Column("time_us", float, blanks=True, minimum=0, scale=TO_US, stems=("time",)),
    Column("fidelity", float, blanks=True, minimum=0, maximum=1 + 1e-9, scale=TO_FRACTION),
    Column("weight", float, _WEIGHTS, required=False, minimum=0, maximum=10**15),
    optional("pairs_held", int, minimum=1, maximum=10**6),
    optional("length_km", float, minimum=0, scale=TO_KM),
    optional("loss_db", float, minimum=0, scale=TO_DB),
    optional("made_by", str),
)

# Totals that another program has rounded still match.
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 1e-3, 0.005
_UNUSED = (
    *("attempts", "attempt_mode", "source_fidelity", "fidelity_threshold"),
    *("light_us_per_km", "gate_us", "swaps_can_fail"),
)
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


LIST_SCHEMA = {
    "nodes": pl.String,
    "length_km": pl.Float64,
    "loss_db": pl.Float64,
    "link_length_km": pl.String,
    "link_attenuation_db_km": pl.String,
}
_ROW_SCHEMA = {
    "nodes": pl.String,
    "success": pl.Boolean,
    **dict.fromkeys(("time_us", "fidelity", "weight"), pl.Float64),
    "pairs_held": pl.Int64,
    **dict.fromkeys(Totals._fields, pl.Float64),
}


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
    outcomes = zip(law.times_us, law.fidelities, law.chances, strict=True)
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
        table = read_table(path, COLUMNS, sheet_names="sample")
        self.rows = _checked_rows(table)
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


class TablePhysics(Physics):
    """Each use of a path draws one of that path's samples from the file.

    Args:
        path: The file of samples, as CSV or Parquet. `qnexp tabulate` makes one. Of the arguments
            of `Physics`, only the slot's length and the terms of the path cost still matter.

    The file has a row for each simulated slot, with these columns:

    - `nodes`: the path from its source, as `A B C` or as `["New York", "B"]`.
    - `success`: whether the slot gave a usable pair. No threshold is applied to it.
    - `time_us`, `fidelity`: when the pair was confirmed, and what to record for it. A failure may
      leave both empty. A time beyond `slot_us` counts as a failure.
    - `weight` (optional): the row's count or chance. `qnexp tabulate` writes one weighted row for
      each outcome, and so adds no sampling error.
    - `pairs_held` (optional): how many pairs the path holds at once, 1 by default.
    - `length_km`, `loss_db` (optional): the path's totals, as `qnexp tabulate --list` gives them.
      A run refuses the samples unless its own path matches them to 0.1% plus 0.005.
    - `made_by` (optional): the physics and a hash of its settings. `qnexp tabulate` refuses to
      extend a table that it filled under other settings. It extends a table from elsewhere with a
      warning, and keeps the original as `FILE.orig`.

    >>> physics = TablePhysics(path="samples.csv", slot_us=800)  # doctest: +SKIP
    """

    path: InputFile

    _table: SampleTable = PrivateAttr()

    def __init__(self, **values: Any) -> None:
        super().__init__(**values)
        self._table = SampleTable(self.path)

    def law(self, chain: Chain) -> PathLaw:
        return self._table.law(self, chain)

    def idle_keys(self) -> dict[str, str]:
        return dict.fromkeys(_UNUSED, "the table's samples decide the outcomes")

    @property
    def follows_costs(self) -> bool:
        return self.holds("follows_costs")

    def known_paths(self) -> Sequence[Sequence[str]] | None:
        if not self.holds("known_paths"):
            return None
        return [json.loads(name) for name in self._table.rows["nodes"].unique(maintain_order=True)]

    def warnings(self) -> list[str]:
        warnings = super().warnings()
        times_us = self._table.rows.filter("success")["time_us"]
        if times_us.len() and not self.fits_slot(times_us.to_numpy().max()):
            late = (times_us > self.slot_us).sum()
            warnings.append(
                f"{late:,} of the {times_us.len():,} successes in {self.path.name} have a "
                f"time_us beyond physics.slot_us={self.slot_us:g}, and count as failures"
            )
        return warnings


class _Missing(NamedTuple):
    chain: Chain
    samples: list[Sample]
    pairs_held: int


class Filling:
    """The paths that are asked for and that `table` lacks, each with its law from `back_end`."""

    def __init__(self, back_end: Backend, table: SampleTable | None) -> None:
        if not isinstance(back_end, Physics):
            raise InputError(
                "this physics cannot fill a table, which holds a path's outcomes under the paper's "
                "attempts and slots. It needs none: run it directly, or choose physics=paper, "
                "ensemble or netsquid"
            )
        self.missing: dict[str, _Missing] = {}
        self.back_end, self.table = back_end, table
        hardware = {key: getattr(back_end, key) for key in Physics.model_fields}
        self.physics = _FillingPhysics(**hardware, filling=self)
        """To run with in place of the back end."""
        settings = recorded("physics", back_end)
        self.made_by = f"{settings['physics']}#{digest(settings)[:8]}"

    def law(self, chain: Chain) -> PathLaw:
        """To the last bit what the filled table will give, so that its run makes the same picks."""
        name = path_name(chain.nodes)
        if self.table and name in self.table:
            return self.table.law(self.back_end, chain)
        if name not in self.missing:
            if self.table:
                self.table.check_links(chain)
            law = self.back_end.law(chain)
            self.missing[name] = _Missing(chain, weighted_samples(law), law.pairs_held)
        _, samples, pairs_held = self.missing[name]
        return empirical_law(self.back_end, samples, pairs_held)

    def rows(self) -> pl.DataFrame:
        """The table's rows, and then those of the missing paths."""
        rows = [
            (name, *sample, pairs_held, *totals)
            for name, (chain, samples, pairs_held) in self.missing.items()
            for totals in [Totals.of(chain)]
            for sample in samples
        ]
        added = pl.DataFrame(rows, _ROW_SCHEMA, orient="row").fill_nan(None)
        added = added.with_columns(made_by=pl.lit(self.made_by))
        return pl.concat([self.table.rows, added]) if self.table else added

    def listing(self) -> pl.DataFrame:
        """The missing paths, with what another simulator needs to know of them."""
        rows = [
            (name, *Totals.of(chain), *map(json.dumps, chain[1:]))
            for name, (chain, _, _) in self.missing.items()
        ]
        return pl.DataFrame(rows, LIST_SCHEMA, orient="row")


class _FillingPhysics(Physics):
    filling: Filling

    def law(self, chain: Chain) -> PathLaw:
        return self.filling.law(chain)

    def warnings(self) -> list[str]:
        back_end = self.filling.back_end
        estimate = (
            f"the table is filled from the law of {type(back_end).__name__} and not from its "
            "sampler, so every run on the table shares any error of that law"
        )
        return [*back_end.warnings(), *[estimate] * back_end.samples_chances]

    def describe(self) -> dict[str, Any]:
        """What a policy that is trained meanwhile gets cached under."""
        table = self.filling.table
        return {"made_by": self.filling.made_by, "table": table.path if table else None}
