"""CSV files in which users' text stays text."""

from pathlib import Path

import polars as pl

# Text that a spreadsheet would run as a formula, behind any apostrophes of its own.
_FORMULA = r"'*\s*[=+\-@]"


def write_csv(table: pl.DataFrame, file: Path) -> None:
    """Write the table, with an apostrophe in front of any text that starts like a formula."""
    guarded = table.with_columns(_guard(pl.col(pl.String)))
    guarded.columns = pl.select(_guard(pl.lit(pl.Series(table.columns)))).to_series().to_list()
    guarded.write_csv(file)


def _guard(text: pl.Expr) -> pl.Expr:
    return text.str.replace(f"^({_FORMULA})", "'$1")
