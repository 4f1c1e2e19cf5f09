"""Serving requests in a random order: the baseline that shows what an order is worth."""

import numpy as np
from pydantic import PrivateAttr

from qnexp.randomness import Stream, generator
from qnexp.schedulers.circuits import serve_in_order
from qnexp.settings import Settings
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Slot


class RandomOrder(Settings):
    """Serve the requests in a random order, each on its cheapest free path.

    The order is drawn anew in each slot, from the run's seed. It has no keys.

    >>> import qnexp
    >>> slot = qnexp.make_slot(qnexp.Line(nodes=2), [("0", "1"), ("1", "0")])
    >>> len(RandomOrder().schedule(slot))  # Either request may get the one channel.
    1
    """

    _rng: np.random.Generator = PrivateAttr(default_factory=lambda: generator(0, Stream.SCHEDULER))

    def start(self, scenario: Scenario) -> None:
        self._rng = generator(scenario.seed, Stream.SCHEDULER)

    def schedule(self, slot: Slot) -> Allocation:
        queue = list(slot.queue)
        self._rng.shuffle(queue)
        return serve_in_order(slot, queue)
