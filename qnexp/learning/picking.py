"""One slot as any agent sees it: a matrix of candidate paths, picked one at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, takewhile
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnexp.learning.features import Matrix, gains_by_width
from qnexp.learning.own_code import OwnCode, Teacher, counted
from qnexp.learning.scenarios import groups_of, stated_needs, usual_most_arrivals
from qnexp.learning.settings import PpoSettings
from qnexp.network.network import Floats
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import still_possible
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome, Slot

Mask = NDArray[np.bool_]
Scorer = Callable[[Any], Matrix]
"""Takes a state, and gives each of its rows a logit."""

LINK_COLUMNS = ("log_free", "share_free", "memory_share_free", "transmission", "log_length")


@dataclass(frozen=True)
class GraphState:
    """One state in NumPy arrays, or several in tensors, as one graph whose parts do not touch."""

    rows: Any
    """Shape (rows, columns): the rows that can be picked, of one state after another."""
    row_state: Any
    """The state of each row."""
    links: Any
    """Shape (links, 2): the two nodes of each link."""
    link_rows: Any
    """The `LINK_COLUMNS` of each link, after the picks so far."""
    uses: Any
    """Shape (uses, 2): a place in `rows`, and a link of that row's path."""
    nodes: int
    states: int
    slot: int
    """That of the first state."""

    def mean_by_state(self, by_row: Any) -> Any:
        """From a tensor with an entry for each row, to one with an entry for each state."""
        sums = by_row.new_zeros(self.states, *by_row.shape[1:]).index_add(0, self.row_state, by_row)
        return sums / self.row_state.bincount().reshape(-1, *[1] * (by_row.dim() - 1))

    def __len__(self) -> int:
        return len(self.rows)


class Layout(NamedTuple):
    """The columns of an observation. A trained policy keeps its own in any scenario."""

    columns: int
    own_columns: int = 0
    """The last columns hold the user's features."""
    groups: tuple[str, ...] = ()
    """The graph agent's further groups of columns."""
    detours: bool = False
    """Whether it is offered detours. Policies up to 0.3.0 were trained without them."""


