"""The ceiling's linear programs over paths, which grow by the paths that their prices favour."""

import math
from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np

from qnexp.ceiling.paths import PATHS_PER_SEARCH, Column, Paths
from qnexp.network.network import Floats
from qnexp.routing.graph import Route
from qnexp.schedulers.highs import add_columns, new_program, solve

_TOLERANCE = 1e-3
_MOST_ROUNDS, _DEMANDS_FOR_SIMPLEX = 200, 1000
_SMOOTH_ROUNDS = ((1, 2), (5, 2), (15, 2), (40, 8), (60, 0))
"""How sharp the smoothed prices are, and how many paths each search then looks for."""
_SMOOTH_STEPS, _SHARPEST = 200, 60
_NEAR = 1.08
"""A path that costs at most this many times its demand's cheapest is kept."""
_TINY, _LARGEST_ENTRY = 1e-3, 1e8


class Program:
    """Its rows are the capacities and then the demands, and its columns the uses of paths.

    With a `rate`, it maximizes the gain in all, and no demand gets more than its share of the rate.
    Without, it maximizes the rate of which every demand gets its whole share.
    """

    def __init__(self, paths: Paths, shares: Floats, rate: float | None) -> None:
        self._paths, self._capacity, self._shares, self._rate = paths, paths.capacity, shares, rate
        self._columns: dict[tuple[int, Route], Column] = {}
        self._smoothed: _Smoothed | None = None
        self._unit = 1.0
        """Of the gains as HiGHS sees them, since its tolerances would swallow tiny ones."""
        self._start()
        self.prices = np.zeros(len(self._capacity))

    @property
    def columns(self) -> Iterable[Column]:
        return self._columns.values()

    def add(self, columns: Iterable[Column]) -> int:
        """Returns how many were new or changed."""
        known = self._columns
        new = {each[:2]: each for each in columns if each.gain or each[:2] in known}
        new = {key: each for key, each in new.items() if known.get(key) != each}
        changed = not known.keys().isdisjoint(new)
        known |= new
        unit = self._usual_unit()
        if changed or not 0.01 < unit / self._unit < 100:
            self._unit = unit
            self._start()
        else:
            self._load(list(new.values()))
        return len(new)

    def maximize(self) -> float:
        """Adds paths until the best that the searches find could add less than 0.1%.

        Paths that are in use are then sampled more closely where that matters, and it goes on.
        """
        if self._rate is None and len(self._shares) > _DEMANDS_FOR_SIMPLEX:
            self._narrow_down()
        bound, counts = np.inf, iter(PATHS_PER_SEARCH)
        count = next(counts)
        for _ in range(_MOST_ROUNDS):
            value, worth = self._solve()
            in_use = self.in_use(worth)
            added = 0
            if not self._paths.is_complete:
                added = self.add(self._paths.promising(self.prices, worth, count))
            bound = self._bound() if added else value
            if bound > value * (1 + _TOLERANCE) + 1e-9 * self._unit:
                continue
            if self.add(self._paths.refined(in_use)):
                continue
            if self._paths.is_complete or not (count := next(counts, 0)):
                break
        return max(bound, value)

    def in_use(self, worth: Floats | None = None) -> dict[Column, float]:
        """The columns that the value rests on, each with its part of the value, largest first."""
        worth = self._solve()[1] if worth is None else worth
        uses = self._highs.getSolution().col_value[self._rate is None :]
        parts = {
            column: part
            for column, use in zip(self.columns, uses, strict=False)
            if use and (part := use * column.gain * worth.item(column.demand) * self._unit) > 0
        }
        return dict(sorted(parts.items(), key=lambda each: -each[1]))

    def gain_from(self, extra: dict[int, float]) -> float:
        """What that much more capacity in those rows would add, on the paths found so far."""
        if self._smoothed:
            return self._smoothed.gain_from(self._capacity, extra)
        highs = self._highs
        highs.setOptionValue("solver", "simplex")  # It goes on from the last answer.
        before, prices, basis = self._solve()[0], self.prices, highs.getBasis()
        for row, more in extra.items():
            highs.changeRowBounds(row, -np.inf, self._capacity[row] + more)
        after = self._solve()[0]
        for row in extra:
            highs.changeRowBounds(row, -np.inf, self._capacity[row])
        highs.setBasis(basis)
        self.prices = prices
        return max(0.0, round((after - before) / self._unit, 9)) * self._unit

    def _narrow_down(self) -> None:
        """Finds about the right paths by smoothed prices, which cost far less than exact ones.

        Most demands are then left with one path, and HiGHS has only the rest to decide.
        """
        pool = {key: each for key, each in self._columns.items() if each.gain}
        if self._paths.is_complete or len({key[0] for key in pool}) < len(self._shares):
            return
        prices = np.ones(len(self._capacity))
        for sharpness, count in _SMOOTH_ROUNDS:
            self._smoothed = smoothed = _Smoothed(pool.values(), self._shares, prices)
            prices, cheapest = smoothed.settle(self._capacity, sharpness)
            if count:
                found = self._paths.promising(prices, cheapest * _NEAR, count)
                pool |= {each[:2]: each for each in found}
        self._columns = {each[:2]: each for each in smoothed.near_cheapest()}
        self._start()

    def _usual_unit(self) -> float:
        most = np.zeros(len(self._shares))
        for column in self.columns:
            most[column.demand] = max(most[column.demand], column.gain)
        if not most.any():
            return 1.0
        unit = float((most / self._shares)[most > 0].min() if self._rate is None else most.max())
        return unit if unit < _TINY else 1.0

    def _start(self) -> None:
        # A demand's row is divided by its share, so that the tolerances mean the same for all.
        wanted = np.full(len(self._shares), (self._rate or 0.0) / self._unit)
        limits = np.concatenate([self._capacity, wanted])
        is_large = self._rate is None and len(self._shares) > _DEMANDS_FOR_SIMPLEX
        self._highs = new_program(limits, solver="ipm" if is_large else "choose")
        if self._rate is None:
            rows = range(len(self._capacity), len(limits))
            add_columns(self._highs, [1.0], [[(row, 1.0) for row in rows]])
        self._load(list(self.columns))

    def _load(self, columns: Sequence[Column]) -> None:
        entries, sign = [], -1 if self._rate is None else 1
        for demand, _, gain, claims in columns:
            served = min(gain / self._unit / self._shares[demand], _LARGEST_ENTRY)
            entries.append((*claims, (len(self._capacity) + demand, sign * served)))
        gains = [0.0 if self._rate is None else each.gain / self._unit for each in columns]
        add_columns(self._highs, gains, entries)

    def _solve(self) -> tuple[float, Floats]:
        """The value, and what a unit of each demand's gain is worth at the margin."""
        if not self._highs.getNumCol():
            return 0.0, np.ones(len(self._shares))
        solve(self._highs)
        duals = np.abs(self._highs.getSolution().row_dual)
        self.prices, of_demands = duals[: len(self._capacity)], duals[len(self._capacity) :]
        worth = of_demands / self._shares
        value = abs(self._highs.getObjectiveValue()) * self._unit
        return value, (worth if self._rate is None else 1 - worth) / self._unit

    def _bound(self) -> float:
        """By duality, no use of the paths found beats this, whatever the prices are."""
        prices = self.prices * self._unit
        price_of, cheapest = prices.tolist(), np.full(len(self._shares), np.inf)
        for demand, _, gain, claims in self.columns:
            if gain:
                price = sum(price_of[place] * amount for place, amount in claims) / gain
                cheapest[demand] = min(cheapest[demand], price)
        rent = float(prices @ np.where(prices > 0, self._capacity, 0))
        if self._rate is None or self._rate == math.inf:
            cost = float(self._shares @ cheapest if self._rate is None else cheapest.min())
            return rent / cost if cost else np.inf
        return rent + self._rate * float(self._shares @ np.maximum(1 - cheapest, 0))


