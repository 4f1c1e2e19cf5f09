"""The ceiling's linear programs over paths, which grow by the paths that their prices favour."""

import math
from collections.abc import Iterable
from functools import cached_property
from itertools import compress

import numpy as np

from qnexp.ceiling.paths import FEW_PATHS, MANY_PATHS, Column, Paths
from qnexp.network.network import Floats
from qnexp.routing.graph import Route
from qnexp.schedulers.highs import add_columns, new_program, solve

_TOLERANCE = 1e-3
_MOST_ROUNDS, _DEMANDS_FOR_SIMPLEX = 200, 1000
_SMOOTH_ROUNDS = ((1, FEW_PATHS), (5, FEW_PATHS), (15, FEW_PATHS), (40, MANY_PATHS))
"""How sharp the smoothed prices are, and how many paths each search then looks for."""
_SMOOTH_STEPS, _SHARPEST = 200, 60
_NEAR = 1.08
"""A path that costs at most this many times its demand's cheapest is kept."""
_TINY, _LARGEST_ENTRY = 1e-3, 1e8


class Program:
    """It is solved when it is made. Its rows are the capacities and then the demands.

    Each demand's paths must gain its share of a rate. Without a `rate`, all demands have the same
    one, which it maximizes. Otherwise each has its own, up to `rate`, and it maximizes the gain.
    """

    def __init__(
        self, paths: Paths, shares: Floats, rate: float | None, more: Iterable[Column] = ()
    ) -> None:
        self.paths, self._capacity, self.shares, self._rate = paths, paths.capacity, shares, rate
        self.columns: dict[tuple[int, Route], Column] = {}
        self._is_large = rate is None and len(shares) > _DEMANDS_FOR_SIMPLEX
        self._smoothed: _Smoothed | None = None
        self._unit = 1.0
        """Of the gains as HiGHS sees them, since its tolerances would swallow tiny ones."""
        self._start()
        self.add([*(paths.column(*each) for each in paths.first), *more])
        if self._is_large and not paths.is_complete and len(self.served) == len(shares):
            self._narrow_down()
        self.value = self._maximize()

    @property
    def served(self) -> set[int]:
        """The demands that have a path."""
        return {column.demand for column in self.columns.values() if column.gain}

    def add(self, columns: Iterable[Column]) -> bool:
        """Returns whether any was new or changed."""
        known = self.columns
        new = {each[:2]: each for each in columns if each.gain or each[:2] in known}
        new = {key: each for key, each in new.items() if known.get(key) != each}
        changed = not known.keys().isdisjoint(new)
        known |= new
        unit = self._usual_unit()
        if changed or not 0.01 < unit / self._unit < 100:
            self._unit = unit
            self._start()
        else:
            self._load(new.values())
        return bool(new)

    def price_of(self, extra: dict[int, float]) -> float:
        """At most what that much more capacity in those rows would add."""
        return float(self.prices[list(extra)] @ list(extra.values()))

    def gain_from(self, extra: dict[int, float]) -> float:
        """What it does add, on the paths found so far."""
        if self.price_of(extra) <= 1e-9:
            return 0.0
        if self._smoothed:
            return self._smoothed.gain_from(extra)
        self._highs.setOptionValue("solver", "simplex")  # It goes on from the last answer.
        values, basis = [], self._highs.getBasis()
        for added in (1, 0):
            self._highs.setBasis(basis)
            for row, more in extra.items():
                self._highs.changeRowBounds(row, -np.inf, self._capacity[row] + added * more)
            values.append(self._solve())
        return max(0.0, round((values[0] - values[1]) / self._unit, 9)) * self._unit

    def _in_use(self) -> dict[Column, float]:
        """The columns that the value rests on, each with its part of the value, largest first."""
        uses = self._highs.getSolution().col_value[-len(self.columns) :]
        parts = {
            column: part
            for column, use in zip(self.columns.values(), uses, strict=False)
            if use and (part := use * column.gain * self._worth.item(column.demand)) > 0
        }
        return dict(sorted(parts.items(), key=lambda each: -each[1]))

    def _maximize(self) -> float:
        """Adds paths until the best that the searches find could add less than 0.1%.

        Paths that are in use are then sampled more closely where that matters, and it goes on.
        """
        count = FEW_PATHS
        for _ in range(_MOST_ROUNDS):
            value, self.in_use = self._solve(), self._in_use()
            added = self.add(self.paths.promising(self.prices, self._worth, count))
            bound = self._bound() if added else value
            is_close = bound <= value * (1 + _TOLERANCE) + 1e-9 * self._unit
            if is_close and not self.add(self.paths.refined(self.in_use)):
                if self.paths.is_complete or count == MANY_PATHS:
                    break
                count = MANY_PATHS
        return max(bound, value)

    def _narrow_down(self) -> None:
        """Finds about the right paths by smoothed prices, which cost far less than exact ones.

        Most demands are then left with one path, and HiGHS has only the rest to decide.
        """
        pool, prices = self.columns, np.ones(len(self._capacity))
        for sharpness, count in _SMOOTH_ROUNDS:
            smoothed = _Smoothed(pool.values(), self.shares, self._capacity, prices, sharpness)
            prices = smoothed.prices
            found = self.paths.promising(prices, smoothed.cheapest(prices) * _NEAR, count)
            pool |= {each[:2]: each for each in found}
        self._smoothed = _Smoothed(pool.values(), self.shares, self._capacity, prices, _SHARPEST)
        self.columns = {each[:2]: each for each in self._smoothed.near_cheapest()}
        self._start()

    def _usual_unit(self) -> float:
        most = np.zeros(len(self.shares))
        for demand, _, gain, _ in self.columns.values():
            most[demand] = max(most[demand], gain)
        unit = (most / self.shares)[most > 0].min(initial=1) if self._rate is None else most.max()
        return float(unit) if 0 < unit < _TINY else 1.0

    def _start(self) -> None:
        # A demand's row is divided by its share, so that the tolerances mean the same for all.
        rows = [(len(self._capacity) + demand, 1.0) for demand in range(len(self.shares))]
        limits = np.concatenate([self._capacity, np.zeros(len(rows))])
        self._highs = new_program(limits, solver="ipm" if self._is_large else "choose")
        if self._rate is None:
            add_columns(self._highs, [1.0], [rows])
        else:
            add_columns(self._highs, self.shares, [[row] for row in rows], self._rate / self._unit)
        self._load(self.columns.values())

    def _load(self, columns: Iterable[Column]) -> None:
        entries = []
        for demand, _, gain, claims in columns:
            served = min(gain / self._unit / self.shares[demand], _LARGEST_ENTRY)
            entries.append((*claims, (len(self._capacity) + demand, -served)))
        add_columns(self._highs, np.zeros(len(entries)), entries)

    def _solve(self) -> float:
        """It also finds the `prices`, and the worth of each demand's gain at the margin."""
        solve(self._highs)
        duals = np.abs(self._highs.getSolution().row_dual)
        self.prices, of_demands = np.split(duals, [len(self._capacity)])
        self._worth: Floats = of_demands / self.shares / self._unit
        return abs(self._highs.getObjectiveValue()) * self._unit

    def _bound(self) -> float:
        """By duality, no use of the paths found beats this, whatever the prices are."""
        prices = self.prices * self._unit
        price_of, cheapest = prices.tolist(), np.full(len(self.shares), np.inf)
        for each in self.columns.values():
            if each.gain:
                cheapest[each.demand] = min(cheapest[each.demand], each.price(price_of) / each.gain)
        rent = float(prices @ np.where(prices > 0, self._capacity, 0))
        if self._rate is None or self._rate == math.inf:
            cost = float(self.shares @ cheapest if self._rate is None else cheapest.min())
            return rent / cost if cost else np.inf
        return rent + self._rate * float(self.shares @ np.maximum(1 - cheapest, 0))


