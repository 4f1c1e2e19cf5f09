"""A comparison as people read it: its tables, figures and page, on disk and in W&B."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl

from qnexp.comparison.comparison import Comparison
from qnexp.comparison.experiments import mean_windows, pooled_delays
from qnexp.comparison.frame import as_frame, column_of
from qnexp.comparison.metrics import PER_FLOW
from qnexp.comparison.page import ARTICLE_INCHES, PAGE, ReportFolder, Section, Table, write_page
from qnexp.comparison.tables import ResultTables, settings_table
from qnexp.comparison.trainings import HEURISTIC, mean_curve
from qnexp.figures.formats import inches
from qnexp.figures.heatmap import draw_heatmaps
from qnexp.figures.means import Means
from qnexp.figures.scenarios import draw_curves, draw_delays, draw_tradeoff, draw_windows
from qnexp.figures.sweep import draw_sweep
from qnexp.formats.table import write_csv
from qnexp.messages import some
from qnexp.tracking.tracker import Tracker, Wandb
from qnexp.tracking.upload import group_of

_CSV, _LATEX, _MEANS_LATEX = "comparison.csv", "comparison.tex", "means.tex"
_CURVES = "learning_curves"
_GROUPS = {"cause": "Causes of failure", "class": "Classes"}
_MOST_METRICS, _METRICS_PER_TABLE, _LONGEST_KEY = 12, 6, 100
_METHOD = (
    "Runs are pooled only if they differ in nothing but seed, topology.seed and ppo.seed. A "
    "difference is taken between runs on the same network with the same requests. It is a tie "
    "unless it is significant at 5% after Holm's correction over all differences of its metric."
)


def comparison_folder(out: Path) -> ReportFolder:
    """Refuses a directory whose files are in the way, before any work."""
    folder = ReportFolder(out, "comparison")
    folder.check_free([_CSV, _LATEX, _MEANS_LATEX, PAGE])
    return folder


def publish(comparison: Comparison, folder: ReportFolder, wandb: Wandb) -> str | None:
    """Write the files, then log the table and the figures. Returns the W&B address, if online."""
    runs = [run for each in comparison.experiments for run in each.runs]
    signed = (m for m in comparison.metrics if any((run.metrics.get(m) or 0) < 0 for run in runs))
    frame, options, shown = as_frame(comparison), comparison.options, comparison.shown_metrics
    drawn = as_frame(comparison, comparison.headlines) if options.metrics else frame
    means = Means(drawn, options.wording, [column_of(comparison, name) for name in signed])
    tables = ResultTables(comparison, means)
    differences = [*tables.differences(shown), *tables.differences(shown, relative=True)]
    in_print = [tables.means(shown), *differences, *tables.by_series()]
    latex = [table.latex(inches(options.form.width or ARTICLE_INCHES)) for table in in_print]
    with folder.replacing() as scratch:
        write_csv(frame, scratch / _CSV)
        (scratch / _LATEX).write_text("\n".join(latex), encoding="utf-8")
        (scratch / _MEANS_LATEX).write_text(latex[0], encoding="utf-8")
        sections = list(_sections(comparison, means, tables, differences, scratch))
        count = some(len(runs), "training" if comparison.are_trainings else "run")
        notes = [*comparison.warnings(), *(f"Skipped: {line}" for line in comparison.skipped)]
        write_page(scratch, f"Comparison of {count}", notes, sections)
    config, name = {"varying": comparison.keys, "runs": len(runs)}, folder.path.resolve().name
    group = group_of([run.provenance.directory for run in runs])
    with Tracker(
        wandb, folder.path, name=name, job_type="comparison", config=config, group=group
    ) as run:
        run.log_table("comparison", frame)
        run.log_images([folder.path / file.name for each in sections for file in each.figures])
    return run.url


def _sections(
    comparison: Comparison, means: Means, tables: ResultTables, gaps: list[Table], folder: Path
) -> Iterator[Section]:
    """The verdict with one table and one figure, and then all the rest, folded."""
    curves = _curves(comparison.trainings, folder) if comparison.trainings else None
    figures = _against_settings(comparison, means, folder)
    if curves and comparison.are_trainings:
        figures, curves = [*curves.figures, *figures], None
    yield Section("Result", tables.verdict(), [tables.overview()], figures[:1])
    further = [Section("Differences", [_METHOD], gaps), *filter(None, [curves])]
    if not comparison.are_trainings:
        figures += _by_scenario(comparison, means, folder)
    further.append(Section("More figures", tables=tables.by_series(), figures=figures[1:]))
    groups, skipped = defaultdict(list), {*comparison.shown_metrics}
    if "key_flows" not in comparison.kinds:
        skipped |= {m for m in comparison.metrics if m.endswith(("key_bits_per_s", "qber"))}
    for name in (name for name in comparison.metrics if name not in skipped):
        if any(each.mean(name).mean is not None for each in comparison.experiments):
            groups[name.partition(".")[0] if "." in name else ""].append(name)
    if groups.pop("flow", None) and comparison.options.series != "flows":
        metrics = PER_FLOW[:3] if "key_flows" in comparison.kinds else PER_FLOW[1:3]
        x, form = comparison.options.x or means.usual_x(), comparison.options.form
        by_flow = means.by_part("flows", metrics[:2])
        drawn = draw_sweep(by_flow, metrics[:2], x, form, folder / "flows.png")
        further.insert(0, Section("Flows", [], [tables.parts("flow", metrics)], drawn))
    for group, names in groups.items():
        batches = np.array_split(names, -(-len(names) // _METRICS_PER_TABLE))
        listed = [tables.means(batch.tolist()) for batch in batches]
        further.append(Section(_GROUPS.get(group, "Other metrics"), tables=listed))
    further.append(Section("Settings", tables=[settings_table(comparison)]))
    yield from (replace(each, folded=True) for each in further if each.tables or each.figures)


def _against_settings(comparison: Comparison, means: Means, folder: Path) -> list[Path]:
    """The shown metrics against each swept number, and over the first two as a heatmap."""
    options, swept, files = comparison.options, means.swept_on_their_own(), []
    metrics = [column_of(comparison, name) for name in comparison.shown_metrics[:_MOST_METRICS]]
    drawn, names = means, metrics
    if options.series:
        names = comparison.series_metrics[:_MOST_METRICS]
        drawn = means.by_part(options.series, names)
    if not options.x and not swept:
        files += draw_sweep(drawn, names, means.usual_x(), options.form, folder / "means.png")
    for key in [options.x] if options.x else dict.fromkeys([*swept, *means.swept_numbers]):
        files += draw_sweep(drawn, names, key, options.form, _free(folder, f"sweep_{key}"))
    if len(axes := [key for key in (options.x, options.y) if key] or swept[:2]) == 2:
        file = _free(folder, f"heatmap_{axes[0]}_{axes[1]}")
        files += draw_heatmaps(means, metrics, axes[0], axes[1], options.form, file)
    return files


def _by_scenario(comparison: Comparison, means: Means, folder: Path) -> Iterator[Path]:
    """The trade-off, the delays and the windows. Flows never wait, so their delays are left out."""
    runs = [each.runs for each in comparison.experiments]
    form = replace(comparison.options.form, height=None)
    if two := list(dict.fromkeys([*comparison.shown_metrics, *comparison.headlines[::-1]]))[1:2]:
        y, x = (column_of(comparison, name) for name in (comparison.shown_metrics[0], *two))
        yield from draw_tradeoff(means, x, y, form, folder / "tradeoff.png")
    windowed = ["successes_per_slot", "capacity_utilization"]
    if not all(kind.endswith("flows") for kind in comparison.kinds):
        last = "handling_rate" if "paper" in comparison.kinds else "mean_queue"
        windowed += ["mean_delay_us", last]
        delays = cache(lambda place: pooled_delays(runs[place]))
        for name, tail in (("delays.png", False), ("delays_tail.png", True)):
            yield from draw_delays(means, delays, tail, form, folder / name)
    file = folder / "windows.png"
    yield from draw_windows(means, lambda place: mean_windows(runs[place]), windowed, form, file)


def _curves(trainings: Comparison, folder: Path) -> Section:
    frame, wording = as_frame(trainings), trainings.options.wording
    curves = [mean_curve(each.runs) for each in trainings.experiments]
    settings = frame.select(frame.columns[: frame.columns.index("runs")])
    rows = (settings[place].join(curve, how="cross") for place, curve in enumerate(curves))
    write_csv(pl.concat(rows), folder / f"{_CURVES}.csv")
    metrics = [name for name in trainings.shown_metrics if name in curves[0].columns]
    heuristics = {each.settings.get(HEURISTIC) for each in trainings.experiments} - {None}
    names = sorted(wording.value("scheduler", name) for name in heuristics)
    heuristic = " or ".join(names) if any(name.startswith("held_out") for name in metrics) else ""
    form, file = trainings.options.form, folder / f"{_CURVES}.png"
    figures = draw_curves(Means(frame, wording), curves.__getitem__, metrics, heuristic, form, file)
    text = "Each line is the mean over trainings that differ only in their seeds, in a 95% band."
    return Section("Learning curves", [text], figures=figures)


def _free(folder: Path, name: str) -> Path:
    """Two keys in another alphabet can come to one name."""
    name = re.sub(r"[^A-Za-z0-9_.]", "_", name)[:_LONGEST_KEY]
    while (file := folder / f"{name}.png").exists():
        name += "_"
    return file
