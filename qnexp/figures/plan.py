"""The picture of `qnexp plan`: the sites and routes on a map, and the rate against the cost."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qnexp.figures.charts import add_legend, logarithmic, spans_decades, swept_axis
from qnexp.figures.maps import FAINT, INK, SHEET_INCHES, Map
from qnexp.figures.style import COLOURS, GUIDE, Series, figure, look
from qnexp.messages import some
from qnexp.network.network import Network

_MOST_IN_THE_LEGEND = 6
_BEST: dict[str, Any] = {"color": INK, "marker": "o", "markersize": 3.5, "linewidth": 1}
_SIMULATED: dict[str, Any] = {"color": COLOURS[4], "marker": "D", "linestyle": "none"}
_SITE: dict[str, Any] = {"mfc": "white", "mec": INK, "mew": 1.3}

Routes = Sequence[tuple[str, Sequence[int]]]
"""Each circuit's nodes, after the name of its flow."""


def draw_plan(
    network: Network, routes: Routes, plan: dict[str, Any], unit: str, file: Path
) -> None:
    """`plan` is the content of plan.json, and `unit` that of its rates."""
    width, height = SHEET_INCHES
    sites = list(map(network.nodes.index, plan["repeaters"]))
    with figure(file, file.with_suffix(".pdf"), size=(width + 3, height), layout=None) as drawing:
        left = drawing.add_axes((0, 0, width / (width + 3), 1))
        sheet = Map(left, network, f"{some(len(sites), 'repeater')} to build", False)
        legend = _draw_rates(drawing.add_axes((0.78, 0.52, 0.2, 0.43)), plan, unit)
        legend += _draw_map(sheet, sites, routes)
        add_legend(drawing, legend, 2.4, loc="upper left", bbox_to_anchor=(0.73, 0.43), fontsize=8)


def _draw_map(sheet: Map, sites: Sequence[int], routes: Routes) -> list[Series]:
    """Flows that share a fibre show as stripes, since each later one is drawn narrower."""
    network, places = sheet.network, sheet.places
    sheet.lines(places[network.links], 0.9, colors=FAINT, zorder=1)
    flows, lines = list(dict.fromkeys(name for name, _ in routes)), list[Series]()
    depth: Counter[tuple[int, int]] = Counter()
    for number, name in reversed(list(enumerate(flows))):
        hops = {(min(hop), max(hop)) for its, r in routes if its == name for hop in pairwise(r)}
        widths, colour = [min(2 + 2.4 * depth[hop], 12) for hop in hops], look(number)["color"]
        fibres, order = places[np.array(list(hops))], 2 + number / len(flows)
        sheet.lines(fibres, widths, colors=colour, zorder=order, capstyle="round")
        sheet.keep_clear(np.linspace(fibres[:, 0], fibres[:, 1], 4).reshape(-1, 2), 0.02)
        depth.update(hops)
        lines.insert(0, Series(name, {"color": colour, "linewidth": 2.5}))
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
    return legend + (lines if len(lines) <= _MOST_IN_THE_LEGEND else [])


def _draw_rates(axes: Axes, plan: dict[str, Any], unit: str) -> list[Series]:
    curve = np.reshape([(each["cost"], each["least"]) for each in plan["curve"]], (-1, 2))
    costs, rates = curve[curve[:, 1] > curve[:, 1].max(initial=0) / 1e4].T
    axes.plot(costs, rates, drawstyle="steps-post", **_BEST)
    legend = [Series("Best found, if all flows got the same", _BEST)]
    if plan["least"]:
        axes.errorbar(plan["cost"], plan["least"], plan["least_ci95"], **_SIMULATED)
        legend.append(Series("The plan, simulated", _SIMULATED))
    if plan["target"]:
        axes.axhline(plan["target"], **GUIDE)
        legend.append(Series("Target", GUIDE))
    if spans_decades("", shown := [*rates, *filter(None, [plan["least"], plan["target"]])], 10):
        logarithmic(axes, "y", shown)
    swept_axis(axes, [*costs, plan["cost"]], log=False)
    axes.set(xlabel="Cost", ylabel=f"Slowest flow\n({unit})")
    return legend
