"""One slot: the queue, the paths that were allocated, and which succeeded."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from qnexp.figures.looks import COLOURS
from qnexp.figures.maps import FAINT, INK, LIST_LEFT, LIST_RIGHT, LIST_TOP, MOST_LINKS, Axes, Map
from qnexp.figures.queued import Queued
from qnexp.network.network import Floats, Network

_MOST_ROWS = 28
_ROW_INCHES = 0.145
_FAILED = (0, (1.6, 1.3))


def plot_queue(axes: Axes, network: Network, slot: int, queue: Sequence[Queued]) -> None:
    served = [each for each in queue if each.paths]
    outcomes = [success for each in served for _, success in each.paths]
    title = (
        f"Slot {slot:,}: {len(queue):,} queued, {len(served):,} served, "
        f"{sum(outcomes):,} of {len(outcomes):,} paths succeeded"
    )
    sheet = Map(axes, network, title, with_list=True)
    links = network.links[:: -(-len(network.links) // MOST_LINKS)]
    sheet.lines(sheet.places[links], 0.6 if sheet.few else 0.3, colors=FAINT)
    colours = {each.request: COLOURS[turn % len(COLOURS)] for turn, each in enumerate(served)}
    lanes: Counter[frozenset[int]] = Counter()
    paths = [(each.request, *path) for each in served for path in each.paths]
    sheet.lines(
        [_in_free_lanes(sheet.places, nodes, lanes) for _, nodes, _ in paths],
        2 if len(paths) < 60 else 1,
        colors=[colours[request] for request, _, _ in paths],
        linestyles=["-" if success else _FAILED for _, _, success in paths] or "-",
        zorder=3,
    )
    # The served come first where the queue is too long to list.
    listed = sorted(sorted(queue, key=lambda each: not each.paths)[:_MOST_ROWS])
    sheet.nodes(first=[node for each in listed for node in (each.source, each.destination)])
    for x, dashes, label in ((0.5, "-", "Path succeeded"), (2.1, _FAILED, "Path failed")):
        sheet.lines([[(x, 0.33), (x + 0.35, 0.33)]], 2, colors=INK, linestyles=[dashes])
        sheet.text(x + 0.43, 0.33, label, 7.5)
    _list(sheet, listed, colours, left_out=len(queue) - len(listed))


def _in_free_lanes(places: Floats, nodes: Sequence[int], lanes: Counter[frozenset[int]]) -> Floats:
    """Paths that share a link run side by side."""
    points = []
    for hop in pairwise(nodes):
        lane = lanes[frozenset(hop)] % 7
        lanes[frozenset(hop)] += 1
        along = places[max(hop)] - places[min(hop)]
        across = np.array([-along[1], along[0]]) / (np.hypot(*along) or 1)
        points.append(places[list(hop)] + 0.036 * ((lane + 1) // 2) * (-1) ** lane * across)
    return np.concatenate(points)


def _list(sheet: Map, listed: Sequence[Queued], colours: dict[int, str], left_out: int) -> None:
    sheet.text(LIST_LEFT, LIST_TOP, "Queue, oldest first" if listed else "The queue is empty", 9)
    left, y, roomy = LIST_LEFT + 0.3, LIST_TOP - 0.1, len(listed) <= _MOST_ROWS // 2
    for each in listed:
        y -= _ROW_INCHES * (2 if roomy else 1)
        successes, length = sum(success for _, success in each.paths), 15 if roomy else 9
        outcome = f"{successes} of {len(each.paths)}" if each.paths else "no path"
        ends = f"{sheet.name(each.source, length)} → {sheet.name(each.destination, length)}"
        note: Any = {"points": 6, "color": "#666666"}
        if roomy:
            age = f"waited {each.waited_slots:,}" if each.waited_slots else "new"
            sheet.text(left, y + 0.12, ends, 7.5)
            sheet.text(left, y, f"#{each.request}, {age}", **note)
            outcome += " succeeded" * bool(each.paths)
        else:
            sheet.text(left, y, ends, 6.5)
        sheet.text(LIST_RIGHT, y, outcome, ha="right", **note)
        if each.paths:
            style = {"colors": colours[each.request], "linestyles": ["-" if successes else _FAILED]}
            sheet.lines([[(x, y + 0.12 * roomy) for x in (LIST_LEFT, left - 0.07)]], 2, **style)
    if left_out:
        sheet.text(left, y - 1.3 * _ROW_INCHES, f"and {left_out:,} more", 6.5)
