"""A comparison as people read it: its tables, figures and page, on disk and in W&B."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import polars as pl

from qnexp.comparison.comparison import Comparison, as_frame, column_of
from qnexp.comparison.experiments import mean_windows, pooled_delays
from qnexp.comparison.page import ARTICLE_INCHES, PAGE, ReportFolder, Section, write_page
from qnexp.comparison.runs import (
    CEILING_SHARE,
    LEAST_FLOW,
    PAPER_METRICS,
    PER_FLOW,
    headline_metrics,
)
from qnexp.comparison.tables import ResultTables, for_a_paper, settings_table
from qnexp.comparison.trainings import HEURISTIC, mean_curve
from qnexp.figures.formats import inches
from qnexp.figures.heatmap import draw_heatmaps
from qnexp.figures.labels import GROWING, in_a_sentence, split_unit
from qnexp.figures.means import Means
from qnexp.figures.scenarios import draw_curves, draw_delays, draw_tradeoff, draw_windows
from qnexp.figures.sweep import MOST_PANELS, draw_sweep
from qnexp.formats.table import write_csv
from qnexp.tracking.tracker import Wandb, tracked
from qnexp.tracking.upload import group_of

_CSV, _LATEX, _MEANS_LATEX = "comparison.csv", "comparison.tex", "means.tex"
_GROUPS = ("cause", "class", "flow")
_CURVES = "learning_curves"
_METRICS_PER_TABLE = 6
_METHOD = (
    "Runs are pooled only if they differ in nothing but seed, topology.seed and ppo.seed. An "
    "interval covers the seeds that were varied, and allows for runs that share one. A difference "
    "is taken between runs on the same network with the same requests."
)
_MOST_GROWING_NOTES = 2
"""A line for each of many rows would push the ranking off the page's first screen."""
MOST_METRICS = 12
_LONGEST_KEY = 100


def comparison_folder(out: Path) -> ReportFolder:
    """Refuses a directory whose files are in the way, before any work."""
    folder = ReportFolder(out, "comparison")
    folder.check_free([_CSV, _LATEX, _MEANS_LATEX, PAGE])
    return folder


def publish(comparison: Comparison, folder: ReportFolder, wandb: Wandb) -> str | None:
    """Write the files, then log the table and the figures. Returns the W&B address, if online."""
    frame, options, means = as_frame(comparison), comparison.options, _means_of(comparison)
    tables = ResultTables(comparison, means)
    points = inches(options.form.width or ARTICLE_INCHES)
    latex = [for_a_paper(table).latex(points) for table in tables.of(comparison.shown_metrics)]
    latex += [table.latex(points) for table in tables.by_part()]
    with folder.replacing() as scratch:
        write_csv(frame, scratch / _CSV)
        (scratch / _LATEX).write_text("\n".join(latex), encoding="utf-8")
        (scratch / _MEANS_LATEX).write_text(latex[0], encoding="utf-8")
        sections = list(_sections(comparison, means, tables, scratch))
        count, what = frame["runs"].sum(), "training" if comparison.are_trainings else "run"
        title = f"Comparison of {count:,} {what}{'s' * (count != 1)}"
        write_page(scratch, title, list(_notes(comparison)), sections)
    config, name = {"varying": comparison.keys, "runs": count}, folder.path.resolve().name
    group = group_of([run.directory for each in comparison.experiments for run in each.runs])
    with tracked(
        wandb, folder.path, name=name, job_type="comparison", config=config, group=group
    ) as tracker:
        tracker.log_table("comparison", frame)
        tracker.log_images([folder.path / file.name for each in sections for file in each.figures])
    return tracker.url


def _means_of(comparison: Comparison) -> Means:
    runs = [run for each in comparison.experiments for run in each.runs]
    signed = {
        column_of(comparison, name)
        for name in comparison.metrics
        if any((run.metrics.get(name) or 0) < 0 for run in runs)
    }
    also = () if comparison.are_trainings else (*PAPER_METRICS, *_tradeoff(comparison))
    return Means(as_frame(comparison, also), comparison.options.wording, signed)


def _sections(
    comparison: Comparison, means: Means, tables: ResultTables, folder: Path
) -> Iterator[Section]:
    verdict, ranking = tables.ranking()
    if ranking:
        yield Section("Ranking", [verdict] * bool(verdict), ranking)
    if comparison.trainings:
        yield _curves(comparison.trainings, folder)
    results = [*tables.of(comparison.shown_metrics), *tables.by_part()]
    yield Section("Results", [_METHOD], results, _against_settings(comparison, means, folder))
    if not comparison.are_trainings:
        yield from _by_scenario(comparison, means, folder)
    groups = defaultdict(list)
    for name in comparison.metrics:
        if name not in (*comparison.shown_metrics, "secret_bits_per_s"):
            groups[group if (group := name.partition(".")[0]) in _GROUPS else ""].append(name)
    if groups["flow"] and comparison.options.series != "flows":
        by_flow, rates = means.by_part("flows", PER_FLOW[:2]), PER_FLOW[:2]
        x, form = comparison.options.x or means.usual_x(), comparison.options.form
        figures = draw_sweep(by_flow, rates, x, form, folder / "flows.png")
        yield Section("Flows", tables=[tables.parts("flow", PER_FLOW)], figures=figures)
    further = {
        "Causes of failure": [tables.means(some) for some in _batches(groups["cause"])],
        "Classes": [tables.means(some) for some in _by_class(groups["class"])],
        "Other metrics": [t for some in _batches(groups[""]) for t in tables.of(some, gains=False)],
    }
    yield from (Section(title, tables=some) for title, some in further.items() if some)
    yield Section("Settings", tables=[settings_table(comparison)], folded=True)
    if comparison.skipped:
        yield Section("Skipped", comparison.skipped)


