"""A whole reproduction: the runs, then the tables, figures and page."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import polars as pl

from qnexp.comparison.experiments import mean_windows
from qnexp.comparison.page import PAGE, Section, Table, for_terminal, write_page
from qnexp.errors import InputError
from qnexp.figures.labels import GROWING, metric_label
from qnexp.figures.spelling import percent, suited
from qnexp.figures.studies import draw_beside_published, draw_window_grid
from qnexp.formats.table import write_csv
from qnexp.learning.settings import require_extra
from qnexp.messages import note, some
from qnexp.studies.reproduction import measuring, paper
from qnexp.studies.reproduction.measuring import READINGS, Plan, Runs
from qnexp.studies.study import opened

_FILES = ("reproduction.csv", "conclusions.csv", "reproduction.tex", "reproduction.png", PAGE)
_SHARES = (paper.UTILIZATION, paper.HANDLING)
"""Their differences are given as they are, and the others' in percent."""
_READINGS_EXPLAINED = (
    "Under experiment=paper a path occupies one direction of a link (topology.duplex), and MILP's "
    "second path must cost about as little as its first. The defaults follow the paper's text "
    "instead: a path occupies the whole link. Ours are means ± 95% intervals, and "
    f"{GROWING} marks a queue that kept growing in a run."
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


def reproduce(plan: Plan, out: Path | str, **options: Any) -> None:
    """Fills `out`. The `options` are those of every study."""
    plan, notes = feasible(plan)
    with opened("reproduction", _FILES, [], out=out, **options) as study:
        note(" ".join(notes))
        runs = measuring.measure(plan, study)
        values, conclusions = measuring.beside_published(runs), measuring.verdicts(runs)
        agreement, concluded = _agreement(values), _conclusions(conclusions)
        with study.answering(for_terminal(agreement, concluded)) as folder:
            write_csv(values, folder / _FILES[0])
            write_csv(conclusions, folder / _FILES[1])
            draw_beside_published(values.filter(reading="paper"), folder / _FILES[3])
            sections = [
                Section("Summary", [_READINGS_EXPLAINED], [agreement], [folder / _FILES[3]]),
                Section("Conclusions", [_VERDICTS_EXPLAINED], [concluded]),
                *(part for name in READINGS for part in _parts(runs, values, name, folder)),
            ]
            latex = (table.latex() for section in sections for table in section.tables)
            (folder / _FILES[2]).write_text("\n".join([f"% {paper.CREDIT}\n", *latex]), "utf-8")
            write_page(folder, "The paper, reproduced", [*notes, paper.CREDIT], sections)


def feasible(plan: Plan) -> tuple[Plan, list[str]]:
    """As much of the plan as can run here, and what a reader must know of it."""
    notes = [f"Each of {some(plan.seeds, 'seed')} draws a network and {plan.slots:,} slots."]
    try:
        require_extra()
    except InputError as error:
        plan, notes = plan.model_copy(update={"ppo_seeds": 0}), [*notes, f"{error}."]
    if not plan.ppo_seeds:
        return plan, [*notes, "Only the other six schedulers run, without PPO."]
    notes.append(
        "PPO trains as ppo=quick, far more briefly than in the paper, and one policy serves all "
        f"the retry settings. It runs on {some(min(plan.ppo_seeds, plan.seeds), 'seed')}, and the "
        "conclusions compare it with the other schedulers on those alone."
    )
    if plan.ppo_epochs:
        notes.append(f"Training is cut to {plan.ppo_epochs} epochs, so do not judge PPO by this.")
    return plan, notes


def _parts(runs: Runs, values: pl.DataFrame, reading: str, folder: Path) -> Iterator[Section]:
    """The paper's results section: its tables, and its figures of 50-slot windows."""
    keys = ["metric", "topology", "retries.max", "scheduler"]
    cells = {tuple(map(row.get, keys)): row for row in values.filter(reading=reading).to_dicts()}
    for part, (cases, metrics) in paper.PARTS.items():
        header = [text for case in cases for text in (f"{case}: paper", "Ours", "Difference")]
        tables, figures = [], []
        for metric in metrics:
            rows = [
                [name, *(text for case in cases for text in _three(cells[metric, *case, key]))]
                for key, name in paper.SCHEDULERS.items()
            ]
            title = f"{metric_label(metric)}, {READINGS[reading]}"
            tables.append(Table(title, ["Scheduler", *header], rows))
        if cases in (paper.SIZES, paper.RETRIES):
            names = [name for name in paper.SCHEDULERS if runs[reading, cases[0], name]]
            windows = {str(c): {n: mean_windows(runs[reading, c, n]) for n in names} for c in cases}
            file = folder / f"{part.lower().replace(' ', '_')}_{reading}.png"
            figures = draw_window_grid(windows, _SHARES[::-1], file)
        caveats = [_TIMES_EXPLAINED] if paper.TIME in metrics else []
        yield Section(f"{part}, {READINGS[reading]}", caveats, tables, figures, reading != "paper")


def _agreement(values: pl.DataFrame) -> Table:
    """How far `experiment=paper` is from the published values, in brief."""
    ran, rows = values.filter(pl.col("runs") > 0, pl.col("metric") != paper.TIME), []
    groups = ran.filter(reading="paper").group_by("metric", pl.col("scheduler") == "ppo")
    for (metric, is_ppo), cells in sorted(groups, key=lambda group: group[0][::-1]):
        gaps = cells["difference" if metric in _SHARES else "relative_difference"].abs()
        worst, usual = cells.row(gaps.arg_max() or 0, named=True), gaps.to_numpy().mean()
        where = paper.Case(worst["topology"], worst["retries.max"])
        names = metric_label(metric), f"{paper.SCHEDULERS[worst['scheduler']]}, {where}"
        distance = f"{usual:.3f}" if metric in _SHARES else f"{usual:.1%}"
        rows.append(["PPO" if is_ppo else "All but PPO", *names, _three(worst)[2], distance])
    header = ["Schedulers", "Metric", "Furthest value", "Its difference", "Mean distance"]
    return Table("Distance from the published values (experiment=paper)", header, rows, 3)


def _conclusions(conclusions: pl.DataFrame) -> Table:
    rows: dict[str, list[str]] = {}
    for claim, _, verdict, agreeing, comparisons in conclusions.iter_rows():
        count = "" if verdict in ("holds", "not run") else f" ({agreeing}/{comparisons})"
        rows.setdefault(claim, [claim]).append(verdict + count)
    header = ["Conclusion", "paper's tables", *READINGS.values()]
    return Table("The paper's conclusions", header, list(rows.values()), len(header))


def _three(cell: Mapping[str, Any]) -> list[str]:
    """The published value, ours, and the difference."""
    ours = "not run" if cell["mean"] is None else suited(cell["mean"], cell["ci95"])
    gap = percent(cell["relative_difference"], signed=True)
    if cell["metric"] in _SHARES and cell["runs"]:
        gap = f"{cell['difference']:+.3f}".replace("-", "−")
    return [f"{cell['published']:,g}", f"{GROWING} {ours}" if cell["queue_growing"] else ours, gap]
