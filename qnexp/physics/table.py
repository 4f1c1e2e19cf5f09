"""Outcomes from a file of samples, made by any simulator, and the filling of such a file."""

import ast
import json
import math
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate, pairwise
from operator import mul
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import PrivateAttr

from qnexp.errors import InputError
from qnexp.formats.columns import WEIGHT_NAMES, Column, optional
from qnexp.formats.numbers import TO_DB, TO_FRACTION, TO_KM, TO_US, without_point
from qnexp.formats.table import Table, read_table
from qnexp.identity.description import recorded
from qnexp.identity.files import digest
from qnexp.messages import quoted, some
from qnexp.physics.backend import while_it_holds
from qnexp.physics.chain import Chain, PathLaw
from qnexp.physics.memoryless import Physics
from qnexp.settings import InputFile

_WEIGHTS = (*WEIGHT_NAMES, "samples", "num_samples", "n_samples", "shots")
COLUMNS = (
    Column("nodes", aliases=("path",)),
    Column("success", bool),
    Column("time_us", float, blanks=True, minimum=0, scale=TO_US, stems=("time",)),
    Column("fidelity", float, blanks=True, minimum=0, maximum=1 + 1e-9, scale=TO_FRACTION),
    Column("weight", float, _WEIGHTS, required=False, minimum=0, maximum=10**15),
    optional("pairs_held", int, minimum=1, maximum=10**6),
    optional("length_km", float, minimum=0, scale=TO_KM),
    optional("loss_db", float, minimum=0, scale=TO_DB),
    optional("made_by", str),
)
_LISTED = {"nodes": str, "length_km": float, "loss_db": float}
_LISTED |= {"link_length_km": str, "link_attenuation_db_km": str}
"""The columns of a list of the paths that need samples."""

_UNUSED = ["attempts", "attempt_mode", "source_fidelity", "fidelity_threshold", "light_us_per_km"]
_UNUSED += ["gate_us", "swaps_can_fail"]
Sample = tuple[Any, ...]
"""One slot on one path, with these values. A failure needs no time or fidelity."""
_OF_A_SAMPLE, _TOTALS = ("success", "time_us", "fidelity", "weight"), ("length_km", "loss_db")


def path_name(nodes: Sequence[str]) -> str:
    """A path as the table spells it.

    >>> print(path_name(["New York", "7"]))
    ["New York", "7"]
    """
    return unicodedata.normalize("NFC", json.dumps(list(nodes), ensure_ascii=False))


def totals_of(chain: Chain) -> tuple[float, float]:
    """Its length and its loss, which are enough to tell that its fibre has changed."""
    losses_db = map(mul, chain.length_km, chain.attenuation_db_km)
    return round(float(sum(chain.length_km)), 9), round(float(sum(losses_db)), 9)


class SampleTable:
    """A checked file of samples, or with no file an empty table, and the paths that are added."""

    def __init__(self, file: Path | None) -> None:
        self.file = file
        self.rows = _read(file) if file else pl.DataFrame(schema={c.name: c.kind for c in COLUMNS})
        self._paths = self.rows.group_by("nodes").agg(pl.max(*_TOTALS, "pairs_held"), *_OF_A_SAMPLE)
        self._places = {name: place for place, name in enumerate(self._paths["nodes"])}
        self._known: dict[str, tuple[PathLaw, float, float]] = {}
        """Laws and totals outlive the router's caches, which every outage empties."""
        self.added: dict[str, tuple[Chain, list[Sample], int]] = {}
        """By name, a path's chain, its samples and the pairs that it holds."""

    def law(self, chain: Chain, physics: Physics) -> PathLaw | None:
        """None if it lacks the path, whose links may still show that it is of another network."""
        name, (km, db) = path_name(chain.nodes), totals_of(chain)
        if name in self._places and name not in self._known:
            _, stated_km, stated_db, held, *samples = self._paths.row(self._places[name])
            law = _empirical_law(list(zip(*samples, strict=True)), held, physics)
            # What the file does not state is taken from the path's first use, which exposes drift.
            totals = km if stated_km is None else stated_km, db if stated_db is None else stated_db
            self._known[name] = law, *totals
        if name not in self._known:
            for ends, *fibre in zip(pairwise(chain.nodes), *chain[1:3], strict=True):
                if path_name(ends) in self._places:
                    self.law(Chain(ends, fibre[:1], fibre[1:]), physics)
            return None
        law, known_km, known_db = self._known[name]
        if abs(km - known_km) > _tolerance(known_km) or abs(db - known_db) > _tolerance(known_db):
            raise InputError(
                f"{self.file or 'tabulate'}: the samples of {name} stand for {known_km:g} km and "
                f"{known_db:g} dB, but the path now has {km:g} km and {db:g} dB. A table holds one "
                "state of one network: each topology and topology.seed needs its own, and "
                "dynamics=drift needs another physics"
            )
        return law

    def add(self, chain: Chain, physics: Physics) -> PathLaw:
        """Add a sample for each outcome of the physics' law, weighted so that no error is added.

        Returns to the last bit what the file will give, so that a run on it makes the same picks.
        """
        name, law = path_name(chain.nodes), physics.law(chain)
        outcomes = zip(law.times_us, law.fidelities, law.chances, strict=True)
        samples: list[Sample] = [(True, *map(float, each)) for each in outcomes if each[2] > 0]
        if law.success_probability < 1:
            samples.append((False, None, None, 1 - law.success_probability))
        self.added[name] = chain, samples, law.pairs_held
        self._known[name] = _empirical_law(samples, law.pairs_held, physics), *totals_of(chain)
        return self._known[name][0]

    def all_rows(self, made_by: str) -> pl.DataFrame:
        """The file's rows, and then those of the added paths."""
        rows = []
        for name, (chain, samples, held) in self.added.items():
            rows += [(name, *sample, held, *totals_of(chain), made_by) for sample in samples]
        return self.rows.vstack(pl.DataFrame(rows, self.rows.schema, orient="row").fill_nan(None))

    def listing(self) -> pl.DataFrame:
        """The added paths, with what another simulator needs to know of them."""
        chains = ((name, chain) for name, (chain, *_) in self.added.items())
        rows = [(name, *totals_of(chain), *map(json.dumps, chain[1:3])) for name, chain in chains]
        return pl.DataFrame(rows, _LISTED, orient="row")