def _notes(comparison: Comparison) -> Iterator[str]:
    lines = list(comparison.warnings())
    if len(growing := [line for line in lines if line.startswith(GROWING)]) > _MOST_GROWING_NOTES:
        lines = [line for line in lines if line not in growing]
        yield (
            f"{GROWING} The queue kept growing in the {len(growing)} rows with this mark, so their "
            "means depend on the number of slots."
        )
    yield from lines
    if (scenarios := len({each.scenario for each in comparison.experiments})) > MOST_PANELS:
        yield (
            f"Figures with a panel for each scenario show at most {MOST_PANELS} of the "
            f"{scenarios:,}. To see others, compare fewer directories."
        )
    if len(comparison.shown_metrics) > MOST_METRICS:
        yield f"Figures show the first {MOST_METRICS} of the chosen metrics."
    if comparison.skipped:
        yield f"Directories skipped: {len(comparison.skipped):,}. They are listed last."


def _batches(metrics: list[str]) -> list[list[str]]:
    count = math.ceil(len(metrics) / _METRICS_PER_TABLE)
    return [
        metrics[n * len(metrics) // count : (n + 1) * len(metrics) // count] for n in range(count)
    ]


def _by_class(metrics: list[str]) -> list[list[str]]:
    classes = defaultdict(list)
    for name in metrics:
        classes[name.rpartition(".")[0]].append(name)
    return list(classes.values()) if len(classes) > 1 else []  # One would repeat the totals.


def _against_settings(comparison: Comparison, means: Means, folder: Path) -> list[Path]:
    """The chosen metrics against each swept number, and over the first two as a heatmap."""
    options, files = comparison.options, []
    metrics = [column_of(comparison, name) for name in comparison.shown_metrics[:MOST_METRICS]]
    drawn, names = means, metrics
    if options.series:
        names = comparison.series_metrics[:MOST_METRICS]
        drawn = means.by_part(options.series, names)
    for key in [options.x] if options.x else means.swept_numbers:
        file = _free(folder, f"sweep_{_in_a_name(key)}")
        files += draw_sweep(drawn, names, key, options.form, file)
    swept = means.swept_on_their_own()
    if not options.x and not swept:
        files += draw_sweep(drawn, names, means.usual_x(), options.form, folder / "means.png")
    axes = [key for key in (options.x, options.y) if key] or swept[:2]
    if len(axes) == 2:
        x, y = axes
        file = _free(folder, f"heatmap_{_in_a_name(x)}_{_in_a_name(y)}")
        files += draw_heatmaps(means, metrics, x, y, options.form, file)
    return files


def _by_scenario(comparison: Comparison, means: Means, folder: Path) -> Iterator[Section]:
    """The trade-off, the delays and the windows. Flows never wait, so their delays are left out."""
    runs = [each.runs for each in comparison.experiments]
    form = replace(comparison.options.form, height=None)
    y, x = (column_of(comparison, name) for name in _tradeoff(comparison))
    draw_tradeoff(means, x, y, form, file := folder / "tradeoff.png")
    up, across = (split_unit(means.wording.metric(name))[0] for name in (y, x))
    yield Section(f"{up} against {in_a_sentence(across)}", figures=[file])
    windowed: Sequence[str] = ("succeeded", "capacity_utilization")
    if not all(LEAST_FLOW in some[0].metrics for some in runs):
        windowed, delays = PAPER_METRICS, cache(lambda place: pooled_delays(runs[place]))
        files = folder / "delays.png", folder / "delays_tail.png"
        draw_delays(means, delays, form, files[0])
        draw_delays(means, delays, form, files[1], tail=True)
        yield Section("Delay distribution", figures=files)
    file = folder / "windows.png"
    figures = draw_windows(means, lambda place: mean_windows(runs[place]), windowed, form, file)
    yield Section("Over the run", figures=figures)


def _tradeoff(comparison: Comparison) -> list[str]:
    """The first two metrics. A lone one is set against the first usual one that differs."""
    usual = headline_metrics([run.metrics for each in comparison.experiments for run in each.runs])
    chosen = comparison.shown_metrics
    if CEILING_SHARE not in comparison.options.metrics:
        chosen = [name for name in chosen if name != CEILING_SHARE]
    return list(dict.fromkeys([*chosen, usual[1], usual[0]]))[:2]


def _curves(trainings: Comparison, folder: Path) -> Section:
    frame, wording = as_frame(trainings), trainings.options.wording
    curves = [mean_curve(each.runs) for each in trainings.experiments]
    settings = frame.select(frame.columns[: frame.columns.index("runs")])
    rows = (settings[place].join(curve, how="cross") for place, curve in enumerate(curves))
    write_csv(pl.concat(rows), folder / f"{_CURVES}.csv")
    metrics = [name for name in trainings.shown_metrics if name in curves[0].columns]
    heuristics = {each.settings.get(HEURISTIC) for each in trainings.experiments} - {None}
    names = sorted(wording.value("scheduler", name) for name in heuristics)
    heuristic = " or ".join(names) * any(name.startswith("held_out") for name in metrics)
    form, file = trainings.options.form, folder / f"{_CURVES}.png"
    figures = draw_curves(Means(frame, wording), curves.__getitem__, metrics, heuristic, form, file)
    text = "Each line is the mean over trainings that differ only in their seeds, in a 95% band."
    return Section("Learning curves", [text], figures=figures)


def _in_a_name(key: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.]", "_", key)[:_LONGEST_KEY]


def _free(folder: Path, name: str) -> Path:
    """Two keys in another alphabet can come to one name."""
    while (file := folder / f"{name}.png").exists():
        name += "_"
    return file