class _Smoothed:
    """The program of the common rate, solved to about 0.1% by prices that follow their rows' loads.

    Each demand spreads over its columns by a power of their costs, the `sharpness`.
    """

    def __init__(self, columns: Iterable[Column], shares: Floats, prices: Floats) -> None:
        from scipy.sparse import csr_matrix

        self._columns, self._shares, self._prices = sorted(columns), shares, prices
        numbers, rows, amounts = zip(
            *(
                (n, row, amount / each.gain)
                for n, each in enumerate(self._columns)
                for row, amount in each.claims
            ),
            strict=True,
        )
        self._takes = csr_matrix((amounts, (numbers, rows)), (len(self._columns), len(prices)))
        self._used = self._takes.getnnz(0) > 0
        self._demands = np.array([each.demand for each in self._columns])
        self._firsts = np.searchsorted(self._demands, np.arange(len(shares)))
        self._rate: float | None = None

    def settle(self, capacity: Floats, sharpness: float) -> tuple[Floats, Floats]:
        """The prices at which the rows are about equally full, and each demand's least cost."""
        self._prices = self._balanced(capacity, sharpness)
        return self._prices, self._cheapest(self._takes @ self._prices)

    def near_cheapest(self) -> Iterable[Column]:
        costs = self._takes @ self._prices
        return compress(self._columns, costs <= _NEAR * self._cheapest(costs)[self._demands])

    def gain_from(self, capacity: Floats, extra: dict[int, float]) -> float:
        more = capacity.copy()
        more[list(extra)] += list(extra.values())
        self._rate = self._rate or self._bound(capacity)
        gain = self._bound(more) - self._rate
        return gain if gain > _TOLERANCE / 5 * self._rate else 0.0

    def _bound(self, capacity: Floats) -> float:
        prices = self._balanced(capacity, _SHARPEST)
        return float(prices @ capacity / (self._shares @ self._cheapest(self._takes @ prices)))

    def _cheapest(self, costs: Floats) -> Floats:
        return np.minimum.reduceat(costs, self._firsts)

    def _balanced(self, capacity: Floats, sharpness: float) -> Floats:
        used, demands, room = self._used, self._demands, capacity.clip(1e-100)
        logs = np.log((self._prices / self._prices[used].mean()).clip(0.01))
        gives, speed = self._takes.T.tocsr(), np.zeros(len(logs))
        for _ in range(_SMOOTH_STEPS):
            prices: Floats = np.exp(logs) * used
            costs = self._takes @ prices
            weights = (self._cheapest(costs)[demands] / costs) ** sharpness
            loads = gives @ (
                weights * (self._shares / np.add.reduceat(weights, self._firsts))[demands]
            )
            fullness = loads / room * (prices @ room) / (prices @ loads)
            speed = 0.9 * speed + np.log(fullness.clip(0.5, 2)) / (sharpness + 4)
            logs = (logs + speed).clip(-8, 30)
        return prices
