"""Which rows of a comparison share a panel, and which a series."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from qnexp.figures.looks import Series, look, scheduler_looks, variant
from qnexp.figures.means import Means, Row

Line = tuple[Series, list[Row]]
MOST_PANELS, MOST_SERIES = 12, 32


@dataclass(frozen=True)
class Arrangement:
    panels: list[tuple[str, list[Line]]]
    """Each with its title."""
    legend: list[Series]
    note: str | None
    """What was left out for lack of room."""


def arrange(means: Means, x: str | None = None, one_panel: bool = False) -> Arrangement:
    """A panel for each scenario and a series for each scheduler. A lone scheduler's
    scenarios share a panel. Rows that differ only in `x` make one line."""
    without = means.in_step_with(x) if x else []
    lone = len({means.scheduler(row, without) for row in means.rows}) == 1
    numeric = x in means.swept_numbers
    places: dict[tuple[str, str, str, bool], list[Row]] = {}
    for row in means.in_order(means.rows):
        names = row["scheduler"], means.scheduler(row, without), means.scenario(row, without)
        places.setdefault((*names, bool(x and numeric and row[x] is None)), []).append(row)
    panels: dict[str, dict[tuple[str, str], list[Row]]] = {}
    for (name, scheduler, scenario, level), rows in places.items():
        title, parts = scenario, [scheduler]
        if lone or one_panel:
            title, parts = "", [scenario or scheduler] if lone else [scheduler, scenario]
        if x and level and (name, scheduler, scenario, False) in places:
            parts.append(means.wording.setting(x, None))
        label = ", ".join(filter(None, parts))
        panels.setdefault(title, {}).setdefault((name, label), []).extend(rows)
    names_and_labels = list(dict.fromkeys(each for lines in panels.values() for each in lines))
    names_and_labels.sort(key=lambda each: means.wording.rank("scheduler", each[0]))
    series = _series(names_and_labels[:MOST_SERIES])
    cuts = [
        f"{most} of {count:,} {what}"
        for most, count, what in [
            (MOST_PANELS, len(panels), "scenarios"),
            (MOST_SERIES, len(names_and_labels), "series"),
        ]
        if count > most
    ]
    drawn = [
        (title, [(series[each], lines[each]) for each in series if each in lines])
        for title, lines in list(panels.items())[:MOST_PANELS]
    ]
    note = f"The first {' and '.join(cuts)}" if cuts else None
    return Arrangement(drawn, list(series.values()), note)


def _series(names_and_labels: Sequence[tuple[str, str]]) -> dict[tuple[str, str], Series]:
    looks, seen = scheduler_looks(name for name, _ in names_and_labels), Counter[str]()
    series = {}
    for name, label in names_and_labels:
        # With no other scheduler to tell it from, colours are free to tell its settings apart.
        recoloured = len(looks) == 1 and seen[name] > 0
        own = variant(looks[name], seen[name])
        if recoloured:
            others = [n for n in range(2 * MOST_SERIES) if look(n)["color"] != looks[name]["color"]]
            own["color"] = look(others[seen[name] - 1])["color"]
        series[name, label] = Series(label, own)
        seen[name] += 1
    return series
