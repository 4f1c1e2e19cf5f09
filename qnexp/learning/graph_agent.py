"""The state and reward of an agent that runs on any network, and may stop early."""

import numpy as np

from qnexp.learning.conflicts import candidates_of, greedy_worth
from qnexp.learning.graph_features import FEATURES, features_of
from qnexp.learning.picking import Matrix, Picking
from qnexp.network.network import Integers
from qnexp.simulation.slot import Outcome, Slot

_PROSPECT_SCALE = 10  # Picks differ by hundredths of a success, as little as the critic's jitter.


class GraphPicking(Picking):
    """The last row stops. It is offered once no request without a path has one that fits."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.max_requests * self.settings.candidates + 1, len(FEATURES)

    def begin(self, slot: Slot) -> None:
        super().begin(slot)
        if self.choices:
            self._candidates = candidates_of([paths for _, paths in self._offers])
        self._failure = np.ones(len(self._offers))
        """Each request's chance that all its picked paths fail."""
        self._links_used = 0
        self._may_stop = False

    def pick(self, row: int) -> None:
        if row == self.shape[0] - 1:
            self.choices = []
            return
        if self._may_stop:
            self.choices.pop()
        super().pick(row)
        path = self._rows[row][1]
        self._failure[self._candidates.request[row]] *= 1 - path.success_probability
        self._links_used += path.hops
        self._may_stop = bool(self.choices) and all(
            self._rows[other][0] in self.allocation for other in reversed(self.choices)
        )
        if self._may_stop:
            self.choices.append(self.shape[0] - 1)

    def features(self) -> Matrix:
        if not self.choices:
            return np.zeros((0, len(FEATURES)), np.float32)
        free = self._free.counts()
        return features_of(
            self._candidates, self._paths_left(), self._failure, free, self._may_stop
        )

    def reward(self, outcome: Outcome) -> float:
        """Minus the requests in the matrix that did not succeed, and the price of the links."""
        return (
            len(outcome.winners) - len(self._offers) - self.settings.link_price * outcome.links_used
        )

    def prospect(self) -> float:
        """The expected successes less the links' price, if the rest went by gain per link."""
        price, free = self.settings.link_price, self._free.counts()
        so_far = float((1 - self._failure).sum()) - price * self._links_used
        to_come = greedy_worth(self._candidates, self._paths_left(), self._failure, free, price)
        return _PROSPECT_SCALE * (so_far + to_come)

    def _paths_left(self) -> Integers:
        return np.array(self.choices[:-1] if self._may_stop else self.choices, np.int64)
