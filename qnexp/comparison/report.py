"""A comparison's report: its tables, figures and page, on disk and in W&B."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from qnexp.comparison.comparison import Comparison
from qnexp.comparison.experiments import mean_curve, mean_windows, pooled_delays
from qnexp.comparison.page import ARTICLE_INCHES, ReportFolder, Section, write_page
from qnexp.comparison.runs import HEURISTIC
from qnexp.comparison.tables import ResultTables
from qnexp.figures.comparisons import Chart, Heatmap, Sweep
from qnexp.figures.formats import Format, inches
from qnexp.figures.means import Means, parts_in
from qnexp.figures.style import GUIDE, Series
from qnexp.formats.table import write_csv
from qnexp.messages import some
from qnexp.tracking.tracker import Tracker, Wandb
from qnexp.tracking.upload import group_of

_MOST_METRICS = 12
_METHOD = (
    "Runs are pooled only if they differ in nothing but seed, topology.seed and ppo.seed. A "
    "difference is taken between runs on the same network with the same requests. It is a tie "
    "unless it is significant at 5% after Holm's correction over all differences of its metric."
)


def publish(
    comparison: Comparison, form: Format, notes: list[str], folder: ReportFolder, wandb: Wandb
) -> str | None:
    """Write the files, then log the table and the figures. Returns the W&B address, if online."""
    runs, tables = comparison.runs, ResultTables(comparison)
    means = Means(comparison.frame, comparison.wording, form)
    differences = tables.differences(relative=False) + tables.differences(relative=True)
    in_print = [tables.means(comparison.shown), *differences, *tables.parts(comparison.series)]
    latex = [table.latex(inches(form.width or ARTICLE_INCHES)) for table in in_print]
    with folder.replacing() as scratch:
        write_csv(comparison.frame, scratch / "comparison.csv")
        (scratch / "comparison.tex").write_text("\n".join(latex), encoding="utf-8")
        (scratch / "means.tex").write_text(latex[0], encoding="utf-8")
        figures = list(_figures(comparison, means, scratch))
        rates, flows = parts_in(tables.defined, "flows")[1][:2], []
        if rates and comparison.series != "flows":
            flows = Sweep(means.by_part("flows", rates), rates).draw(scratch / "flows.png")
        further = [
            Section("Flows", [], tables.parts("flows"), flows),
            Section("Classes", [], tables.parts("classes")),
            Section("Differences", [_METHOD], differences),
            Section("More figures", figures=figures[1:]),
            Section("Other metrics", tables=tables.others()),
            Section("Settings", tables=[tables.settings()]),
        ]
        first = Section("Result", tables.verdict(), [tables.overview()], figures[:1])
        folded = (replace(each, folded=True) for each in further if each.tables or each.figures)
        count = some(len(runs), "training" if "training" in comparison.kinds else "run")
        write_page(scratch, f"Comparison of {count}", notes, [first, *folded])
    config, name = {"varying": comparison.keys, "runs": len(runs)}, folder.path.resolve().name
    group = group_of([run.provenance.directory for run in runs])
    with Tracker(
        wandb, folder.path, name=name, job_type="comparison", config=config, group=group
    ) as run:
        images = [folder.path / file.name for file in (*figures, *flows)]
        run.log(tables={"comparison": comparison.frame}, images=images)
    return run.url


def _figures(comparison: Comparison, means: Means, folder: Path) -> Iterator[Path]:
    """The most telling comes first. Flows never wait, so their delays are left out."""
    runs, kinds = [each.runs for each in comparison.experiments], comparison.kinds
    if "training" in kinds:
        yield from _curves(comparison, Chart(means), folder)
    metrics = [comparison.column(name) for name in comparison.shown[:_MOST_METRICS]]
    drawn, names, swept = means, metrics, [*filter(None, [means.form.x])] or means.swept
    if comparison.series:
        drawn, names = means.by_part(comparison.series, comparison.of_series), comparison.of_series
    if not swept:
        yield from Sweep(drawn, names).draw(folder / "means.png")
    for key in swept:
        yield from Sweep(drawn, names, key).draw(_file(folder, "sweep", key))
    if len(keys := [*swept, *filter(None, [means.form.y])][:2]) == 2:
        yield from Heatmap(means, *keys).draw(_file(folder, "heatmap", *keys), metrics)
    if "training" in kinds:
        return
    chart, windowed = Chart(means), ["successes_per_slot", "capacity_utilization"]
    if len(metrics) > 1:
        yield from chart.draw_tradeoff(folder / "tradeoff.png", *metrics[:2])
    if not all(kind.endswith("flows") for kind in kinds):
        windowed += ["mean_delay_us", "handling_rate" if "paper" in kinds else "mean_queue"]
        delays = [pooled_delays(each) for each in runs]
        yield from chart.draw_tables(folder / "delays.png", delays, ["cumulative_share"])
        yield from chart.draw_tables(folder / "delays_tail.png", delays, ["share_this_late"])
    windows = [mean_windows(each) for each in runs]
    yield from chart.draw_tables(folder / "windows.png", windows, windowed)


def _curves(trainings: Comparison, chart: Chart, folder: Path) -> list[Path]:
    curves = [mean_curve(each.runs) for each in trainings.experiments]
    settings = trainings.frame[:, : len(chart.means.settings)]
    rows = (settings[place].join(curve, how="cross") for place, curve in enumerate(curves))
    write_csv(pl.concat(rows), folder / "learning_curves.csv")
    if any(name.startswith("held_out_") for name in trainings.shown):
        names = sorted({run.settings[HEURISTIC] or "heuristic" for run in trainings.runs})
        label = " or ".join(trainings.wording.value("scheduler", name) for name in names)
        chart.legend.append(Series(label, GUIDE))
    return chart.draw_tables(folder / "learning_curves.png", curves, trainings.shown)


def _file(folder: Path, *parts: str) -> Path:
    """A key may hold a user's text, such as the name of a class."""
    return folder / ("_".join(re.sub(r"[^\w.]", "_", part)[:60] for part in parts) + ".png")
