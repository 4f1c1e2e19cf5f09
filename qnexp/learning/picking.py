"""One slot as an agent sees it: a matrix of candidate paths, picked one at a time."""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnexp.learning.gains import gains_by_width
from qnexp.learning.own_code import OwnFeatures, OwnReward, Teacher
from qnexp.learning.scenarios import has_circuits, top_value, usual_most_arrivals, widens_paths
from qnexp.learning.settings import PpoSettings
from qnexp.network.network import Floats, Integers
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import still_possible
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome, Slot

Matrix = NDArray[np.float32]
Mask = NDArray[np.bool_]
Offer = tuple[Request, tuple[Path, ...]]

LINK_COLUMNS = ("log_free", "share_free", "memory_share_free", "transmission", "log_length")


@dataclass(frozen=True, slots=True)
class GraphState:
    """The rows that can be picked, with the network's links and the links of each row."""

    rows: Matrix
    links: Integers
    """Shape (links, 2): the numbers of each link's two nodes."""
    link_rows: Matrix
    """The `LINK_COLUMNS` of each link, after the picks so far."""
    uses: Integers
    """Shape (uses, 2): a place in `rows`, and a link of that row's path."""
    nodes: int
    slot: int

    def __len__(self) -> int:
        return len(self.rows)


State = Matrix | GraphState
"""What a policy sees: a `GraphState` for a user's model, and otherwise only its rows."""
Scorer = Callable[[Any], Matrix]
"""Takes a state, and gives each of its rows a logit."""


class Layout(NamedTuple):
    """The columns of an observation. A trained policy keeps its own in any scenario."""

    columns: int
    own_columns: int = 0
    """The last columns hold the user's features."""
    groups: tuple[str, ...] = ()
    """The graph agent's further groups of columns."""


