"""The state and reward of an agent that runs on any network, and may stop early."""

import numpy as np

from qnexp.errors import InputError
from qnexp.learning.conflicts import add_path, candidates_of, greedy_worth
from qnexp.learning.graph_extras import NEEDS, STOCK, Sight, StockColumns, needs_columns
from qnexp.learning.graph_features import FEATURES, features_of
from qnexp.learning.picking import Matrix, Picking
from qnexp.learning.settings import PpoSettings
from qnexp.network.network import Integers
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Outcome, Slot

_PROSPECT_SCALE = 10  # Picks differ by hundredths of a success, as little as the critic's jitter.


class GraphPicking(Picking):
    """The last row stops. It is offered once no request without a path has one that fits.

    An agent that values later slots may stop at any time, and so let requests wait.
    """

    def __init__(self, scenario: Scenario, settings: PpoSettings, columns: int | None) -> None:
        super().__init__(scenario, settings)
        self.sight, offered = Sight.of(scenario, columns), Sight.of(scenario)
        if self.sight.stock and not offered.stock:
            raise InputError(
                "the policy was trained under pairs=stored, and reads the stock of pairs, which "
                "this run lacks; set pairs=stored, or train a policy without it"
            )
        self._columns = len(self.sight.columns)
        self._looks_ahead = settings.slot_discount is not None
        self._counts_losses = not (any(offered) or self._looks_ahead)

    @property
    def shape(self) -> tuple[int, int]:
        return self.max_requests * self.settings.candidates + 1, self._columns

    def begin(self, slot: Slot) -> None:
        super().begin(slot)
        self._links_used, self._may_stop = 0, False
        if not self.choices:
            return
        self._candidates = candidates_of([paths for _, paths in self._offers])
        self._weigh_requests()
        if self.sight.needs:
            self._needs_columns = needs_columns(slot, self._offers)
        if self.sight.stock:
            self._stock_columns = StockColumns(slot, self._offers)
        if self._looks_ahead:
            self._offer_to_stop()

    def pick(self, row: int) -> None:
        if row == self.shape[0] - 1:
            self.choices = []
            return
        if self._may_stop:
            self.choices.pop()
        super().pick(row)
        add_path(self._candidates, row, self._missing)
        self._links_used += self._rows[row][1].hops
        self._offer_to_stop()

    def features(self) -> Matrix:
        if not self.choices:
            return np.zeros((0, self._columns), np.float32)
        rows, free, failure = self._paths_left(), self._free.counts(), self._missing.sum(axis=1)
        common = features_of(self._candidates, rows, failure, free, self._may_stop)
        if not any(self.sight):
            return common
        matrix = np.zeros((len(common), self._columns), np.float32)
        matrix[:, : len(FEATURES)] = common
        if self.sight.needs:
            matrix[: len(rows), len(FEATURES) :][:, : len(NEEDS)] = self._needs_columns[rows]
        if self.sight.stock:
            self._stock_columns.fill(matrix[:, -len(STOCK) :], rows, free)
        return matrix

    def reward(self, outcome: Outcome) -> float:
        """The value delivered, less the price of the links.

        Where no pick can change what later slots offer, each request in the matrix costs 1.
        """
        cost = len(self._offers) if self._counts_losses else 0
        delivered = self.value_of(outcome.winners)
        return delivered - cost - self.settings.link_price * outcome.links_used

    def prospect(self) -> float:
        """The expected value less the links' price, if the rest went by gain per link."""
        price, free = self.settings.link_price / self._top_worth, self._free.counts()
        still_missing = self._missing @ np.arange(1, self._missing.shape[1] + 1)
        so_far = float((self._at_stake - still_missing).sum()) - price * self._links_used
        to_come = greedy_worth(self._candidates, self._paths_left(), self._missing, free, price)
        scale = 1 if self._looks_ahead else _PROSPECT_SCALE
        return scale * (so_far + to_come) * (self._top_worth / self.top_value)

    def _weigh_requests(self) -> None:
        """`_missing[request, n]` is the chance that it is n + 1 pairs short, times a pair's worth.

        The worth is relative to the matrix's highest, so it is 1 where requests state no needs.
        """
        needs = [self._slot.needs(request) for request, _ in self._offers]
        worths = np.array([each.value / each.pairs for each in needs])
        wanted = np.array([min(each.pairs, self.settings.candidates) for each in needs])
        self._top_worth = float(worths.max()) or 1.0
        self._missing = np.zeros((len(needs), wanted.max()))
        self._missing[np.arange(len(needs)), wanted - 1] = worths / self._top_worth
        self._at_stake = wanted * worths / self._top_worth

    def _offer_to_stop(self) -> None:
        self._may_stop = bool(self.choices) and (
            self._looks_ahead
            or all(self._rows[other][0] in self._paths for other in reversed(self.choices))
        )
        if self._may_stop:
            self.choices.append(self.shape[0] - 1)

    def _paths_left(self) -> Integers:
        return np.array(self.choices[:-1] if self._may_stop else self.choices, np.int64)
