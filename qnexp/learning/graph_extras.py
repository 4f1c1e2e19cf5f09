"""The graph agent's further columns, for requests' needs and for the stock of pairs."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from qnexp.learning.graph_features import FEATURES
from qnexp.learning.picking import Matrix, Offer
from qnexp.network.network import Integers
from qnexp.routing.path import Request
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Slot
from qnexp.simulation.supply import StoredPairs

NEEDS = ("log_value", "urgency", "log_pairs", "min_fidelity", "log_waited")
"""Of a row's request. Urgency is 1 over the slots that it has left, and 0 without a deadline."""

STOCK = ("fidelity", "log_age", "log_backlog", "log_least_stock", "path_fill", "network_fill")
"""A path's fidelity and its pairs' mean age at the start of the slot; the requests queued between
its ends; the pairs left on its barest link; and how full its links are, and all links."""


class Sight(NamedTuple):
    """Which further columns an observation has."""

    needs: bool
    stock: bool

    @classmethod
    def of(cls, scenario: Scenario, columns: int | None = None) -> Self:
        """That of a policy with so many columns, or else all that the scenario has."""
        every = (cls(needs, stock) for needs in (False, True) for stock in (False, True))
        offered = cls(scenario.states_needs, isinstance(scenario.pairs, StoredPairs))
        return next((each for each in every if len(each.columns) == columns), offered)

    @property
    def columns(self) -> tuple[str, ...]:
        return FEATURES + NEEDS * self.needs + STOCK * self.stock


def needs_columns(slot: Slot, offers: Sequence[Offer]) -> Matrix:
    """A row for each path on offer."""
    each = np.array([_needs_of(request, slot) for request, _ in offers], np.float32)
    return each.repeat([len(paths) for _, paths in offers], axis=0)


def _needs_of(request: Request, slot: Slot) -> tuple[float, ...]:
    _, min_fidelity, deadline_slots, value, pairs = slot.needs(request)
    waited = slot.index - request.arrival_slot
    urgency = 0 if deadline_slots is None else 1 / (deadline_slots - waited + 1)
    return math.log1p(value), urgency, math.log(pairs), min_fidelity or 0, math.log1p(waited)


class StockColumns:
    """Made once a slot. The last three columns change with every pick."""

    def __init__(self, slot: Slot, offers: Sequence[Offer]) -> None:
        backlog = Counter(frozenset((each.source, each.destination)) for each in slot.queue)
        self._paths = [path for _, paths in offers for path in paths]
        self._room = slot.network.channels
        self._fixed = [
            (
                path.fidelity or 0,
                math.log1p(sum(slot.pair_ages(link)[0] for link in path.links) / path.hops),
                math.log(backlog[frozenset((path.nodes[0], path.nodes[-1]))]),
            )
            for path in self._paths
        ]

    def fill(self, matrix: Matrix, rows: Integers, free: Integers) -> None:
        """Write these paths' columns into the first rows of `matrix`."""
        stock, room = free[: len(self._room)].tolist(), self._room.tolist()
        for place, row in enumerate(rows.tolist()):
            links = self._paths[row].links
            held = [stock[link] for link in links]
            fill = sum(held) / sum(room[link] for link in links)
            matrix[place, :-1] = *self._fixed[row], math.log(min(held)), fill
        matrix[:, -1] = sum(stock) / sum(room)
