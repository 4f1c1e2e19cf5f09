"""An evaluation in words and in files, all of which come from its rows."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from statistics import fmean
from typing import Any

import polars as pl

from qnexp.comparison.page import PAGE, Section, Table, for_terminal, write_page
from qnexp.figures.labels import joined, metric_label
from qnexp.figures.spelling import percent, suited
from qnexp.formats.table import write_csv
from qnexp.messages import printable, some
from qnexp.studies.study import Study
from qnexp.studies.suite import VERSION

FILES = (PAGE, "evaluation.csv", "evaluation.png", "evaluation.pdf")
TIME = "scheduling_ms_per_slot"
COLUMNS: dict[str, Any] = {
    **{"scenario": str, "scheduler": str, "metric": str, "mean": float, "ci95": float, "role": str},
    **{"verdict": str, "best_baseline": str, "gain": float, "gain_ci95": float},
    **{"ceiling_share": float, TIME: float, "runs": int, "overrides": str, "reason": str},
    **{"rank": int, "share_of_best": float, "beats": str},
}
WAYS: dict[str | None, str] = {"better": "wins", "tie": "ties", "worse": "loses"}
_TROUBLES = {"fails": "fails", "refused": "is refused", "undecided": "cannot be judged"}
_METHOD = (
    "All schedulers of a scenario met the same requests on the same network. One beats another if "
    "their paired difference is significant at 5%, after Holm's correction over the scenario's "
    "baselines. A reference chooses paths after the links' attempts, which the evaluated scheduler "
    "does not. The ceiling may lie out of reach."
)

Row = dict[str, Any]
"""Of evaluation.csv. It also has the `ceiling` and the `ceiling_notes`, and the scheduler's full
`label`, its `warnings`, its `error`, and its `outcomes` against each baseline."""


def report(
    study: Study, scenarios: list[list[Row]], quick: bool, changes: list[str]
) -> pl.DataFrame:
    """Writes the files, and returns evaluation.csv. `changes` are the user's, to the scenarios."""
    from qnexp.figures.studies import draw_scores

    rows, judged = list(chain(*scenarios)), defaultdict(list)
    for row in (row for row in rows if row["role"] == "evaluated"):
        judged[row["label"]].append(row)
    sentences = [line for label, own in judged.items() for line in _sentences(label, own)]
    conditions = (
        f"This is version {VERSION} of the suite, in {'quick' if quick else 'full'} mode, with "
        f"{some(len(study.cases[0].seeds), 'run')} of each scheduler in each scenario."
    )
    if changed := printable(" ".join(changes)):
        conditions += f" Its scenarios were changed by {changed}, for the baselines too."
    frame, overview = pl.DataFrame(rows, COLUMNS), _overview(judged)
    with study.answering(for_terminal(*sentences, overview, conditions)) as folder:
        write_csv(frame, folder / FILES[1])
        panels = [own for own in scenarios if own[0]["mean"] is not None]
        figures = [draw_scores(panels, folder / FILES[2])] if panels else []
        sections = [
            Section("Result", [*sentences, conditions], [overview], figures),
            Section("Each scenario", [_METHOD], list(map(_table, panels)), folded=True),
            *_remarks(rows),
        ]
        write_page(folder, f"Evaluation of {joined(list(judged))}", [], sections)
    return frame


def _sentences(label: str, rows: Sequence[Row]) -> Iterator[str]:
    """How a scheduler did on the whole, and where it could not be judged."""
    shares = {r["scenario"]: r["share_of_best"] for r in rows if r["share_of_best"] is not None}
    if ranked := [f"{percent(shares[x])} in {x}" for x in sorted(shares, key=shares.__getitem__)]:
        spread = f" on average, from {ranked[0]} to {ranked[-1]}" if ranked[1:] else ""
        yield f"{label} reaches {percent(fmean(shares.values()))} of the best baseline{spread}."
    troubles = defaultdict(list)
    for row in (row for row in rows if row["reason"]):
        troubles[_TROUBLES[row["verdict"]], row["reason"].rstrip(".")].append(row["scenario"])
    for (what, reason), scenarios in troubles.items():
        yield f"{label} {what} in {joined(scenarios)}: {reason}."


def _overview(judged: Mapping[str, Sequence[Row]]) -> Table:
    lines = [["Scheduler", "Scenario", "Rank", "Share of the best", "Beats", "Ties", "Loses to"]]
    for row in chain(*judged.values()):
        outcomes = row.get("outcomes", {})
        rank = f"{row['rank']} of {len(outcomes) + 1}" if outcomes else row["verdict"]
        names = (with_outcome(outcomes, way).replace(" scheduler.", " ") for way in WAYS.values())
        lines.append([row["label"], row["scenario"], rank, percent(row["share_of_best"]), *names])
    header, *cells = lines if len(judged) > 1 else (line[1:] for line in lines)
    return Table("Against the baselines", header, cells, len(header))


def with_outcome(outcomes: Mapping[str, str], way: str) -> str:
    return ", ".join(name for name in outcomes if outcomes[name] == way)


def _table(rows: Sequence[Row]) -> Table:
    labels = metric_label(rows[0]["metric"]), "Gain", metric_label("ceiling_share")
    cells = []
    for row in rows:
        mean, gain = suited(row["mean"], row["ci95"]), percent(row["gain"], row["gain_ci95"], True)
        cells.append([row["scheduler"], row["role"], mean, gain, percent(row["ceiling_share"])])
    return Table(rows[0]["scenario"], ["Scheduler", "Role", *labels], cells, 2)


def _remarks(rows: Sequence[Row]) -> Iterator[Section]:
    """A traceback starts where the slot loop calls the scheduler, and loses its markers."""
    notes, errors = [], []
    for row in rows:
        where = f"{row['scenario']}, {row['label']}"
        notes += [printable(f"{row['scenario']}, ceiling: {x}") for x in row["ceiling_notes"]]
        notes += [f"{where}: {line}" for line in row["warnings"]]
        inner = re.split(r"(?m)^  File .*driver\.py.*\n", row["error"] or "")[-1].splitlines()
        if lines := [[printable(line.strip())] for line in inner if line.strip(" ^~")]:
            errors.append(Table(where, ["Error"], lines))
    if errors:
        yield Section("Errors", tables=errors)
    if notes:
        yield Section("Warnings and notes", list(dict.fromkeys(notes)), folded=True)
