"""The columns that the graph agent has only in scenarios with needs, stock, jobs or circuits."""

from collections import Counter
from collections.abc import Sequence
from itertools import compress
from math import log, log1p

import numpy as np

from qnexp.learning.features import FEATURES, Candidates, width_columns
from qnexp.learning.gains import lanes_running
from qnexp.learning.picking import Matrix
from qnexp.learning.scenarios import has_circuits, has_windows, widens_paths
from qnexp.network.network import Floats, Integers
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import node_pair
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Slot
from qnexp.traffic.needs import FLOW_PAIRS

GROUPS = {
    "needs": ("log_value", "urgency", "log_pairs", "min_fidelity", "log_waited"),
    "stock": (
        *("fidelity", "log_age", "log_backlog"),
        *("log_least_stock", "path_fill", "network_fill"),
    ),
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


def groups_of(scenario: Scenario) -> tuple[str, ...]:
    has = [scenario.states_needs, scenario.pairs.keeps_pairs, *[widens_paths(scenario)] * 2]
    has += [scenario.arrivals.has_jobs(scenario.network), has_windows(scenario)]
    return tuple(compress(GROUPS, [*has, has_circuits(scenario)]))


def columns_of(groups: Sequence[str]) -> tuple[str, ...]:
    return FEATURES + tuple(name for group in groups for name in GROUPS[group])


class FurtherColumns:
    """Made once a slot. Each group's method gives the values of a row that no pick changes."""

    def __init__(
        self, groups: Sequence[str], slot: Slot, rows: Sequence[tuple[Request, Path]]
    ) -> None:
        self._groups, self._slot, self._rows = groups, slot, rows
        self._place = {name: n for n, name in enumerate(columns_of(groups)[len(FEATURES) :])}
        self._backlog = Counter(map(node_pair, slot.queue if "stock" in groups else ()))
        self._matrix = np.zeros((len(rows), len(self._place)), np.float32)
        self.describe(list(range(len(rows))))

    def describe(self, numbers: list[int]) -> None:
        """Fill in these rows, which are new."""
        for group in self._groups:
            if method := getattr(self, f"_{group}", None):
                values, first = (
                    [method(*self._rows[n]) for n in numbers],
                    self._place[GROUPS[group][0]],
                )
                self._matrix[numbers, first : first + len(values[0])] = values

    def of(
        self, paths: Candidates, rows: Integers, failure: Floats, free: Integers, height: int
    ) -> Matrix:
        """These rows as the picks so far leave them, and then any row that stops."""
        matrix, place = np.zeros((height, len(self._place)), np.float32), self._place.get
        (shown := matrix[: len(rows)])[:] = self._matrix[rows]
        if (first := place("log_least_stock")) is not None:
            room = self._slot.network.channels.tolist()
            stock = free[: len(room)].tolist()
            for n, links in enumerate(self._rows[row][1].links for row in rows):
                held = [stock[link] for link in links]
                shown[n, first : first + 2] = (
                    log(min(held)),
                    sum(held) / sum(room[i] for i in links),
                )
            matrix[:, first + 2] = sum(stock) / sum(room)
        if (first := place("log_width")) is not None:
            count = 7 if "crowding" in self._groups else 3
            shown[:, first : first + count] = width_columns(paths, rows, failure, free)[:, :count]
        if (first := place("log_lanes_to_keep")) is not None:
            shown[:, first] = np.log1p(np.maximum(shown[:, first] - paths.width[rows], 0))
        return matrix

    def _needs(self, request: Request, _: Path) -> tuple[float, ...]:
        slot, needs = self._slot, self._slot.needs(request)
        log_pairs = 0 if needs.pairs == FLOW_PAIRS else log(needs.pairs)
        urgency, waited = self._urgency(slot.last_slot(request)), slot.index - request.arrival_slot
        return log1p(needs.value), urgency, log_pairs, needs.min_fidelity or 0, log1p(waited)

    def _stock(self, request: Request, path: Path) -> tuple[float, ...]:
        age = sum(self._slot.pair_ages(link)[0] for link in path.links) / path.hops
        return path.fidelity or 0, log1p(age), log(self._backlog[node_pair(request)])

    def _jobs(self, request: Request, _: Path) -> tuple[float, ...]:
        if not (job := self._slot.job(request)):
            return 0, 0, 0, 0
        last = None if job.deadline_slots is None else job.arrival_slot + job.deadline_slots
        sizes = job.pairs, job.chain, self._slot.index - job.arrival_slot
        return *map(log1p, sizes), self._urgency(last)

    def _windows(self, request: Request, _: Path) -> tuple[float, ...]:
        needs, held = self._slot.needs(request), self._slot.held(request)
        if needs.window_us is None:
            return 0, 0, 0
        slots, oldest = needs.window_us / self._slot.slot_us, max(held, default=0)
        share_held = len(held) / (len(held) + needs.pairs)
        return log1p(min(slots, 1e4)), share_held, oldest / (needs.window_us or 1)

    def _circuits(self, request: Request, path: Path) -> tuple[float, ...]:
        return lanes_running(self._slot, request, path), log1p(len(self._slot.running(request)))

    def _urgency(self, last_slot: int | None) -> float:
        return 0 if last_slot is None else 1 / (last_slot - self._slot.index + 1)
