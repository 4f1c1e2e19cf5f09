"""What a slot tells the agents of a path: its gains, and the columns that some scenarios add."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from math import log, log1p, prod
from typing import Any

import numpy as np
from scipy.special import bdtrc

from qnexp.learning.features import FEATURES, Matrix
from qnexp.network.network import Floats, Integers
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import node_pair
from qnexp.simulation.slot import Slot
from qnexp.traffic.needs import FLOW_PAIRS

Row = tuple[Request, Path]

GROUPS = {
    "needs": ("log_value", "urgency", "log_pairs", "min_fidelity", "log_waited"),
    "stock": ("fidelity", "log_age", "log_backlog", "log_least_stock", "path_fill", "network_fill"),
    "widths": ("log_width", "log_room", "log_widest_rate"),
    "crowding": ("log_widest_gain", "share_lost_by_rivals", "log_rivals_loss", "own_share_left"),
    "jobs": ("log_job_pairs", "log_chain", "log_job_age", "job_urgency"),
    "windows": ("log_window_slots", "share_held", "oldest_share_of_window"),
    "circuits": ("log_lanes_to_keep", "log_lanes_of_request"),
}
"""In the order of the observation. A count n that can be 0 is given as log(1 + n).

An urgency is 1 over the slots left, or 0. A backlog counts the requests between the same nodes. A
fill is the share of the buffers that holds pairs. Room is how many more times the path fits, and
"widest" supposes that it takes all that room. A chain is the longest that waits for the task.
"""

_WIDEST = 16
"""Beyond this width, each further one is taken to add as much as the last."""


@cache
def columns_of(groups: tuple[str, ...]) -> tuple[str, ...]:
    return FEATURES + tuple(name for group in groups for name in GROUPS[group])


def gains_by_width(slot: Slot, rows: Sequence[Row], key: bool = False) -> Floats:
    """What picking each row a first, a second, ... time adds, were it alone on its links.

    For a flow that is the pairs expected, or with `key` their key bits. For a request it is the
    chance to get a pair if the narrower path would not have.
    """
    are_flows = slot.flow(rows[0][0]) is not None
    if slot.reserves_pairs:
        gains = np.array([_reserved_gains(slot, *row) for row in rows]).clip(0, 1)
    elif slot.has_circuits:
        # A lane that starts empty is taken to lose half a pair, and at most half of its slot.
        warm = np.array([[path.sampler.guessed_yield.pairs] for _, path in rows], float)
        is_running = np.arange(_widest(slot)) < [[_lanes_running(slot, *row)] for row in rows]
        pairs = np.where(is_running, warm, np.maximum(warm - 0.5, warm / 2))
        gains = pairs if are_flows else -np.expm1(-pairs)
    else:
        each = [path.rough_yield.pairs if are_flows else path.rough_probability for _, path in rows]
        gains = np.array(each, float)[:, None]
    if key:
        yields = (path.sampler.guessed_yield for _, path in rows)
        gains *= [[each.key_bits / (each.pairs or 1)] for each in yields]
    return gains


def _widest(slot: Slot) -> int:
    return min(int(slot.network.channels.max()), _WIDEST)


def _lanes_running(slot: Slot, request: Request, path: Path) -> int:
    """The width that this circuit had in the last slot."""
    return sum(each.nodes == path.nodes for each in slot.running(request))


def _reserved_gains(slot: Slot, request: Request, path: Path) -> Floats:
    widest, chances = _widest(slot), slot.pair_chances.take(path.links).tolist()
    joined = prod(_more_pairs_than(chance, widest) for chance in chances)
    swaps = path.swap_probability if path.success_probability else 0.0
    if slot.needs(request).pairs > 1:
        return swaps * np.diff(joined.sum(axis=1))
    succeeds = joined @ (swaps * (1 - swaps) ** np.arange(widest))
    return np.diff(succeeds) / np.maximum(1 - succeeds[:-1], 1e-12)


@lru_cache(2**12)
def _more_pairs_than(chance: float, widest: int) -> Any:
    """`[width, n]` is the chance that so many channels of a link make more than n pairs."""
    widths, counts = np.ogrid[: widest + 1, :widest]
    return bdtrc(np.minimum(counts, widths), widths, chance)


def _needs(slot: Slot, request: Request, _: Path) -> tuple[float, ...]:
    needs, waited = slot.needs(request), slot.index - request.arrival_slot
    log_pairs = 0 if needs.pairs == FLOW_PAIRS else log(needs.pairs)
    urgency = _urgency(slot, slot.last_slot(request))
    return log1p(needs.value), urgency, log_pairs, needs.min_fidelity or 0, log1p(waited)


def _stock(slot: Slot, request: Request, path: Path) -> tuple[float, ...]:
    age = sum(slot.pair_ages(link)[0] for link in path.links) / path.hops
    return path.fidelity or 0, log1p(age), log(_backlogs(slot)[node_pair(request)])


def _jobs(slot: Slot, request: Request, _: Path) -> tuple[float, ...]:
    if not (job := slot.job(request)):
        return 0, 0, 0, 0
    last = None if job.deadline_slots is None else job.arrival_slot + job.deadline_slots
    return *map(log1p, (job.pairs, job.chain, slot.index - job.arrival_slot)), _urgency(slot, last)


def _windows(slot: Slot, request: Request, _: Path) -> tuple[float, ...]:
    needs, held = slot.needs(request), slot.held(request)
    if needs.window_us is None:
        return 0, 0, 0
    slots, oldest = needs.window_us / slot.slot_us, max(held, default=0)
    share_held = len(held) / (len(held) + needs.pairs)
    return log1p(min(slots, 1e4)), share_held, oldest / (needs.window_us or 1)


def _circuits(slot: Slot, request: Request, path: Path) -> tuple[float, ...]:
    """The first is a plain count, from which the agent takes its picks."""
    return _lanes_running(slot, request, path), log1p(len(slot.running(request)))


FIXED_VALUES: dict[str, Callable[[Slot, Request, Path], tuple[float, ...]]] = {
    "log_value": _needs,
    "fidelity": _stock,
    "log_job_pairs": _jobs,
    "log_window_slots": _windows,
    "log_lanes_to_keep": _circuits,
}
"""From these columns on, a row has values that no pick changes."""


def fill_stock(matrix: Matrix, slot: Slot, paths: Sequence[Path], free: Integers) -> None:
    """Write the three columns from `log_least_stock` on, which picks change."""
    buffers = slot.network.channels.tolist()
    stock = free[: len(buffers)].tolist()
    for place, path in enumerate(paths):
        held = [stock[link] for link in path.links]
        matrix[place, :2] = log(min(held)), sum(held) / sum(buffers[link] for link in path.links)
    matrix[:, 2] = sum(stock) / sum(buffers)


def _urgency(slot: Slot, last_slot: int | None) -> float:
    return 0 if last_slot is None else 1 / (last_slot - slot.index + 1)


@lru_cache(1)
def _backlogs(slot: Slot) -> Counter[tuple[int, int]]:
    return Counter(map(node_pair, slot.queue))
