"""The paper's state and reward."""

import numpy as np

from qnexp.learning.picking import Matrix, Picking, Scorer
from qnexp.learning.settings import PpoSettings
from qnexp.schedulers.protocol import Slot
from qnexp.simulation.loop import Outcome
from qnexp.simulation.scenario import Scenario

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
        self._queued = len(slot.queue)
        self._matrix = np.zeros((len(self._rows), self._columns), np.float32)
        cells = self._matrix.data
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
        """R = α·l_s/l_u + β·N_s/min(N_r, N_m) − γ·N_f."""
        served, winners, links_used = outcome
        if not served:
            return 0.0
        efficiency = sum(path.hops for path in winners.values()) / links_used
        success_ratio = len(winners) / min(self._queued, self.most_arrivals)
        return (
            self.settings.efficiency_weight * efficiency
            + self.settings.success_weight * success_ratio
            - self.settings.failure_weight * (len(served) - len(winners))
        )
