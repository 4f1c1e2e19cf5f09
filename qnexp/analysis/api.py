"""The one call that compares runs."""

import logging
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Literal

import polars as pl

from qnexp.analysis.comparison import Comparison
from qnexp.analysis.runs import find_runs
from qnexp.analysis.varying import printable
from qnexp.errors import InputError
from qnexp.tracking.tracker import Wandb

log = logging.getLogger(__name__)

Directory = str | PathLike[str]


def compare_runs(
    *directories: Directory | Iterable[Directory],
    baseline: str | None = None,
    out: Directory | None = None,
    wandb_mode: Literal["auto", "online", "offline", "disabled"] = "auto",
    wandb_project: str = "qnexp",
) -> pl.DataFrame:
    """Compare the runs under the directories: one row for each set of replicates.

    The row holds means, paired differences from the `baseline` scheduler (by default the first
    by name), and the half-widths of their 95% intervals. Only with `out` is anything written:
    the files of `python -m qnexp.compare`, and the table to W&B.
    """
    wandb = Wandb(mode=wandb_mode, project=wandb_project)
    lists = ([each] if isinstance(each, str | PathLike) else each for each in directories)
    roots = [Path(directory) for listed in lists for directory in listed]
    if out is None:
        return load_comparison(roots, baseline).frame()
    from qnexp.analysis.files import comparison_folder, publish  # Loads matplotlib.

    folder = comparison_folder(Path(out))
    comparison = load_comparison(roots, baseline)
    publish(comparison, folder, wandb)
    return comparison.frame()


def load_comparison(roots: Sequence[Path], baseline: str | None) -> Comparison:
    """Also logs what was skipped, and what a reader of the means must know."""
    found = find_runs(roots)
    for reason in found.skipped:
        log.warning("skipped: %s", printable(reason))
    if not found.runs:
        where = ", ".join(map(str, roots)) or "no directory"
        raise InputError(f"no finished runs under {where}; a finished run holds a summary.json")
    comparison = Comparison(found, baseline)
    for warning in comparison.warnings():
        log.warning("%s", warning)
    return comparison
