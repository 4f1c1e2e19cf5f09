"""The paper's state and reward."""

from functools import lru_cache
from itertools import pairwise, starmap
from math import prod
from typing import Any

import numpy as np

from qnexp.learning.picking import Matrix, Picking, Scorer
from qnexp.learning.settings import PpoSettings
from qnexp.routing.path import Path, Request
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Outcome, Slot

COST, SOURCE, DESTINATION, FIRST_NODE = range(4)
"""The columns. From FIRST_NODE on there is one for each node: 1 if the path visits it."""

MOST_COST = 100.0
"""A path this costly never succeeds; anything more would only swamp the network's weights."""


class PaperPicking(Picking):
    def __init__(self, scenario: Scenario, settings: PpoSettings) -> None:
        super().__init__(scenario, settings)
        self._columns = FIRST_NODE + len(scenario.network.nodes)

    @property
    def shape(self) -> tuple[int, int]:
        return self.max_requests * self.settings.candidates, self._columns

    def begin(self, slot: Slot) -> None:
        super().begin(slot)
        self._ranks = [rank for _, paths in self._offers for rank in range(len(paths))]
        self._matrix = np.zeros((len(self._rows), self._columns), np.float32)
        cells: Any = self._matrix.data  # A memoryview sets single entries fastest.
        for row, (request, path) in enumerate(self._rows):
            cells[row, COST] = min(path.cost, MOST_COST)
            cells[row, SOURCE], cells[row, DESTINATION] = request.source, request.destination
            for node in path.nodes:
                cells[row, FIRST_NODE + node] = 1

    def features(self) -> Matrix:
        return self._matrix.take(self.choices, 0)

    def pick_best(self, score: Scorer) -> None:
        """A pick changes no other row, and so no other score: one ranking serves the slot."""
        if self.choices:
            for place in np.argsort(-score(self.features()), kind="stable").tolist():
                self._take(self.choices[place])
            self.choices = []

    def reward(self, outcome: Outcome) -> float:
        served, winners, links_used = outcome
        useful_links = sum(path.hops for path in winners.values())
        tried = self.value_of(request for request, _ in served)
        return self._reward(tried, self.value_of(winners), useful_links, links_used)

    def prospect(self) -> float:
        """The expected reward if the slot went on with the first candidates, then the second."""
        free = self._slot.residual()
        plan: dict[Request, tuple[Path, ...]] = {}
        links_used = 0
        for row in (*self._picked, *sorted(self.choices, key=self._ranks.__getitem__)):
            request, path = self._rows[row]
            if free.take(path):
                plan[request] = (*plan.get(request, ()), path)
                links_used += path.hops
        each = starmap(self._outlook, plan.items())
        successes, useful_links = map(sum, zip((0, 0), *each, strict=True))
        reward = self._reward(self.value_of(plan), successes, useful_links, links_used)
        # In units of one request, or the critic's own jitter would be as large as the changes.
        return self.most_arrivals * reward / self.top_value

    def _outlook(self, request: Request, paths: tuple[Path, ...]) -> tuple[float, float]:
        """Like `_expected`, by value. One that wants several pairs counts by the share it gets."""
        expected = _expected.__wrapped__ if self._slot.stores_pairs else _expected  # Laws change.
        (share, useful_links), needs = expected(paths), self._slot.needs(request)
        if needs.pairs > 1:
            share = min(1, sum(path.success_probability for path in paths) / needs.pairs)
        return needs.value * share, useful_links

    def _reward(
        self, tried: float, successes: float, useful_links: float, links_used: int
    ) -> float:
        """R = α·l_s/l_u + β·N_s/min(N_r, N_m) − γ·N_f, where a request counts by its value."""
        if not links_used:
            return 0.0
        settings, queued = self.settings, len(self._slot.queue)
        return (
            settings.efficiency_weight * useful_links / links_used
            + settings.success_weight * successes / min(queued, self.most_arrivals)
            - settings.failure_weight * (tried - successes)
        )


@lru_cache(2**12)
def _expected(paths: tuple[Path, ...]) -> tuple[float, float]:
    """A request's chance of success, and the mean number of links of its earliest success."""
    events = (
        (time_us, place, after - before)
        for place, (times_us, cumulative, *_) in enumerate(path.law for path in paths)
        for time_us, (before, after) in zip(times_us, pairwise((0.0, *cumulative)), strict=True)
    )
    useful_links, not_yet = 0.0, [1.0] * len(paths)
    for _, place, chance in sorted(events):
        useful_links += paths[place].hops * chance * prod(not_yet[:place] + not_yet[place + 1 :])
        not_yet[place] -= chance
    return 1 - prod(not_yet), useful_links
