"""A whole reproduction: the runs, then the tables, figures and page."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

import qnexp
from qnexp.comparison.experiments import mean_windows
from qnexp.comparison.page import (
    MISSING,
    PAGE,
    Section,
    Table,
    percent,
    suited,
    write_page,
)
from qnexp.figures.labels import GROWING, metric_label
from qnexp.figures.reproduction import draw_beside_published, draw_window_grid
from qnexp.figures.run import network_png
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
from qnexp.studies.reproduction.plan import DEFAULT, PAPER, Plan, execute, ppo_obstacle
from qnexp.studies.reproduction.verdicts import PUBLISHED, Measured, verdicts
from qnexp.studies.running import Study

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
_SHARES = (UTILIZATION, HANDLING)
"""Their differences are given as they are, and the others' in percent."""
_SOURCES = {PUBLISHED: "paper's tables", PAPER: "experiment=paper", DEFAULT: "defaults"}


def reproduce(plan: Plan, out: Path, jobs: int = -1, progress: bool = False) -> list[Table]:
    """Fill `out`, and return the tables that sum it up."""
    files = _VALUES, _VERDICTS, _LATEX, PAGE
    study = Study("reproduction", out, files, jobs=jobs, progress=progress)
    with study.open([]) as runner:
        for note in notes(plan):
            log.info("%s", note)
        measured = Measured(execute(plan, runner))
        with study.folder.replacing() as scratch:
            return _write(plan, measured, scratch)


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
        _networks(folder),
    ]
    defaults = list(_parts(measured, values, DEFAULT, folder))
    tables = [table for part in defaults for table in part.tables]
    figures = [file for part in defaults for file in part.figures]
    sections.append(Section("Without duplex", [], tables, figures, folded=True))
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
                    name: mean_windows(list(runs.values()))
                    for name in SCHEDULERS
                    if (runs := measured.runs(reading, case, name))
                }
                for case in _WINDOWED[part]
            }
            draw_window_grid(windows, (HANDLING, UTILIZATION), figures[0])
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


def _networks(folder: Path) -> Section:
    files = [folder / f"network_{topology}.png" for topology, _ in NETWORKS]
    for (topology, _), file in zip(NETWORKS, files, strict=True):
        file.write_bytes(network_png(qnexp.paper_network(topology)))
    return Section("Networks", ["Those of seed 0."], figures=files, folded=True)


def result_tables(values: pl.DataFrame, part: str, reading: str) -> list[Table]:
    cases, metrics = PARTS[part]
    cells = values.filter(reading=reading).rows_by_key(
        ["metric", "topology", "retries.max", "scheduler"],
        named=True,
        include_key=True,
        unique=True,
    )
    header = ["Scheduler"]
    for case in cases:
        header += [f"{case}: paper", "Ours", "Difference"]
    tables = []
    for metric in metrics:
        rows = [
            [name, *(text for case in cases for text in _three(cells[metric, *case, key]))]
            for key, name in SCHEDULERS.items()
        ]
        tables.append(Table(f"{metric_label(metric)}, {_SOURCES[reading]}", header, rows))
    return tables


def agreement_table(values: pl.DataFrame) -> Table:
    """How far `experiment=paper` is from the published values, in brief."""
    rows = []
    ran = values.filter(pl.col("runs") > 0, pl.col("metric") != TIME, reading=PAPER)
    for is_ppo, label in ((False, "All but PPO"), (True, "PPO")):
        chosen = ran.filter((pl.col("scheduler") == "ppo") == is_ppo)
        for (metric,), cells in chosen.group_by("metric", maintain_order=True):
            gaps = cells["difference" if metric in _SHARES else "relative_difference"].abs()
            worst, usual = cells.row(gaps.arg_max() or 0, named=True), gaps.to_numpy().mean()
            where = Case(worst["topology"], worst["retries.max"])
            names = label, metric_label(metric), f"{SCHEDULERS[worst['scheduler']]}, {where}"
            distance = f"{usual:.3f}" if metric in _SHARES else f"{usual:.1%}"
            rows.append([*names, _three(worst)[2], distance, str(len(cells))])
    header = ["Schedulers", "Metric", "Furthest value", "Its difference", "Mean distance", "Values"]
    return Table("Distance from the published values (experiment=paper)", header, rows, 3)


def conclusions_table(verdicts: pl.DataFrame) -> Table:
    rows: dict[str, list[str]] = {}
    for claim, _, verdict, agreeing, comparisons in verdicts.iter_rows():
        count = "" if verdict in ("holds", "not run") else f" ({agreeing}/{comparisons})"
        rows.setdefault(claim, [claim]).append(verdict + count)
    header = ["Conclusion", *_SOURCES.values()]
    return Table("The paper's conclusions", header, list(rows.values()), len(header))


def _three(cell: Mapping[str, Any]) -> list[str]:
    """The published value, ours, and the difference."""
    theirs, ours = f"{cell['published']:,g}", suited(cell["mean"], cell["ci95"])
    if cell["mean"] is None:
        return [theirs, "not run", MISSING]
    gap = percent(cell["relative_difference"], signed=True)
    gap = f"{cell['difference']:+.3f}".replace("-", "−") if cell["metric"] in _SHARES else gap
    return [theirs, f"{GROWING} {ours}" if cell["queue_growing"] else ours, gap]
