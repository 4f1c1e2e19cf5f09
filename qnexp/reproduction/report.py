"""A whole reproduction: the runs, then the tables, figures and page."""

import logging
from collections.abc import Iterator
from pathlib import Path

import polars as pl
from filelock import FileLock, Timeout

from qnexp.analysis.comparison import GROWING
from qnexp.analysis.experiments import mean_windows
from qnexp.analysis.report.folder import ReportFolder
from qnexp.analysis.report.page import PAGE, Section, write_page
from qnexp.analysis.report.table import Table
from qnexp.errors import InputError
from qnexp.figures.reproduction import draw_beside_published, draw_window_grid
from qnexp.figures.run import draw_network
from qnexp.files.spreadsheet import write_csv
from qnexp.reproduction import tables
from qnexp.reproduction.claims import DELAY, HANDLING, SUCCESSES, UTILIZATION
from qnexp.reproduction.execute import execute
from qnexp.reproduction.measured import Measured
from qnexp.reproduction.paper import CASES, CREDIT, NETWORKS, RETRIES, SCHEDULERS, SIZES
from qnexp.reproduction.plan import DEFAULT, PAPER, Plan, network, ppo_obstacle
from qnexp.reproduction.verdicts import verdicts

log = logging.getLogger(__name__)

_VALUES, _VERDICTS, _LATEX = "reproduction.csv", "conclusions.csv", "reproduction.tex"
_WINDOWED = {"Network size": SIZES, "Retries": RETRIES}
_READINGS_EXPLAINED = (
    "Under experiment=paper a path occupies one direction of a link (topology.duplex), and MILP's "
    "second path must cost about as little as its first. The defaults follow the paper's text "
    "instead: a path occupies the whole link."
)
_TIMES_EXPLAINED = (
    "These times are of other code on other hardware than the paper's, taken while other runs "
    "were going on. Only their order can be compared."
)
_VERDICTS_EXPLAINED = (
    "Each conclusion is a set of comparisons, paired by seed. It holds if every 95% interval lies "
    "on the paper's side, fails if one lies on the other side, and is otherwise unclear. In "
    "brackets: how many of the means are on the paper's side."
)


def reproduce(plan: Plan, out: Path, workers: int = -1) -> list[Table]:
    """Fill `out`, and return the tables that sum it up."""
    folder = ReportFolder(out, "reproduction")
    folder.check_free([_VALUES, _VERDICTS, _LATEX, PAGE])
    for note in notes(plan):
        log.info("%s", note)
    try:
        with FileLock(out / "runs" / ".lock", blocking=False):
            measured = Measured(execute(plan, out, workers))
            with folder.replacing() as scratch:
                return _write(plan, measured, scratch)
    except Timeout:
        raise InputError(f"another reproduction is writing to {out}") from None


def notes(plan: Plan) -> Iterator[str]:
    """What this plan does, and what it cuts."""
    yield f"Each seed draws a network and {plan.slots:,} slots of requests. {_seeds(plan.seeds)}"
    if not (ppo_seeds := plan.seed_count("ppo")):
        yield f"Only the other six schedulers run. {ppo_obstacle() or 'PPO was given no seeds'}."
        return
    yield (
        "PPO trains as ppo=quick, far more briefly than in the paper, and one policy serves all "
        f"the retry settings. {_seeds(ppo_seeds)} With fewer seeds, its means cover other "
        "requests than the rest, so the conclusions compare it with them on its seeds alone."
    )
    if plan.ppo_epochs:
        yield f"Training is cut to {plan.ppo_epochs} epochs, so do not judge PPO by this report."


def _seeds(count: int) -> str:
    return f"{count} seeds are run." if count > 1 else "One seed is run, so there are no intervals."


def _write(plan: Plan, measured: Measured, folder: Path) -> list[Table]:
    values, conclusions = measured.beside_published(), verdicts(measured)
    write_csv(values, folder / _VALUES)
    write_csv(conclusions, folder / _VERDICTS)
    agreement, concluded = tables.agreement_table(values), tables.conclusions_table(conclusions)
    legend = f"Ours are means ± 95% intervals. {GROWING} marks a queue that kept growing in a run."
    overview = _overview(plan, values, folder)
    sections = [
        Section("Summary", [_READINGS_EXPLAINED, legend], [agreement], [overview]),
        Section("Conclusions", [_VERDICTS_EXPLAINED], [concluded]),
        *_parts(measured, values, PAPER, folder),
        Section("Networks", ["Those of seed 0."], [tables.networks_table()], _networks(folder)),
    ]
    defaults = list(_parts(measured, values, DEFAULT, folder))
    sections.append(
        Section(
            "Without duplex",
            tables=[table for part in defaults for table in part.tables],
            figures=[file for part in defaults for file in part.figures],
            folded=True,
        )
    )
    latex = (table.latex() for section in sections for table in section.tables)
    (folder / _LATEX).write_text("\n".join([f"% {CREDIT}\n", *latex]), encoding="utf-8")
    write_page(folder, "The paper, reproduced", [*notes(plan), CREDIT], sections)
    return [agreement, concluded]


def _parts(
    measured: Measured, values: pl.DataFrame, reading: str, folder: Path
) -> Iterator[Section]:
    """The paper's results section: its tables, and its figures of 50-slot windows."""
    for part in tables.PARTS:
        figures = []
        if part in _WINDOWED:
            figures.append(folder / f"{part.lower().replace(' ', '_')}_{reading}.png")
            windows = {
                str(case): {
                    series: mean_windows(list(runs.values()))
                    for series, name in enumerate(SCHEDULERS)
                    if (runs := measured.runs(reading, case, name))
                }
                for case in _WINDOWED[part]
            }
            legend = dict(enumerate(SCHEDULERS.values()))
            draw_window_grid(windows, (HANDLING, UTILIZATION), legend, figures[0])
        caveats = [_TIMES_EXPLAINED] if part == "Scheduling time" else []
        yield Section(part, caveats, tables.result_tables(values, part, reading), figures)


def _overview(plan: Plan, values: pl.DataFrame, folder: Path) -> Path:
    ours, file = values.filter(reading=PAPER), folder / "reproduction.png"
    by_case = {
        str(case): ours.filter(pl.col("retries.max") == case.retries, topology=case.topology)
        for case in CASES
    }
    names = dict(SCHEDULERS)
    if 0 < (ppo_seeds := plan.seed_count("ppo")) < plan.seeds:
        names["ppo"] += f" ({ppo_seeds} of {plan.seeds} seeds)"
    draw_beside_published(by_case, (SUCCESSES, DELAY), names, file)
    return file


def _networks(folder: Path) -> list[Path]:
    files = {topology: folder / f"network_{topology}.png" for topology, _ in NETWORKS}
    for topology, file in files.items():
        draw_network(network(topology, 0, duplex=True), file)
    return list(files.values())