def _empirical_law(samples: Sequence[Sample], pairs_held: int, physics: Physics) -> PathLaw:
    """Each sample has a chance in proportion to its weight. One that ends too late fails."""
    total = math.fsum(weight for *_, weight in samples)
    won = [figures for success, *figures in samples if success and physics.fits_slot(figures[0])]
    times_us, fidelities, weights = zip(*won, strict=True) if won else ((), (), ())
    cumulative = tuple(min(weight / total, 1.0) for weight in accumulate(weights))
    return PathLaw(times_us, cumulative, fidelities, pairs_held)


def _read(file: Path) -> pl.DataFrame:
    table = read_table(file, COLUMNS, sheet_names="sample")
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
    stated = pl.col(_TOTALS)
    largest = stated.max().over("nodes")
    table.refuse(
        rows.select(pl.any_horizontal(largest - stated > _tolerance(largest))).to_series(),
        lambda row: (
            f"the rows of {row['nodes']} differ in length_km or loss_db; a table holds one network"
        ),
    )
    table.report(f"{some(rows.height, 'sample')} of {some(rows['nodes'].n_unique(), 'path')}")
    return rows.drop("line")


def _tolerance(total: Any) -> Any:
    """Totals that another program has rounded still match."""
    return total * 1e-3 + 0.005


def _nodes_in(text: str, table: Table, line: int) -> list[str]:
    """A list as JSON or Python writes it, or names with spaces between them."""
    for parse in (json.loads, ast.literal_eval) if text.startswith("[") else (str.split,):
        with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            nodes = parse(text)
            if type(nodes) is list and len(nodes) > 1 and {*map(type, nodes)} <= {str, int, float}:
                return [without_point(str(n)) if type(n) is float else str(n) for n in nodes]
    rule = 'it must list two or more nodes, as A B C or as ["A", "B", "C"]'
    raise table.error(line, f"nodes is {quoted(text)}; {rule}")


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
    - `made_by` (optional): the physics and a hash of its settings. `qnexp tabulate` extends only a
      table that it filled itself under the same settings.

    >>> physics = TablePhysics(path="samples.csv", slot_us=800)  # doctest: +SKIP
    """

    path: InputFile

    _table: SampleTable = PrivateAttr()
    follows_costs = while_it_holds("follows_costs")

    def __init__(self, **values: Any) -> None:
        super().__init__(**values)
        self._table = SampleTable(self.path)

    def law(self, chain: Chain) -> PathLaw:
        if law := self._table.law(chain, self):
            return law
        raise InputError(
            f"{self.path} has no samples for the path {path_name(chain.nodes)}.\n"
            "If it is a table of this network, add what the run needs: qnexp tabulate --table "
            "FILE, with the run's overrides but the physics that filled the table. For a "
            "simulator of your own, add --list FILE to get the missing paths"
        )

    def idle_keys(self) -> dict[str, str]:
        return dict.fromkeys(_UNUSED, "the table's samples decide the outcomes")

    def known_paths(self) -> Sequence[Sequence[str]] | None:
        names = self._table.rows["nodes"].unique(maintain_order=True)
        return list(map(json.loads, names)) if self.holds("known_paths") else None

    def warnings(self) -> list[str]:
        times_us = self._table.rows.filter("success")["time_us"]
        if not (late := (~self.fits_slot(times_us)).sum()):
            return []
        return [
            f"{late:,} of the {times_us.len():,} successes in {self.path.name} have a "
            f"time_us beyond physics.slot_us={self.slot_us:g}, and count as failures"
        ]


class Filling(Physics):
    """A run with this physics adds to `table` the paths that it lacks, as `back_end` sees them."""

    back_end: Physics
    table: SampleTable

    @property
    def made_by(self) -> str:
        settings = recorded("physics", self.back_end)
        return f"{settings['physics']}#{digest(settings)[:8]}"

    def law(self, chain: Chain) -> PathLaw:
        return self.table.law(chain, self) or self.table.add(chain, self.back_end)

    def warnings(self) -> list[str]:
        return self.back_end.warnings()

    def describe(self) -> dict[str, Any]:
        """What a policy that is trained meanwhile gets cached under."""
        return {"made_by": self.made_by, "table": self.table.file}
