"""The two linear programs over paths, which grow by the paths that their prices favour."""

from collections.abc import Iterable
from typing import Any

import highspy
import numpy as np

from qnexp.analysis.capacity.paths import Column, Paths
from qnexp.network.network import Floats
from qnexp.schedulers.highs import solved

_TOLERANCE = 1e-3
_MOST_ROUNDS, _FLOWS_FOR_SIMPLEX = 200, 1000
_PATHS_PER_SEARCH = (2, 8)


class Program:
    """Its rows are the capacities and then the flows, and its columns the uses of paths.

    With a `rate`, it maximizes the successes a slot, and no flow gets more than its requests.
    Without, it maximizes the rate at which every flow gets all of them.
    """

    def __init__(self, capacity: Floats, shares: Floats, rate: float | None) -> None:
        self._capacity, self._shares, self._rate = capacity, shares, rate
        self.columns: dict[Column, None] = {}
        self._highs = highs = highspy.Highs()  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        # A flow's row is divided by its share, so that HiGHS's tolerances mean the same for all.
        limits = np.concatenate([capacity, np.full(len(shares), rate or 0.0)])
        highs.addRows(len(limits), np.full(len(limits), -np.inf), limits, 0, [], [], [])
        if rate is None:
            if len(shares) > _FLOWS_FOR_SIMPLEX:
                highs.setOptionValue("solver", "ipm")
            rows = np.arange(len(capacity), len(limits))
            highs.addCol(1.0, 0.0, np.inf, len(rows), rows, np.ones(len(rows)))
        self.prices = np.zeros(len(capacity))

    def add(self, columns: Iterable[Column]) -> int:
        new = [each for each in dict.fromkeys(columns) if each not in self.columns]
        self.columns.update(dict.fromkeys(new))
        starts, entries, sign = [], list[tuple[int, float]](), -1 if self._rate is None else 1
        for flow, successes, claims in new:
            starts.append(len(entries))
            entries += (
                *claims,
                (len(self._capacity) + flow, sign * successes / self._shares[flow]),
            )
        if new:
            gains = [0.0 if self._rate is None else each.successes for each in new]
            rows, amounts = map(list[Any], zip(*entries, strict=True))
            bounds = np.zeros(len(new)), np.full(len(new), np.inf)
            self._highs.addCols(len(new), gains, *bounds, len(rows), starts, rows, amounts)
        return len(new)

    def maximize(self, paths: Paths) -> float:
        """Adds paths until the best that the searches find could add less than 0.1%."""
        bound, counts = np.inf, iter(_PATHS_PER_SEARCH)
        count = next(counts)
        for _ in range(_MOST_ROUNDS):
            value, worth = self._solve()
            if paths.is_complete:
                return value
            added = self.add(paths.promising(self.prices, worth, count))
            bound = self._bound() if added else value
            if bound <= value * (1 + _TOLERANCE) + 1e-9 and not (count := next(counts, 0)):
                break
        return max(bound, value)

    def gain_from(self, rows: Iterable[int], extra: float) -> float:
        """What that much more capacity in each of the rows would add, on the paths found so far."""
        highs, rows = self._highs, list(rows)
        highs.setOptionValue("solver", "simplex")  # It goes on from the last answer.
        before, prices, basis = self._solve()[0], self.prices, highs.getBasis()
        for row in rows:
            highs.changeRowBounds(row, -np.inf, self._capacity[row] + extra)
        after = self._solve()[0]
        for row in rows:
            highs.changeRowBounds(row, -np.inf, self._capacity[row])
        highs.setBasis(basis)
        self.prices = prices
        return max(0.0, round(after - before, 9))

    def _solve(self) -> tuple[float, Floats]:
        """The value, and what a success of each flow is worth at the margin."""
        if not self._highs.getNumCol():
            return 0.0, np.ones(len(self._shares))

        def run(threads: int) -> Any:
            self._highs.setOptionValue("threads", threads)
            self._highs.run()
            return self._highs

        duals = np.abs(solved(run)[0].getSolution().row_dual)
        self.prices, of_flows = duals[: len(self._capacity)], duals[len(self._capacity) :]
        worth = of_flows / self._shares
        return abs(self._highs.getObjectiveValue()), worth if self._rate is None else 1 - worth

    def _bound(self) -> float:
        """By duality, no use of the paths found beats this, whatever the prices are."""
        prices, cheapest = self.prices.tolist(), np.full(len(self._shares), np.inf)
        for flow, successes, claims in self.columns:
            price = sum(prices[place] * amount for place, amount in claims) / successes
            cheapest[flow] = min(cheapest[flow], price)
        rent = float(self.prices @ np.where(self.prices > 0, self._capacity, 0))
        if self._rate is not None:
            return rent + self._rate * float(self._shares @ np.maximum(1 - cheapest, 0))
        cost = float(self._shares @ cheapest)
        return rent / cost if cost else np.inf
