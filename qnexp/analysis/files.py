"""What a comparison leaves on disk and in W&B."""

from pathlib import Path

from qnexp.analysis import figures
from qnexp.analysis.comparison import Comparison
from qnexp.analysis.metrics import METRICS, PAPER_METRICS
from qnexp.analysis.report.folder import ReportFolder
from qnexp.analysis.report.page import PAGE, Section, write_page
from qnexp.analysis.tables import result_tables, settings_table
from qnexp.files.spreadsheet import write_csv
from qnexp.tracking.tracker import Wandb, tracked

_CSV, _LATEX = "comparison.csv", "comparison.tex"
_METHOD = (
    "Runs are pooled only if they differ in nothing but seed, topology.seed and ppo.seed. An "
    "interval covers the seeds that were varied, and allows for runs that share one. A difference "
    "is taken between runs on the same network with the same requests."
)


def comparison_folder(out: Path) -> ReportFolder:
    """Refuses a directory whose files are in the way, before any work."""
    folder = ReportFolder(out, "comparison")
    folder.check_free([_CSV, _LATEX, PAGE])
    return folder


def publish(comparison: Comparison, folder: ReportFolder, wandb: Wandb) -> str | None:
    """Write the files, then log the table. Returns the address of the W&B run, if online."""
    frame = comparison.frame()
    with folder.replacing() as scratch:
        write_csv(frame, scratch / _CSV)
        latex = "\n".join(table.latex() for table in result_tables(comparison))
        (scratch / _LATEX).write_text(latex, encoding="utf-8")
        _write_report(comparison, scratch)
    config = {"varying": comparison.keys, "runs": frame["runs"].sum()}
    name = folder.path.resolve().name
    with tracked(wandb, folder.path, name=name, job_type="comparison", config=config) as tracker:
        tracker.log_table("comparison", frame)
    return tracker.url


def _write_report(comparison: Comparison, folder: Path) -> None:
    layout = figures.Layout.of(comparison.experiments)
    tradeoff, delays, windows = (folder / f"{n}.png" for n in ("tradeoff", "delays", "windows"))
    figures.draw_tradeoff(layout, tradeoff)
    figures.draw_delays(layout, delays)
    figures.draw_windows(layout, windows)
    sweeps = figures.draw_sweeps(comparison, folder)
    others = [name for name in METRICS if name not in PAPER_METRICS]
    further = [
        table
        for metrics in (others[: len(others) // 2], others[len(others) // 2 :])
        for table in result_tables(comparison, metrics)
    ]
    sections = [
        Section("Results", [_METHOD], result_tables(comparison)),
        Section("Successes against delay", figures=[tradeoff]),
        *([Section("Swept numbers", figures=sweeps)] if sweeps else []),
        Section("Delay distribution", figures=[delays]),
        Section("Over the run", figures=[windows]),
        Section("Other metrics", tables=further),
        Section("Settings", tables=[settings_table(comparison)], folded=True),
    ]
    notes = list(comparison.warnings())
    if layout.left_out:
        notes.append(
            f"Figures with a panel for each scenario show the first {figures.MOST_PANELS}. "
            f"To see the other {layout.left_out}, compare fewer directories."
        )
    if comparison.skipped:
        notes.append(f"Directories skipped: {len(comparison.skipped):,}. They are listed last.")
        sections.append(Section("Skipped", comparison.skipped))
    runs = sum(len(experiment.runs) for experiment in comparison.experiments)
    write_page(folder, f"Comparison of {runs:,} run{'s' * (runs > 1)}", notes, sections)