class Agent(ABC):
    """In each slot call `begin`, then `pick` while there are `choices`, and then `observe`.

    A row that is picked again widens its path. A flow's gains are the pairs or key bits expected.
    Where some path expects more than one, they are shares of the most.
    """

    def __init__(self, scenario: Scenario, settings: PpoSettings, layout: Layout) -> None:
        self.settings, self.layout, self._groups = settings, layout, groups_of(scenario)
        self._flows, self._wants_key = scenario.arrivals.are_flows, scenario.arrivals.wants_key
        self._is_graph = settings.agent == "graph"
        self._widens = self._is_graph or "widths" in self._groups or "circuits" in self._groups
        self._most_arrivals = usual_most_arrivals(scenario)
        self.max_requests = settings.max_requests or (1 if self._flows else 2) * self._most_arrivals
        values = (each.needs().value for each in stated_needs(scenario))
        self.top_value = max(values, default=0) or 1.0
        self.restart(scenario)

    def restart(self, scenario: Scenario, teacher: Any = None) -> None:
        """Begin an episode or a run, with new objects of the user's code."""
        reward, features = self.settings.reward, self.settings.features
        self._reward = None if reward is None else OwnCode("reward", reward)
        self._features = None if features is None else OwnCode("features", features)
        self.teacher = None if teacher is None else Teacher(teacher, scenario)

    @property
    def shape(self) -> tuple[int, int]:
        """The most rows, with the graph agent's row that stops, and the columns."""
        return self.max_requests * self.settings.candidates + self._is_graph, self.layout.columns

    @property
    def allocation(self) -> Allocation:
        return still_possible(self.slot, self._picked)

    @property
    def unit(self) -> float:
        """Of credits, so that learning depends on the scale of neither values nor rates."""
        return 1.0 if self._reward else self.top_value * self._top_yield

    @abstractmethod
    def prospect(self) -> float:
        """What the slot is worth as it stands. Shaping credits each pick with the change."""

    @abstractmethod
    def _built_in_reward(self, outcome: Outcome) -> float: ...

    def begin(self, slot: Slot) -> None:
        """The first requests go in and the rest wait. Those without a path take no room."""
        self.slot, self._free = slot, slot.residual()
        self._offers = sorted(islice(self._offers_in_turn(), self.max_requests))
        self.rows = [(request, path) for request, paths in self._offers for path in paths]
        self._picks: list[int] = []
        self._picked: dict[Request, list[Path]] = {}
        self._prospect: float | None = None
        self.choices = self._open = list(range(len(self.rows)))
        """The rows that can be picked now, in order, and those of them that hold a path."""
        if self.teacher:
            self.teacher.begin(slot)
        vars(self).pop("_gains", None)
        self._top_yield = 1.0
        if self._flows and self.rows:
            self._top_yield = float(self._gains.max(initial=1))
            self._gains /= self._top_yield
        self._fixed = np.zeros((len(self.rows) + 1, self.layout.columns), np.float32)
        if self.rows:
            self._describe(self._open)

    def pick(self, row: int) -> None:
        """Allocate the row's path. A row that holds no path on offer ends the slot."""
        if row not in self._open:
            self.choices = self._open = []
            return
        self._take(row)
        rows, fits, spent = self.rows, self._free.fits, None if self._widens else row
        self._offer([each for each in self._open if each != spent and fits(rows[each][1])])

    def credited_pick(self, row: int) -> float:
        """Pick the row. With shaping, return how much the `prospect` rose."""
        if not self.settings.shapes:
            self.pick(row)
            return 0.0
        before = self.prospect() if self._prospect is None else self._prospect
        self.pick(row)
        self._prospect = self.prospect()
        return self._prospect - before

    def pick_best(self, score: Scorer) -> None:
        """Finish the slot, always picking the choice with the highest score."""
        while self.choices:
            self.pick(self.choices[score(self.state()).argmax()])

    def reward(self, outcome: Outcome) -> float:
        """The reward of the whole slot."""
        if self._reward:
            return self._reward.numbers(self.slot, outcome)[0]
        return self._built_in_reward(outcome)

    def observe(self, outcome: Outcome) -> None:
        """Call it after every slot, and after `reward`."""
        for own in filter(None, (self._reward, self._features, self.teacher)):
            own.observe(self.slot, outcome)

    def matrix(self) -> Matrix:
        """One row for each of the `choices`. The user's features come last."""
        return self._fixed.take(self.choices, 0, mode="clip")  # The row that stops is all zeros.

    def graph(self) -> GraphState:
        network, free = self.slot.network, self._free.counts()
        uses = [(n, link) for n, row in enumerate(self._open) for link in self.rows[row][1].links]
        nodes = len(network.nodes)
        channels = free[:-nodes].reshape(len(network.links), -1).mean(axis=1)
        memories = free[-nodes:] / np.maximum(network.memories, 1)
        columns = (
            np.log1p(channels),
            channels / np.maximum(network.channels, 1),
            memories[network.links].min(axis=1),
            10 ** (-network.length_km * network.attenuation_db_km / 10),
            np.log1p(network.length_km),
        )
        rows, link_rows = self.matrix(), np.stack(columns, axis=1, dtype=np.float32)
        arrays = rows, np.zeros(len(rows), np.int64), network.links, link_rows
        return GraphState(*arrays, np.array(uses, int).reshape(-1, 2), nodes, 1, self.slot.index)

    def state(self) -> Matrix | GraphState:
        """What a policy sees. The built-in network needs only the rows."""
        return self.matrix() if self.settings.model is None else self.graph()

    def observation(self) -> Matrix:
        """The features in a matrix of fixed `shape`, whose other rows are zero."""
        matrix = np.zeros(self.shape, np.float32)
        matrix[self.choices] = self.matrix()
        return matrix

    def mask(self) -> Mask:
        mask = np.zeros(self.shape[0], np.bool_)
        mask[self.choices] = True
        return mask

    def lesson(self) -> list[int]:
        """The places in `choices` that keep to the teacher's plan, which may be none."""
        plan = self.teacher.plan if self.teacher else {}
        if not (left := counted(plan) - counted(self._picked)):
            return list(range(len(self._open), len(self.choices)))  # It would stop.
        rows = enumerate(self.rows[row] for row in self._open)
        return [place for place, (request, path) in rows if left[request.id, path.nodes]]

    def value_of(self, request: Request) -> float:
        """A task's is its share of what its job still needs, so jobs near their end count most."""
        needs, job = self.slot.needs(request), self.slot.job(request)
        return (job and job.value * needs.pairs / job.pairs) or needs.value

    @cached_property
    def _gains(self) -> Floats:
        """Of this slot's rows. They take time, and the paper's agent needs them only to shape."""
        return gains_by_width(self.slot, self.rows, self._wants_key)

    def _describe(self, numbers: list[int]) -> None:
        """Write the values that no pick changes for these rows, which are new."""
        if own := self._features:
            count = self.layout.own_columns
            values = [own.numbers(self.slot, *self.rows[row], count=count) for row in numbers]
            self._fixed[numbers, self.layout.columns - count :] = values

    def _take(self, row: int) -> bool:
        request, path = self.rows[row]
        if fits := self._free.take(path):
            self._picks.append(row)
            self._picked.setdefault(request, []).append(path)
        return fits

    def _offer(self, fitting: list[int]) -> None:
        self.choices = self._open = fitting

    def _value_delivered(self, outcome: Outcome) -> float:
        """That of the requests that succeeded. A flow's value is that of each pair or key bit."""
        if not self._flows:
            return sum(map(self.value_of, outcome.winners))
        delivered = outcome.key_bits if self._wants_key else outcome.pairs
        return sum(self.value_of(flow) * amount for flow, amount in delivered.items())

    def _offers_in_turn(self) -> Iterator[tuple[Request, tuple[Path, ...]]]:
        """The oldest first. Where requests state needs: by value per pair, then by deadline."""
        slot, count = self.slot, self.settings.candidates
        by_need = "needs" in self._groups and len(slot.queue) > self.max_requests
        for request in sorted(slot.queue, key=self._precedence) if by_need else slot.queue:
            paths = slot.cheapest_paths(request, count)
            if slot.has_circuits and (running := slot.running(request)):
                paths = tuple({path.nodes: path for path in (*running, *paths)}.values())[:count]
            if slot.stores_pairs or slot.network.limits_memory:
                paths = tuple(filter(self._free.fits, paths))
            if not paths and self.layout.detours and (detour := self._free.cheapest_path(request)):
                paths = (detour,)
            if paths:
                yield request, paths

    def _precedence(self, request: Request) -> tuple[float, float]:
        worth = self.value_of(request) / self.slot.needs(request).pairs
        return -worth, inf if (last := self.slot.last_slot(request)) is None else last


def new_requests(slot: Slot) -> Iterator[Request]:
    return takewhile(lambda request: request.arrival_slot == slot.index, reversed(slot.queue))
