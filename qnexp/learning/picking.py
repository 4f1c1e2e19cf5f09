"""One slot as an agent sees it: a matrix of candidate paths, picked one at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from qnexp.learning.scenarios import top_value, usual_most_arrivals
from qnexp.learning.settings import PpoSettings
from qnexp.routing.path import Path, Request
from qnexp.schedulers.candidates import still_possible
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome, Slot

Matrix = NDArray[np.float32]
Mask = NDArray[np.bool_]
Offer = tuple[Request, tuple[Path, ...]]
Scorer = Callable[[Matrix], Matrix]
"""Takes rows of features, and gives each a logit."""


class Picking(ABC):
    """Call `begin`, then `pick` while there are `choices`. A subclass adds features and reward."""

    def __init__(self, scenario: Scenario, settings: PpoSettings) -> None:
        self.settings = settings
        self.most_arrivals = usual_most_arrivals(scenario)
        self.max_requests = settings.max_requests or 2 * self.most_arrivals
        self.top_value = top_value(scenario)
        """The unit of credits, so that learning does not depend on the scale of values."""
        self._states_needs = scenario.states_needs
        self.choices: list[int] = []
        """The rows that can be picked now, in order."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The most rows, and the features of each."""

    @abstractmethod
    def features(self) -> Matrix:
        """One row for each of the `choices`."""

    @abstractmethod
    def reward(self, outcome: Outcome) -> float:
        """The reward of the whole slot."""

    @abstractmethod
    def prospect(self) -> float:
        """What the slot is worth as it stands. Shaping credits each pick with the change."""

    def begin(self, slot: Slot) -> None:
        """The first requests go in and the rest wait. Those without a path take no room."""
        self._slot, self._free = slot, slot.residual()
        self._offers = sorted(islice(self._offers_in_turn(), self.max_requests))
        self._rows = [(request, path) for request, paths in self._offers for path in paths]
        self._picked: list[int] = []
        self._paths: dict[Request, list[Path]] = {}
        self._prospect: float | None = None
        self.choices = list(range(len(self._rows)))

    @property
    def allocation(self) -> Allocation:
        return still_possible(self._slot, self._paths)

    def value_of(self, requests: Iterable[Request]) -> float:
        return sum(self._slot.needs(request).value for request in requests)

    def pick(self, row: int) -> None:
        """Allocate one of the `choices`."""
        self._take(row)
        rows, fits = self._rows, self._free.fits
        self.choices = [other for other in self.choices if other != row and fits(rows[other][1])]

    def credited_pick(self, row: int) -> float:
        """Pick, and return how much that raised the `prospect`."""
        before = self.prospect() if self._prospect is None else self._prospect
        self.pick(row)
        self._prospect = self.prospect()
        return self._prospect - before

    def observation(self) -> Matrix:
        """The features in a matrix of fixed `shape`, whose other rows are zero."""
        matrix = np.zeros(self.shape, np.float32)
        matrix[self.choices] = self.features()
        return matrix

    def mask(self) -> Mask:
        mask = np.zeros(self.shape[0], np.bool_)
        mask[self.choices] = True
        return mask

    def pick_best(self, score: Scorer) -> None:
        """Finish the slot, always picking the choice with the highest score."""
        while self.choices:
            self.pick(self.choices[score(self.features()).argmax()])

    def _take(self, row: int) -> None:
        request, path = self._rows[row]
        if self._free.take(path):
            self._picked.append(row)
            self._paths.setdefault(request, []).append(path)

    def _offers_in_turn(self) -> Iterator[Offer]:
        """The oldest first; or, where requests state needs, by a pair's worth and the deadline."""
        slot, count = self._slot, self.settings.candidates
        by_need = self._states_needs and len(slot.queue) > self.max_requests
        for request in sorted(slot.queue, key=self._precedence) if by_need else slot.queue:
            paths = slot.cheapest_paths(request, count)
            if slot.stores_pairs:
                paths = tuple(filter(self._free.fits, paths))
            if paths:
                yield request, paths

    def _precedence(self, request: Request) -> tuple[float, float]:
        _, _, deadline_slots, value, pairs = self._slot.needs(request)
        last_slot = math.inf if deadline_slots is None else request.arrival_slot + deadline_slots
        return -value / pairs, last_slot
