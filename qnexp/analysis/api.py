"""The one call that compares runs."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import polars as pl

from qnexp.analysis.comparison import Comparison, Options, as_frame, listed
from qnexp.analysis.pooling import find_runs
from qnexp.analysis.runs import CEILING_SHARE, Ceilings
from qnexp.errors import InputError
from qnexp.figures.formats import Format, Width
from qnexp.figures.labels import Wording
from qnexp.figures.spelling import did_you_mean, printable
from qnexp.runs.result import Result
from qnexp.tracking.tracker import Wandb

log = logging.getLogger(__name__)

Directory = str | PathLike[str]
Runs = Directory | Result | Iterable[Directory | Result]


def compare_runs(
    *directories: Runs,
    baseline: str | None = None,
    metrics: str | Sequence[str] | None = None,
    warmup_slots: int = 0,
    ceiling: bool = False,
    order: str | Sequence[Any] | None = None,
    out: Directory | None = None,
    labels: Mapping[str, str] | None = None,
    x: str | None = None,
    y: str | None = None,
    width: Width | None = None,
    height: float | None = None,
    log: str = "auto",
    wandb_mode: Literal["auto", "online", "offline", "disabled"] = "auto",
    wandb_project: str | None = None,
) -> pl.DataFrame:
    """Compare results, or the runs under directories: one row for each set of replicates.

    The row holds means, paired differences from the `baseline` scheduler (by default the first
    by name), and the half-widths of their 95% intervals. Only with `out` is anything written:
    the files of `qnexp compare`, whose flags the keywords are, and the table to W&B.
    """
    wandb = Wandb(mode=wandb_mode, project=wandb_project)
    wording, form = Wording.of(labels, listed(order)), Format(width, height, log)
    options = Options(baseline, listed(metrics), warmup_slots, ceiling, wording, x, y, form)
    if out is None:
        if labels or x or form != Format():
            raise InputError(
                "labels, x, y, width, height and log shape the files, so they need out=; "
                "qnexp.plot_sweep draws the frame"
            )
        return as_frame(load_comparison(sources(directories), options))
    from qnexp.analysis.report import comparison_folder, publish  # Loads matplotlib.

    folder = comparison_folder(Path(out))
    comparison = load_comparison(sources(directories), options)
    publish(comparison, folder, wandb)
    return as_frame(comparison)


def sources(runs: Iterable[Any]) -> list[Path | Result]:
    found: list[Path | Result] = []
    for each in runs:
        if isinstance(each, Result):
            found.append(each)
        elif isinstance(each, str | PathLike):
            found.append(Path(each))
        elif isinstance(each, Iterable) and not isinstance(each, Mapping | pl.DataFrame | bytes):
            found += sources(each)
        else:
            raise InputError(f"runs are directories or results, not a {type(each).__name__}")
    return found


def load_comparison(runs: Sequence[Path | Result], options: Options) -> Comparison:
    """Also logs what was skipped, and what a reader of the means must know."""
    options = replace(options, ceiling=options.ceiling or CEILING_SHARE in options.metrics)
    ceilings = Ceilings(options.warmup_slots) if options.ceiling else None
    found = find_runs(runs, options.warmup_slots, ceilings)
    for reason in found.skipped:
        log.warning("skipped: %s", printable(reason))
    if not found.runs:
        where = ", ".join(str(each) for each in runs if isinstance(each, Path)) or "no directory"
        raise InputError(f"no finished runs under {where}; a finished run holds a summary.json")
    comparison = Comparison(found, options)
    for warning in comparison.warnings():
        log.warning("%s", warning)
    if given := [*options.wording.labels, *options.wording.order]:
        known = comparison.names()
        for name in (name for name in given if name not in known):
            hint = did_you_mean(name, known)
            log.warning("%s", f"nothing in these runs is called {name!r}; {hint}it is not used")
    return comparison
