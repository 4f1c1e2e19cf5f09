"""The picture of `qnexp plan`: the sites and routes on a map, and the rate against the cost."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from qnexp.figures.charts import add_legend, logarithmic, swept_axis
from qnexp.figures.maps import FAINT, INK, SHEET_INCHES, Map
from qnexp.figures.style import COLOURS, GUIDE, Series, figure
from qnexp.messages import some
from qnexp.network.network import Network

_MOST_IN_THE_LEGEND = 6
_BEST: dict[str, Any] = {"color": INK, "marker": "o", "markersize": 3.5, "linewidth": 1}
_SIMULATED: dict[str, Any] = {"color": COLOURS[4], "marker": "D", "linestyle": "none"}
_SITE: dict[str, Any] = {"mfc": "white", "mec": INK, "mew": 1.3}


class Rates(NamedTuple):
    unit: str
    curve: Sequence[tuple[float, float]]
    """Costs, each with the most that every flow can get for it."""
    cost: float
    """Of the plan, whose simulated rate follows."""
    mean: float | None
    ci95: float | None
    target: float | None


def draw_plan(
    network: Network,
    sites: Sequence[int],
    routes: Sequence[tuple[str, Sequence[int]]],
    rates: Rates,
    file: Path,
) -> None:
    """`routes` holds each circuit's nodes, after the name of its flow."""
    width, height = SHEET_INCHES
    with figure(file, file.with_suffix(".pdf"), size=(width + 3, height), layout=None) as drawing:
        left = drawing.add_axes((0, 0, width / (width + 3), 1))
        legend = _draw_map(
            Map(left, network, f"{some(len(sites), 'repeater')} to build", False), sites, routes
        )
        legend = _draw_rates(drawing.add_axes((0.78, 0.52, 0.2, 0.43)), rates) + legend
        add_legend(drawing, legend, 2.4, loc="upper left", bbox_to_anchor=(0.73, 0.43), fontsize=8)


def _draw_map(
    sheet: Map, sites: Sequence[int], routes: Sequence[tuple[str, Sequence[int]]]
) -> list[Series]:
    """Flows that share a fibre show as stripes, since each later one is drawn narrower."""
    network, places = sheet.network, sheet.places
    sheet.lines(places[network.links], 0.9, colors=FAINT, zorder=1)
    flows = list(dict.fromkeys(name for name, _ in routes))
    colours = {name: COLOURS[number % len(COLOURS)] for number, name in enumerate(flows)}
    depth = dict.fromkeys(map(frozenset, network.links.tolist()), 0)
    for name in reversed(flows):
        hops = {
            frozenset(r[n : n + 2]) for its, r in routes if its == name for n in range(len(r) - 1)
        }
        widths = [min(2 + 2.4 * depth[hop], 12) for hop in hops]
        order = 2 + flows.index(name) / len(flows)
        lines = places[np.array([sorted(hop) for hop in hops])]
        sheet.lines(lines, widths, colors=colours[name], zorder=order, capstyle="round")
        sheet.keep_clear(np.linspace(lines[:, 0], lines[:, 1], 4).reshape(-1, 2), 0.02)
        depth |= {hop: depth[hop] + 1 for hop in hops}
    ends = sorted({route[end] for _, route in routes for end in (0, -1)})
    active = np.ones(len(places), bool) if network.passive is None else ~network.passive
    existing = sorted(set(np.flatnonzero(active).tolist()) - {*sites, *ends})
    sheet.dots(places[~active], 1.6, color="#8a8a8a", mew=0, zorder=1.5)
    marks = [("End of a flow", ends, "o", {}), ("Repeater to build", sites, "s", _SITE)]
    legend = []
    for label, nodes, marker, style in [*marks, ("Built already", existing, "s", {})]:
        if nodes:
            sheet.dots(places[list(nodes)], 7, marker, **style)
            sheet.keep_clear(places[list(nodes)], 0.06)
            legend.append(Series(label, {"marker": marker, "color": INK, "ls": "none"} | style))
    for node in [*ends, *(site for site in sites if len(sites) <= 30)]:
        sheet.name_beside(node)
    lines = [Series(name, {"color": colours[name], "linewidth": 2.5}) for name in flows]
    return legend + (lines if len(lines) <= _MOST_IN_THE_LEGEND else [])


def _draw_rates(axes: Axes, rates: Rates) -> list[Series]:
    most = max((rate for _, rate in rates.curve), default=0)
    costs, values = np.reshape([each for each in rates.curve if each[1] > most / 1e4], (-1, 2)).T
    axes.plot(costs, values, drawstyle="steps-post", **_BEST)
    legend = [Series("Best found, if all flows got the same", _BEST)]
    if rates.mean:
        axes.errorbar(rates.cost, rates.mean, rates.ci95, **_SIMULATED)
        legend.append(Series("The plan, simulated", _SIMULATED))
    if rates.target:
        axes.axhline(rates.target, **GUIDE)
        legend.append(Series("Target", GUIDE))
    shown = [*values, *filter(None, [rates.mean, rates.target])]
    if shown and max(shown) > 10 * min(shown):
        logarithmic(axes, "y", shown)
    swept_axis(axes, [*costs, rates.cost], log=False)
    axes.set(xlabel="Cost", ylabel=f"Slowest flow\n({rates.unit})")
    return legend