class _Smoothed:
    """The program of the common rate, solved to about 0.1% by prices that follow their rows' loads.

    Each demand spreads over its columns by a power of their costs, the `sharpness`.
    """

    def __init__(
        self, columns: Iterable[Column], shares: Floats, room: Floats, start: Floats, sharpness: int
    ) -> None:
        from scipy.sparse import csr_matrix

        self._columns, self._shares, self._capacity = sorted(columns), shares, room
        amounts = [amount / each.gain for each in self._columns for _, amount in each.claims]
        rows = [row for each in self._columns for row, _ in each.claims]
        starts = np.cumsum([0, *(len(each.claims) for each in self._columns)])
        self._takes = csr_matrix((amounts, rows, starts), (len(self._columns), len(room)))
        self._demands = np.array([each.demand for each in self._columns])
        self._firsts = np.searchsorted(self._demands, np.arange(len(shares)))
        self.prices = self._balanced(start, room, sharpness)

    def cheapest(self, prices: Floats) -> Floats:
        """Each demand's least cost."""
        return np.minimum.reduceat(self._takes @ prices, self._firsts)

    def near_cheapest(self) -> Iterable[Column]:
        limits = _NEAR * self.cheapest(self.prices)[self._demands]
        return compress(self._columns, self._takes @ self.prices <= limits)

    def gain_from(self, extra: dict[int, float]) -> float:
        more = self._capacity.copy()
        more[list(extra)] += list(extra.values())
        gain = self._bound(more) - self._rate
        return gain if gain > _TOLERANCE / 5 * self._rate else 0.0

    @cached_property
    def _rate(self) -> float:
        return self._bound(self._capacity)

    def _bound(self, capacity: Floats) -> float:
        prices = self._balanced(self.prices, capacity, _SHARPEST)
        return float(prices @ capacity / (self._shares @ self.cheapest(prices)))

    def _balanced(self, prices: Floats, capacity: Floats, sharpness: float) -> Floats:
        """Moves the prices until the rows are about equally full."""
        used, demands, room = self._takes.getnnz(0) > 0, self._demands, capacity.clip(1e-100)
        logs = np.log((prices / prices[used].mean()).clip(0.01))
        gives, speed = self._takes.T.tocsr(), np.zeros(len(logs))
        for _ in range(_SMOOTH_STEPS):
            prices = np.exp(logs) * used
            costs = self._takes @ prices
            weights = (np.minimum.reduceat(costs, self._firsts)[demands] / costs) ** sharpness
            weights *= (self._shares / np.add.reduceat(weights, self._firsts))[demands]
            loads = gives @ weights
            fullness = loads / room * (prices @ room) / (prices @ loads)
            speed = 0.9 * speed + np.log(fullness.clip(0.5, 2)) / (sharpness + 4)
            logs = (logs + speed).clip(-8, 30)
        return prices
