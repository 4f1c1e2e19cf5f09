"""A path over pairs that are in stock. What it would deliver changes from slot to slot."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import cast

from qnexp.causes import LOW_FIDELITY, NO_CAUSE, SWAP_FAILED
from qnexp.physics.backend import FIDELITY_TOLERANCE, Draw, PathLaw
from qnexp.physics.repeater import RepeaterPhysics
from qnexp.physics.stock import Stock
from qnexp.routing.path import Path


class StoredPath(Path):
    """Its figures are those of the pair that each of its links would hand out next."""

    @property
    def fidelity(self) -> float | None:
        """What it would deliver, good enough or not; None while one of its links has no pair."""
        return self._fidelity_with(self._stock.held)

    @property
    def success_probability(self) -> float:
        return self._swaps_work if self._passes_with(self._stock.held) else 0.0

    @property
    def law(self) -> PathLaw:
        if not (chance := self.success_probability):
            return PathLaw()
        return PathLaw((self._time_us,), (chance,), (cast(float, self.fidelity),))

    def _fits(self, left: Sequence[int]) -> bool:
        """A path whose chance reads 0 never does, though younger pairs may lie behind the next."""
        stock = self._stock
        return self._passes_with(left) and (stock.newest_first or self._passes_with(stock.held))

    def _passes_with(self, left: Sequence[int]) -> bool:
        """Whether it could succeed when each link has only this many of its pairs left."""
        fidelity = self._fidelity_with(left)
        return fidelity is not None and fidelity >= self._least and self._swaps_work > 0

    def _fidelity_with(self, left: Sequence[int]) -> float | None:
        ages = self._stock.total_age(self.links, left)
        return None if ages is None else self._stock.fidelity(self._fresh_weight, ages)

    def _draw(self, uniform: float) -> Draw:
        """Uses up its pairs."""
        fidelity = self._stock.fidelity(self._fresh_weight, self._stock.use(self.links))
        if uniform >= self._swaps_work:
            return math.inf, math.nan, SWAP_FAILED
        return self._time_us, fidelity, NO_CAUSE if fidelity >= self._least else LOW_FIDELITY

    @cached_property
    def _stock(self) -> Stock:
        return cast(Stock, self._context.stock)

    @property
    def _physics(self) -> RepeaterPhysics:
        return cast(RepeaterPhysics, self._context.physics)

    @cached_property
    def _least(self) -> float:
        return self._physics.fidelity_threshold - FIDELITY_TOLERANCE

    @cached_property
    def _fresh_weight(self) -> float:
        return self._physics.fresh_weight(self.chain)

    @cached_property
    def _swaps_work(self) -> float:
        return self._physics.swap_success ** (self.hops - 1)

    @cached_property
    def _time_us(self) -> float:
        return self._physics.slot_us + self._physics.flight_us(self.chain)
