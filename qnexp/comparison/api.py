"""The one call that compares runs."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import polars as pl

from qnexp.comparison.ceilings import CEILING_SHARE, Ceilings
from qnexp.comparison.comparison import Comparison
from qnexp.comparison.page import PAGE, ReportFolder, for_terminal
from qnexp.comparison.pooling import find_runs
from qnexp.comparison.runs import MetricFunction, read_run
from qnexp.comparison.tables import ResultTables
from qnexp.errors import InputError
from qnexp.figures.formats import Format, Width
from qnexp.figures.labels import Wording
from qnexp.figures.spelling import listed, typed
from qnexp.messages import captured, printable, warn
from qnexp.runs.result import Result
from qnexp.tracking.tracker import Mode, Wandb

Directory = str | PathLike[str]
Metric = str | MetricFunction | Mapping[str, MetricFunction]
Runs = Directory | Result | Iterable[Directory | Result]


def compare_runs(
    *directories: Runs,
    baseline: str | None = None,
    metrics: Metric | Sequence[Metric] | None = None,
    warmup_slots: int = 0,
    ceiling: bool = False,
    order: str | Sequence[Any] | None = None,
    out: Directory | None = None,
    labels: Mapping[str, str] | None = None,
    x: str | None = None,
    y: str | None = None,
    series: Literal["flows", "classes"] | None = None,
    width: Width | None = None,
    height: float | None = None,
    log: str = "auto",
    wandb_mode: Mode = "auto",
    wandb_project: str | None = None,
    verbose: bool = False,
) -> pl.DataFrame:
    """Compare results, or the runs under directories: one row for each set of replicates.

    The keywords are the flags of `qnexp compare`. Replicates are runs that differ only in `seed`,
    `topology.seed` and `ppo.seed`. Copies of a run count once, and so do topology seeds that give
    the same network. Hidden and superseded runs are ignored. Checkpoints that were trained alike
    are replicates too, unless qnexp 0.2.0 or earlier wrote them, which recorded no training.

    Args:
        directories: Results, directories that hold runs or trainings, or lists of them.
        baseline: The scheduler that differences are taken from; by default the best built-in one.
        metrics: Names from the summary, in which `*` matches any text; functions from a `Result`
            to a number; or mappings from a name to such a function. By default the frame has the
            main figures of the summary, each cause that occurred, each class, the stored pairs,
            and each flow if all runs have the same 16 flows or fewer.
        warmup_slots: The number of first slots to leave out of the means. Scheduling time, a
            scheduler's statistics, the counts and age of stored pairs, and your own functions
            still cover the whole run. With a cooldown, requests count with their outcome at its
            end, and rates cover the slots between the two. A request that streamed pairs both
            before and after the warm-up ended has them split by its successful paths.
        ceiling: Whether to add the most that any scheduler could deliver, and each one's share.
            It is solved for each scenario and network, and for each seed that decides the flows.
            It bounds `succeeded`, `successes_per_slot` and `success_ratio`; the pair rates, unless
            requests state needs; and for flows the pair and key rates. A trace or a schedule of
            outages has none after a warm-up, nor has a stored run whose scenario needs your code.
        order: The schedulers and values that come first.
        out: The directory for the report. Without it, nothing is written or sent to W&B.
        labels: Your own labels for keys, metrics, schedulers and values. By default a name of
            yours is labelled by its words, with a unit for an ending such as `_us` or `_km`.
        x: The setting that the figures draw the metrics against.
        y: A second setting, for a heatmap.
        series: Draw the flows or the classes as the series of each panel.
        width: Of the figures: `one-column`, `two-column`, or inches.
        height: Of the sweeps and heatmaps, in inches and without the legend. With it, a tall
            figure is not split into several files, and each row still gets 0.95 inches.
        log: Which axes are logarithmic: `auto`, `x`, `y`, `xy` or `none`. `auto` takes x if its
            values cover a decade and crowd at its low end. It takes y if times span a factor
            of 10, or other metrics a factor of 100. In a heatmap, y is the colour scale.
        wandb_mode: Where the report's W&B run goes, as for a run.
        wandb_project: The W&B project of that run.
        verbose: Whether to print the verdict and its table, as the command does.

    Returns:
        The rows of comparison.csv. The first columns are `topology`, `scheduler` and each setting
        that varies, with the setting `pairs` as `pairs.option`. A setting that only follows from
        an option gets no column. The others are:

        - `runs`, the number of replicates, and `queue_growing`, in how many the queue kept growing.
          A row with such a run has no delays.
        - `METRIC` and `METRIC_ci95`, the mean and half the width of its 95% interval. A metric
          that is named like another column becomes `summary.METRIC`.
        - `baseline` and `pairs`, the scheduler that is subtracted, and the number of draws of
          requests and network on which both ran. Further values of `ppo.seed` add their variance
          to a difference, but no pairs.
        - `METRIC_diff` and `METRIC_diff_ci95`, the mean difference over those draws.
        - `METRIC_diff_relative` and `METRIC_diff_relative_ci95`, that difference as a share of the
          baseline's mean. They are null if that mean is 0.
        - `METRIC_diff_p` and `METRIC_diff_significant`, the p-value after Holm's correction, and
          whether it is below 0.05.
        - `METRIC_ceiling`, with `ceiling=True`.

    >>> import qnexp
    >>> network = qnexp.paper_network("ws10")
    >>> runs = [qnexp.simulate(network, qnexp.Edf(), slots=9, seed=seed) for seed in (0, 1)]
    >>> compare_runs(runs, metrics={"rows": lambda run: run.slots.height})["rows"].item()
    9.0
    """
    if isinstance(warmup_slots, bool) or not isinstance(warmup_slots, Integral) or warmup_slots < 0:
        raise InputError(f"warm-up {warmup_slots!r}: must be a whole number of slots, 0 or more")
    wandb = Wandb(mode=wandb_mode, project=wandb_project)
    wording, form = Wording(labels, order), Format(width, height, log, x, y)
    if out is None and (labels or form != Format()):
        raise InputError(
            "labels, x, y, width, height and log shape the files, so they need out=; "
            "qnexp.plot_sweep draws the frame"
        )
    if folder := None if out is None else ReportFolder(Path(out), "comparison"):
        folder.check_free(["comparison.csv", "comparison.tex", "means.tex", PAGE])
    names, functions = named_metrics(metrics)
    ceilings = Ceilings(warmup_slots) if ceiling or CEILING_SHARE in names else None
    read = partial(read_run, warmup_slots=warmup_slots, ceilings=ceilings, functions=functions)
    with captured() as said:
        runs = find_runs(_sources(directories), read)
        if runs[0].kind == "training" and (warmup_slots or ceilings or functions):
            raise InputError(
                "these are trainings, which have no slots to leave out, no ceiling and no Result "
                "to measure; run their checkpoints, and compare those runs"
            )
        comparison = Comparison(runs, wording, names, series, baseline)
        for line in [*(ceilings.notes.values() if ceilings else ()), *comparison.warnings()]:
            warn(printable(line))
    if verbose:
        tables = ResultTables(comparison, for_terminal=True)
        print(for_terminal(*tables.verdict(), tables.overview(), *tables.parts(series)), flush=True)
    if folder:
        from qnexp.comparison.report import publish  # Loads matplotlib.

        url = publish(comparison, form, said.lines, folder, wandb)
        if verbose:
            print(f"Report: {folder.path / PAGE}" + (f"\nW&B: {url}" if url else ""))
    return comparison.frame


def named_metrics(metrics: Any) -> tuple[list[str], dict[str, MetricFunction]]:
    """The names of what a user gave as metrics, and those of them that are functions."""
    if metrics is None or isinstance(metrics, str):
        return listed(metrics), {}
    names, functions = list[str](), dict[str, MetricFunction]()
    for each in [metrics] if callable(metrics) or isinstance(metrics, Mapping) else metrics:
        if callable(each):
            name = getattr(each, "__name__", "metric").replace("<lambda>", "metric")
            taken = functions.get(name, each) is not each
            each = {f"{name}_{len(functions) + 1}" if taken else name: each}
        if isinstance(each, Mapping):
            if wrong := [name for name, function in each.items() if not callable(function)]:
                raise InputError(f"metric {wrong[0]!r}: must map to a function of a Result")
            functions |= {typed(name): function for name, function in each.items()}
        names += map(typed, each if isinstance(each, Mapping) else [each])
    return names, functions


def _sources(runs: Any) -> list[Path | Result]:
    if isinstance(runs, Result | str | PathLike):
        return [runs if isinstance(runs, Result) else Path(runs)]
    if not isinstance(runs, Iterable) or isinstance(runs, Mapping | pl.DataFrame | bytes):
        raise InputError(f"runs are directories or results, not a {type(runs).__name__}")
    return [source for each in runs for source in _sources(each)]