class Picking(ABC):
    """Call `begin`, then `pick` while there are `choices`. A subclass adds features and reward.

    A row that is picked again widens its path. A flow's gains are the pairs or key bits expected.
    Where some path expects more than one, they are shares of the most.
    """

    extra_rows = 0
    """Rows after those of the paths."""
    always_widens = False

    def __init__(self, scenario: Scenario, settings: PpoSettings, layout: Layout) -> None:
        self.settings, self.layout = settings, layout
        self._columns = layout.columns - layout.own_columns
        self._flows, self._states_needs = scenario.arrivals.are_flows, scenario.states_needs
        self._widens = self.always_widens or widens_paths(scenario) or has_circuits(scenario)
        self._wants_key = scenario.arrivals.wants_key
        self.most_arrivals = usual_most_arrivals(scenario)
        self.max_requests = settings.max_requests or (1 if self._flows else 2) * self.most_arrivals
        self.top_value = top_value(scenario)
        self.choices: list[int] = []
        """The rows that can be picked now, in order."""
        self.restart()

    @property
    def shape(self) -> tuple[int, int]:
        """The most rows, and the features of each."""
        return self.max_requests * self.settings.candidates + self.extra_rows, self.layout.columns

    @abstractmethod
    def _built_in_features(self) -> Matrix:
        """One row for each of the `choices`."""

    @abstractmethod
    def _built_in_reward(self, outcome: Outcome) -> float: ...

    @abstractmethod
    def prospect(self) -> float:
        """What the slot is worth as it stands. Shaping credits each pick with the change."""

    def restart(self, teacher: Teacher | None = None) -> None:
        """Begin an episode or a run. A teacher makes its own `plan` for each slot."""
        reward, features, self._teacher = self.settings.reward, self.settings.features, teacher
        self._reward = None if reward is None else OwnReward(reward)
        count = self.layout.own_columns
        self._features = None if features is None else OwnFeatures(features, count)

    def begin(self, slot: Slot) -> None:
        """The first requests go in and the rest wait. Those without a path take no room."""
        self.slot, self._free = slot, slot.residual()
        self._task_values = {r: _value_of_task(r, slot) for r in slot.queue} if slot.jobs else {}
        self._offers = sorted(islice(self._offers_in_turn(), self.max_requests))
        self.rows = [(request, path) for request, paths in self._offers for path in paths]
        self._picked_rows: list[int] = []
        self.picked: dict[Request, list[Path]] = {}
        self._prospect: float | None = None
        self.choices = list(range(len(self.rows)))
        self.plan = self._teacher.plan(slot) if self._teacher else {}
        vars(self).pop("_gains", None)
        self._top_yield = 1.0
        if self._flows and self.rows:
            self._top_yield = float(self._gains.max(initial=1))
            self._gains /= self._top_yield
        if self._features:
            self._own_matrix = self._features.matrix(slot, self.rows)

    @cached_property
    def _gains(self) -> Floats:
        """Of this slot's rows. They take time, and the paper's agent needs them only to shape."""
        return gains_by_width(self.slot, self.rows, self._wants_key)

    @property
    def allocation(self) -> Allocation:
        return still_possible(self.slot, self.picked)

    @property
    def unit(self) -> float:
        """Of credits, so that learning depends on the scale of neither values nor rates."""
        return 1.0 if self._reward else self.top_value * self._top_yield

    def value_of(self, requests: Iterable[Request]) -> float:
        return sum(self._task_values.get(r) or self.slot.needs(r).value for r in requests)

    def features(self) -> Matrix:
        """One row for each of the `choices`. The user's features come last."""
        matrix = self._built_in_features()
        if not self._features:
            return matrix
        own = self._own_matrix[self._paths_left()]
        return np.hstack([matrix, np.pad(own, ((0, len(matrix) - len(own)), (0, 0)))])

    def graph(self) -> GraphState:
        network, free = self.slot.network, self._free.counts()
        paths = enumerate(self.rows[row][1] for row in self._paths_left())
        uses = np.array([(n, i) for n, path in paths for i in path.links], np.int64).reshape(-1, 2)
        nodes = len(network.nodes)
        channels = free[:-nodes].reshape(len(network.links), -1).mean(axis=1)
        memories = free[-nodes:] / np.maximum(network.memories, 1)
        link_rows = np.stack(
            [
                np.log1p(channels),
                channels / np.maximum(network.channels, 1),
                memories[network.links].min(axis=1),
                10 ** (-network.length_km * network.attenuation_db_km / 10),
                np.log1p(network.length_km),
            ],
            axis=1,
            dtype=np.float32,
        )
        return GraphState(self.features(), network.links, link_rows, uses, nodes, self.slot.index)

    def state(self) -> State:
        return self.features() if self.settings.model is None else self.graph()

    def observation(self) -> Matrix:
        """The features in a matrix of fixed `shape`, whose other rows are zero."""
        matrix = np.zeros(self.shape, np.float32)
        matrix[self.choices] = self.features()
        return matrix

    def mask(self) -> Mask:
        mask = np.zeros(self.shape[0], np.bool_)
        mask[self.choices] = True
        return mask

    def pick(self, row: int) -> None:
        """Allocate one of the `choices`."""
        self._take(row)
        rows, fits, spent = self.rows, self._free.fits, None if self._widens else row
        self.choices = [each for each in self.choices if each != spent and fits(rows[each][1])]

    def credited_pick(self, row: int | None, shaping: bool = True) -> float:
        """Pick the row, or stop for None. With shaping, return how much the `prospect` rose."""
        before = self.prospect() if shaping and self._prospect is None else self._prospect or 0.0
        if row is None:
            self.choices = []
        else:
            self.pick(row)
        self._prospect = self.prospect() if shaping else 0.0
        return self._prospect - before

    def pick_best(self, score: Scorer) -> None:
        """Finish the slot, always picking the choice with the highest score."""
        while self.choices:
            self.pick(self.choices[score(self.state()).argmax()])

    def reward(self, outcome: Outcome) -> float:
        """The reward of the whole slot."""
        return self._reward(self.slot, outcome) if self._reward else self._built_in_reward(outcome)

    def observe(self, outcome: Outcome) -> None:
        """Call it after every slot, and after `reward`."""
        for own in (self._reward, self._features, self._teacher):
            if own:
                own.observe(self.slot, outcome)

    def lesson(self) -> list[int]:
        """The places in `choices` that keep to the teacher's plan. None may be on offer."""
        left, paths = _counted(self.plan) - _counted(self.picked), self._paths_left()
        rows = enumerate(self.rows[row] for row in paths)
        right = [place for place, (request, path) in rows if left[request.id, path.nodes]]
        return right if left else list(range(len(paths), len(self.choices)))  # Then it stops.

    def _paths_left(self) -> Integers:
        """The `choices` without the row that stops."""
        return np.array([row for row in self.choices if row < len(self.rows)], np.int64)

    def _value_delivered(self, outcome: Outcome) -> float:
        """That of the requests that succeeded. A flow's value is that of each pair or key bit."""
        if not self._flows:
            return self.value_of(outcome.winners)
        delivered = outcome.key_bits if self._wants_key else outcome.pairs
        return sum(self.slot.needs(flow).value * amount for flow, amount in delivered.items())

    def _take(self, row: int) -> bool:
        request, path = self.rows[row]
        if fits := self._free.take(path):
            self._picked_rows.append(row)
            self.picked.setdefault(request, []).append(path)
        return fits

    def _offers_in_turn(self) -> Iterator[Offer]:
        """The oldest first. Where requests state needs: by value per pair, then by deadline."""
        slot, count = self.slot, self.settings.candidates
        by_need = self._states_needs and len(slot.queue) > self.max_requests
        for request in sorted(slot.queue, key=self._precedence) if by_need else slot.queue:
            paths = slot.cheapest_paths(request, count)
            if slot.has_circuits and (running := slot.running(request)):
                paths = tuple({path.nodes: path for path in (*running, *paths)}.values())[:count]
            if slot.stores_pairs or slot.network.limits_memory:
                paths = tuple(filter(self._free.fits, paths))
            if not paths and self.always_widens and (detour := self._free.cheapest_path(request)):
                paths = (detour,)
            if paths:
                yield request, paths

    def _precedence(self, request: Request) -> tuple[float, float]:
        worth, last = self.value_of([request]), self.slot.last_slot(request)
        return -worth / self.slot.needs(request).pairs, math.inf if last is None else last


def _counted(allocation: Allocation) -> Counter[tuple[int, tuple[int, ...]]]:
    return Counter((each.id, path.nodes) for each, paths in allocation.items() for path in paths)


def _value_of_task(request: Request, slot: Slot) -> float:
    """Its share of what its job still needs, so that the jobs nearest their end count most."""
    job = slot.job(request)
    return job.value * slot.needs(request).pairs / job.pairs if job else 0.0


def new_requests(slot: Slot) -> Sequence[Request]:
    return slot.queue[bisect_left(slot.queue, slot.index, key=attrgetter("arrival_slot")) :]
