"""The rows of a table that hold no record: a row of units, and totals."""

from collections.abc import Mapping
from math import isclose
from pathlib import Path

import polars as pl

from qnexp.files.columns import Column
from qnexp.files.grid import amount
from qnexp.files.names import TOTAL_LABEL
from qnexp.files.quoting import listed
from qnexp.files.remarks import note
from qnexp.files.units import KNOWN, unit_key


def cell_at(place: int) -> pl.Expr:
    return pl.col("cells").list.get(place, null_on_oob=True).str.strip_chars().fill_null("")


def row_of_units(rows: pl.DataFrame, present: Mapping[int, Column]) -> dict[str, str] | None:
    """The units by column, if the first row has words in place of numbers."""
    if rows.height < 2:
        return None
    first = rows["cells"][0].to_list()
    cells = [(c, first[at].strip(" ()[]-") if at < len(first) else "") for at, c in present.items()]
    numbers = [cell for column, cell in cells if column.kind in (int, float) and cell]
    names = [cell for column, cell in cells if column.kind is str and column.required]
    if any(cell[0].isdigit() for cell in numbers):
        return None
    all_known = bool(numbers) and all(unit_key(cell) in KNOWN for cell in numbers)
    nameless = bool(names) and not any(names)
    if all_known or (nameless and (numbers or any(map(_is_unit, first)))):
        return {column.name: cell for column, cell in cells if cell}
    return None


def _is_unit(cell: str) -> bool:
    return unit_key(cell) in KNOWN or set(unit_key(cell)) == {"-"}


def without_totals(path: Path, rows: pl.DataFrame, present: Mapping[int, Column]) -> pl.DataFrame:
    """A row that says Total is data only if it is complete, so a node may still be called that."""
    says_total = {place: cell_at(place).str.contains(TOTAL_LABEL) for place in {0, *present}}
    names = [place for place, column in present.items() if column.kind is str and column.required]
    signs = [pl.col("cells").list.len() <= max(present, default=0)]
    if len(names) > 1:
        signs.append(pl.all_horizontal(cell_at(at).str.to_lowercase() == "total" for at in names))
    for place, column in present.items():
        if not column.blanks:
            signs.append(cell_at(place).is_in(["", "-"]))
        if column.kind is not str:
            signs.append(says_total[place])
        if column.several:
            signs.append(~cell_at(place).str.contains(" "))
    totals = rows.filter(pl.any_horizontal(says_total.values())).filter(pl.any_horizontal(signs))
    if totals.is_empty() and not (names and _ends_in_a_sum(rows, names, present)):
        return rows
    totals = rows.tail(1) if totals.is_empty() else totals
    lines = f"line{'s' * (totals.height > 1)} {listed(totals['line'])}"
    shown = listed([" ".join(filter(None, map(str.strip, totals["cells"][0])))])
    note(f"{path.name}, {lines}: left out the row {shown}, which sums up others")
    return rows.join(totals, on="line", how="anti", maintain_order="left")


def _ends_in_a_sum(rows: pl.DataFrame, names: list[int], present: Mapping[int, Column]) -> bool:
    """A spreadsheet's sum need have no label."""
    if rows.height < 3 or any(any(rows.tail(1).select(cell_at(at)).row(0)) for at in names):
        return False
    for place, column in present.items():
        *above, last = (amount(cell) or 0 for cell in rows.select(cell_at(place)).to_series())
        if column.kind is not str and last and isclose(sum(above), last, rel_tol=1e-3):
            return True
    return False
