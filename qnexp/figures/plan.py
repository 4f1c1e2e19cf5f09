"""The picture of `qnexp plan`: the sites and routes on a map, and the rate against the cost."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from qnexp.figures.charts import Axes, add_legend, logarithmic, spans_decades, swept_axis
from qnexp.figures.maps import FAINT, INK, SHEET_INCHES, Map
from qnexp.figures.style import COLOURS, GUIDE, Series, figure, look
from qnexp.messages import some
from qnexp.network.network import Network

_MOST_IN_THE_LEGEND, _MOST_NAMED = 6, 30
_BEST: dict[str, Any] = {"color": INK, "marker": "o", "markersize": 3.5, "linewidth": 1}
_SIMULATED: dict[str, Any] = {"color": COLOURS[4], "marker": "D", "linestyle": "none"}

Plan = dict[str, Any]
"""The content of plan.json."""
Routes = Sequence[tuple[str, Sequence[int]]]
"""Each circuit's nodes, after the name of its flow."""


def draw_plan(network: Network, routes: Routes, plan: Plan, unit: str, file: Path) -> None:
    """`unit` is that of the plan's rates."""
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
    if sites:
        sheet.dots(places[list(sites)], 8, "s", zorder=5)
        sheet.key("To build", 6, "s")
        sheet.keep_clear(places[list(sites)], 0.06)
    sheet.nodes(sites if len(sites) <= _MOST_NAMED else ())
    return lines if len(lines) <= _MOST_IN_THE_LEGEND else []


def _draw_rates(axes: Axes, plan: Plan, unit: str) -> list[Series]:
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
