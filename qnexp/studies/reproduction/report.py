"""A whole reproduction: the runs, then the tables, figures and page."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl
from filelock import FileLock, Timeout

from qnexp.comparison.experiments import mean_windows
from qnexp.comparison.page import (
    MISSING,
    PAGE,
    ReportFolder,
    Section,
    Table,
    plus_minus,
    write_page,
)
from qnexp.errors import InputError
from qnexp.figures.labels import GROWING
from qnexp.figures.reproduction import draw_beside_published, draw_window_grid
from qnexp.figures.run import draw_network
from qnexp.formats.table import write_csv
from qnexp.studies.reproduction.paper import (
    CASES,
    CREDIT,
    DELAY,
    HANDLING,
    NETWORKS,
    RETRIES,
    SCHEDULERS,
    SIZES,
    SUCCESSES,
    TIME,
    TOPOLOGIES,
    UTILIZATION,
    WS30,
    Case,
)
from qnexp.studies.reproduction.plan import DEFAULT, PAPER, Plan, execute, network, ppo_obstacle
from qnexp.studies.reproduction.verdicts import PUBLISHED, Measured, verdicts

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
PARTS: dict[str, tuple[Sequence[Case], Sequence[str]]] = {
    "Network size": (SIZES, (DELAY, SUCCESSES)),
    "Retries": (RETRIES, (SUCCESSES, DELAY)),
    "Topology": (TOPOLOGIES, (DELAY, SUCCESSES, UTILIZATION, HANDLING)),
    "Scheduling time": ([WS30], [TIME]),
}
"""The cases and metrics of the paper's tables."""
_SOURCES = {PUBLISHED: "paper's tables", PAPER: "experiment=paper", DEFAULT: "defaults"}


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
    agreement, concluded = agreement_table(values), conclusions_table(conclusions)
    legend = f"Ours are means ± 95% intervals. {GROWING} marks a queue that kept growing in a run."
    overview = _overview(plan, values, folder)
    sections = [
        Section("Summary", [_READINGS_EXPLAINED, legend], [agreement], [overview]),
        Section("Conclusions", [_VERDICTS_EXPLAINED], [concluded]),
        *_parts(measured, values, PAPER, folder),
        Section("Networks", ["Those of seed 0."], [networks_table()], _networks(folder)),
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
    for part in PARTS:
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
        yield Section(part, caveats, result_tables(values, part, reading), figures)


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


class _Style(NamedTuple):
    name: str
    published_decimals: int
    decimals: int
    relative: bool
    """Whether differences are percentages."""


_STYLES = {
    SUCCESSES: _Style("Successes", 0, 0, relative=True),
    DELAY: _Style("Mean delay (µs)", 2, 1, relative=True),
    UTILIZATION: _Style("Capacity utilization", 2, 3, relative=False),
    HANDLING: _Style("Handling rate", 2, 3, relative=False),
    TIME: _Style("Scheduling time (ms per slot)", 2, 3, relative=True),
}


def result_tables(values: pl.DataFrame, part: str, reading: str) -> list[Table]:
    cases, metrics = PARTS[part]
    cells = values.filter(reading=reading).rows_by_key(
        ["metric", "topology", "retries.max", "scheduler"], named=True, unique=True
    )
    header = ["Scheduler"]
    for case in cases:
        header += [f"{case}: paper", "Ours", "Difference"]
    tables = []
    for metric in metrics:
        style = _STYLES[metric]
        rows = [
            [name, *(text for case in cases for text in _three(cells[metric, *case, key], style))]
            for key, name in SCHEDULERS.items()
        ]
        tables.append(Table(f"{style.name}, {_SOURCES[reading]}", header, rows))
    return tables


def agreement_table(values: pl.DataFrame) -> Table:
    """How far `experiment=paper` is from the published values, in brief."""
    rows = []
    ran = values.filter(pl.col("runs") > 0, pl.col("metric") != TIME, reading=PAPER)
    for is_ppo, label in ((False, "All but PPO"), (True, "PPO")):
        chosen = ran.filter((pl.col("scheduler") == "ppo") == is_ppo)
        for (metric,), cells in chosen.group_by("metric", maintain_order=True):
            style = _STYLES[metric]
            gaps = cells["relative_difference" if style.relative else "difference"]
            worst = cells.row(int(gaps.abs().to_numpy().argmax()), named=True)
            where = Case(worst["topology"], worst["retries.max"])
            usual = float(gaps.abs().to_numpy().mean())
            rows.append(
                [
                    *(label, style.name, f"{SCHEDULERS[worst['scheduler']]}, {where}"),
                    _three(worst, style)[2],
                    f"{usual:.1%}" if style.relative else f"{usual:.3f}",
                    str(len(cells)),
                ]
            )
    header = ["Schedulers", "Metric", "Furthest value", "Its difference", "Mean distance", "Values"]
    return Table("Distance from the published values (experiment=paper)", header, rows, 3)


def conclusions_table(verdicts: pl.DataFrame) -> Table:
    rows: dict[str, list[str]] = {}
    for claim, _, verdict, agreeing, comparisons in verdicts.iter_rows():
        count = "" if verdict in ("holds", "not run") else f" ({agreeing}/{comparisons})"
        rows.setdefault(claim, [claim]).append(verdict + count)
    header = ["Conclusion", *_SOURCES.values()]
    return Table("The paper's conclusions", header, list(rows.values()), len(header))


def networks_table() -> Table:
    rows = []
    for topology, _ in NETWORKS:
        drawn = network(topology, 0, duplex=True)
        numbers = len(drawn.nodes), len(drawn.links), *drawn.load
        rows.append([topology, *(f"{number:g}" for number in numbers)])
    return Table("Networks", ["Topology", "Nodes", "Links", "Poisson rate", "Most arrivals"], rows)


def _three(cell: Mapping[str, Any], style: _Style) -> list[str]:
    """The published value, ours, and the difference."""
    theirs = plus_minus(cell["published"], None, style.published_decimals)
    if cell["mean"] is None:
        return [theirs, "not run", MISSING]
    ours = plus_minus(cell["mean"], cell["ci95"], style.decimals)
    if style.relative:
        gap = plus_minus(100 * cell["relative_difference"], None, 1, signed=True) + "%"
    else:
        gap = plus_minus(cell["difference"], None, style.decimals, signed=True)
    return [theirs, f"{GROWING} {ours}" if cell["queue_growing"] else ours, gap]
