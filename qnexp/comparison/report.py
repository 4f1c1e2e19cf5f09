"""A comparison's report: its tables, figures and page, on disk and in W&B."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from qnexp.comparison.comparison import Comparison
from qnexp.comparison.experiments import mean_curve, mean_windows
from qnexp.comparison.page import ARTICLE_INCHES, PAGE, ReportFolder, Section, write_page
from qnexp.comparison.runs import HEURISTIC, TRAINING_METRICS
from qnexp.comparison.tables import ResultTables
from qnexp.figures.comparisons import Chart, Heatmap, Sweep
from qnexp.figures.formats import Format, inches
from qnexp.figures.means import Means, part_metrics
from qnexp.formats.table import write_csv
from qnexp.messages import some
from qnexp.tracking.tracker import Tracker, Wandb
from qnexp.tracking.upload import group_of

_MOST_METRICS, _METRICS_PER_TABLE = 12, 6
_METHOD = (
    "Runs are pooled only if they differ in nothing but seed, topology.seed and ppo.seed. A "
    "difference is taken between runs on the same network with the same requests. It is a tie "
    "unless it is significant at 5% after Holm's correction over all differences of its metric."
)


def comparison_folder(out: Path) -> ReportFolder:
    """Refuses a directory whose files are in the way, before any work."""
    folder = ReportFolder(out, "comparison")
    folder.check_free(["comparison.csv", "comparison.tex", "means.tex", PAGE])
    return folder


def publish(comparison: Comparison, form: Format, folder: ReportFolder, wandb: Wandb) -> str | None:
    """Write the files, then log the table and the figures. Returns the W&B address, if online."""
    runs, metrics, tables = comparison.runs, comparison.metrics, ResultTables(comparison)
    means = Means(comparison.frame, comparison.wording)
    for key in filter(None, [form.x, form.y]):
        means.values(key)  # Refuses a key that does not vary.
    in_print = [tables.means(metrics.shown), *tables.differences(), *tables.parts(metrics.series)]
    latex = [table.latex(inches(form.width or ARTICLE_INCHES)) for table in in_print]
    with folder.replacing() as scratch:
        write_csv(comparison.frame, scratch / "comparison.csv")
        (scratch / "comparison.tex").write_text("\n".join(latex), encoding="utf-8")
        (scratch / "means.tex").write_text(latex[0], encoding="utf-8")
        first, *further = _sections(comparison, tables, means, form, scratch)
        sections = [first, *(replace(s, folded=True) for s in further if s.tables or s.figures)]
        title = f"Comparison of {some(len(runs), 'training' if comparison.of_trainings else 'run')}"
        write_page(scratch, title, comparison.notes, sections)
    config, name = {"varying": comparison.keys, "runs": len(runs)}, folder.path.resolve().name
    group = group_of([run.provenance.directory for run in runs])
    with Tracker(
        wandb, folder.path, name=name, job_type="comparison", config=config, group=group
    ) as run:
        run.log_table("comparison", comparison.frame)
        run.log_images([folder.path / file.name for each in sections for file in each.figures])
    return run.url


def _sections(
    comparison: Comparison, tables: ResultTables, means: Means, form: Format, folder: Path
) -> Iterator[Section]:
    """The verdict with one table and one figure, and then all the rest."""
    figures = list(_against_settings(comparison, means, form, folder))
    curves = _curves(comparison.trainings, form, folder) if comparison.trainings else []
    if comparison.of_trainings:
        figures, curves = curves + figures, []
    else:
        figures += _by_scenario(comparison, Chart(means, replace(form, height=None)), folder)
    yield Section("Result", tables.verdict(), [tables.overview()], figures[:1])
    rates, flows = part_metrics(tables.defined, "flows")[:2], []
    if rates and comparison.metrics.series != "flows":
        by_flow = Sweep(means.by_part("flows", rates), form, form.x or means.usual_x(), rates)
        flows = by_flow.draw_sweep(folder / "flows.png")
    yield Section("Flows", [], tables.parts("flows"), flows)
    yield Section("Classes", [], tables.parts("classes"))
    yield Section("Differences", [_METHOD], tables.differences())
    yield Section("Learning curves", figures=curves)
    yield Section("More figures", figures=figures[1:])
    causes = [name for name in tables.defined if name.startswith("cause.")]
    others = [name for name in tables.defined if not name.startswith(("cause.", "flow.", "class."))]
    for title, names in (("Causes of failure", causes), ("Other metrics", others)):
        if names := [name for name in names if name not in comparison.metrics.shown]:
            batches = np.array_split(names, -(-len(names) // _METRICS_PER_TABLE))
            yield Section(title, tables=[tables.means(batch.tolist()) for batch in batches])
    yield Section("Settings", tables=[tables.settings()])


def _against_settings(
    comparison: Comparison, means: Means, form: Format, folder: Path
) -> Iterator[Path]:
    """The shown metrics against each swept number, and over the first two as a heatmap."""
    shown, _, series, of_series = comparison.metrics
    swept, metrics = means.swept_on_their_own(), [*map(comparison.column, shown[:_MOST_METRICS])]
    drawn, names = (means.by_part(series, of_series), of_series) if series else (means, metrics)
    if not form.x and not swept:
        yield from Sweep(drawn, form, means.usual_x(), names).draw_sweep(folder / "means.png")
    for key in [form.x] if form.x else dict.fromkeys([*swept, *means.swept_numbers]):
        yield from Sweep(drawn, form, key, names).draw_sweep(_free(folder, f"sweep_{key}"))
    if len(keys := [key for key in (form.x, form.y) if key] or swept[:2]) == 2:
        file = _free(folder, f"heatmap_{keys[0]}_{keys[1]}")
        yield from Heatmap(means, form, *keys).draw(file, metrics)


def _by_scenario(comparison: Comparison, chart: Chart, folder: Path) -> Iterator[Path]:
    """The trade-off, the delays and the windows. Flows never wait, so their delays are left out."""
    runs = [each.runs for each in comparison.experiments]
    if len(two := comparison.metrics.shown[:2]) == 2:
        yield from chart.draw_tradeoff(folder / "tradeoff.png", *map(comparison.column, two))
    windowed = ["successes_per_slot", "capacity_utilization"]
    if not all(kind.endswith("flows") for kind in comparison.kinds):
        last = "handling_rate" if "paper" in comparison.kinds else "mean_queue"
        windowed += ["mean_delay_us", last]
        delays = [pl.concat(run.delays for run in some) for some in runs]
        yield from chart.draw_delays(folder / "delays.png", delays, tail=False)
        yield from chart.draw_delays(folder / "delays_tail.png", delays, tail=True)
    yield from chart.draw_windows(folder / "windows.png", [*map(mean_windows, runs)], windowed)


def _curves(trainings: Comparison, form: Format, folder: Path) -> list[Path]:
    frame, wording = trainings.frame, trainings.wording
    curves = [mean_curve(each.runs) for each in trainings.experiments]
    settings = frame.select(frame.columns[: frame.columns.index("runs")])
    rows = (settings[place].join(curve, how="cross") for place, curve in enumerate(curves))
    write_csv(pl.concat(rows), folder / "learning_curves.csv")
    metrics = [name for name in trainings.metrics.shown if name in TRAINING_METRICS]
    heuristics = {each.settings[HEURISTIC] for each in trainings.experiments} - {None}
    names = " or ".join(sorted(wording.value("scheduler", name) for name in heuristics))
    chart = Chart(Means(frame, wording), form)
    return chart.draw_curves(folder / "learning_curves.png", curves, metrics, names)


def _free(folder: Path, name: str) -> Path:
    """Two keys in another alphabet can come to one name."""
    name = re.sub(r"[^A-Za-z0-9_.]", "_", name)[:100]
    while (file := folder / f"{name}.png").exists():
        name += "_"
    return file
