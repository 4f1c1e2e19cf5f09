"""What a comparison leaves on disk and in W&B."""

import math
from collections import defaultdict
from pathlib import Path

from qnexp.analysis import figures
from qnexp.analysis.comparison import Comparison
from qnexp.analysis.frame import as_frame
from qnexp.analysis.metrics import PAPER_METRICS
from qnexp.analysis.report.folder import ReportFolder
from qnexp.analysis.report.latex import ARTICLE_POINTS
from qnexp.analysis.report.page import PAGE, Section, write_page
from qnexp.analysis.tables import ResultTables, for_a_paper, settings_table
from qnexp.figures.arrangement import MOST_PANELS
from qnexp.figures.formats import inches
from qnexp.figures.means import Means
from qnexp.files.spreadsheet import write_csv
from qnexp.tracking.tracker import Wandb, tracked

_CSV, _LATEX, _MEANS_LATEX = "comparison.csv", "comparison.tex", "means.tex"
_POINTS_PER_INCH = 72
_METRICS_PER_TABLE = 6
_METHOD = (
    "Runs are pooled only if they differ in nothing but seed, topology.seed and ppo.seed. An "
    "interval covers the seeds that were varied, and allows for runs that share one. A difference "
    "is taken between runs on the same network with the same requests."
)


def comparison_folder(out: Path) -> ReportFolder:
    """Refuses a directory whose files are in the way, before any work."""
    folder = ReportFolder(out, "comparison")
    folder.check_free([_CSV, _LATEX, _MEANS_LATEX, PAGE])
    return folder


def publish(comparison: Comparison, folder: ReportFolder, wandb: Wandb) -> str | None:
    """Write the files, then log the table. Returns the address of the W&B run, if online."""
    frame, options = as_frame(comparison), comparison.options
    means = Means(as_frame(comparison, also=PAPER_METRICS), options.wording)
    tables = ResultTables(comparison, means)
    points = _POINTS_PER_INCH * inches(options.form.width) if options.form.width else ARTICLE_POINTS
    latex = [for_a_paper(table).latex(points) for table in tables.of(comparison.shown_metrics)]
    with folder.replacing() as scratch:
        write_csv(frame, scratch / _CSV)
        (scratch / _LATEX).write_text("\n".join(latex), encoding="utf-8")
        (scratch / _MEANS_LATEX).write_text(latex[0], encoding="utf-8")
        _write_report(comparison, means, tables, scratch)
    config = {"varying": comparison.keys, "runs": frame["runs"].sum()}
    name = folder.path.resolve().name
    with tracked(wandb, folder.path, name=name, job_type="comparison", config=config) as tracker:
        tracker.log_table("comparison", frame)
    return tracker.url


def _write_report(comparison: Comparison, means: Means, tables: ResultTables, folder: Path) -> None:
    against_settings = figures.draw_against_settings(comparison, means, folder)
    tradeoff, delays, windows = figures.draw_by_scenario(comparison, means, folder)
    others = [name for name in comparison.metrics if name not in comparison.shown_metrics]
    causes = [name for name in others if name.startswith("cause.")]
    classes = [name for name in others if name.startswith("class.")]
    others = [name for name in others if name not in {*causes, *classes}]
    sections = [
        Section("Results", [_METHOD], tables.of(comparison.shown_metrics), against_settings),
        Section("Successes against delay", figures=[tradeoff]),
        Section("Delay distribution", figures=[delays]),
        Section("Over the run", figures=[windows]),
        Section("Causes of failure", tables=[tables.means(some) for some in _batches(causes)]),
        Section("Classes", tables=[tables.means(some) for some in _by_class(classes)]),
        Section("Other metrics", tables=[t for some in _batches(others) for t in tables.of(some)]),
        Section("Settings", tables=[settings_table(comparison)], folded=True),
    ]
    sections = [section for section in sections if section.tables or section.figures]
    notes = list(comparison.warnings())
    if (scenarios := len({each.scenario for each in comparison.experiments})) > MOST_PANELS:
        notes.append(
            f"Figures with a panel for each scenario show at most {MOST_PANELS} of the "
            f"{scenarios:,}. To see others, compare fewer directories."
        )
    if len(comparison.shown_metrics) > figures.MOST_METRICS:
        notes.append(f"Figures show the first {figures.MOST_METRICS} of the chosen metrics.")
    if comparison.skipped:
        notes.append(f"Directories skipped: {len(comparison.skipped):,}. They are listed last.")
        sections.append(Section("Skipped", comparison.skipped))
    runs = sum(len(experiment.runs) for experiment in comparison.experiments)
    write_page(folder, f"Comparison of {runs:,} run{'s' * (runs > 1)}", notes, sections)


def _batches(metrics: list[str]) -> list[list[str]]:
    count = math.ceil(len(metrics) / _METRICS_PER_TABLE)
    return [
        metrics[n * len(metrics) // count : (n + 1) * len(metrics) // count] for n in range(count)
    ]


def _by_class(metrics: list[str]) -> list[list[str]]:
    classes = defaultdict(list)
    for name in metrics:
        classes[name.rpartition(".")[0]].append(name)
    return list(classes.values())
