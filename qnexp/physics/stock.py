"""The pairs that links keep from slot to slot."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

import numpy as np

from qnexp.limits import MAX_SLOTS
from qnexp.network.network import Floats, Integers, Network
from qnexp.physics.repeater import RepeaterPhysics
from qnexp.physics.stock_steps import discard, refill


class Stock:
    """A link's pairs lie side by side in `_made_in`, oldest first, as the slots that made them."""

    def __init__(
        self,
        network: Network,
        physics: RepeaterPhysics,
        cutoff_slots: int | None,
        newest_first: bool,
        rng: np.random.Generator,
    ) -> None:
        self._physics, self.newest_first, self._rng = physics, newest_first, rng
        self._room = network.channels
        self._first = np.concatenate([[0], network.channels.cumsum()])
        self._made_in = np.zeros(self._first[-1], np.int64)
        self.counts = np.zeros(len(network.links), np.int64)
        """The pairs of each link when the scheduler looks."""
        self._left = self.counts.copy()
        """Those that no path has used yet."""
        slot_s = physics.slot_us * 1e-6
        self._depolarizing = 2 * physics.depolarizing_rate_hz * slot_s
        self._dephasing = 2 * physics.memory_dephasing_rate_hz * slot_s
        self._last_age = self._last_ages(physics.link_weights(network), cutoff_slots)
        self._network: Network | None = None
        self.slot = self.made = self.used = self.expired = self.lost = self.age_used = 0
        self._open_views()

    def chances(self, network: Network) -> Floats:
        """That an empty channel of each link makes a pair within a slot."""
        physics = self._physics
        attempts = round(physics.slot_us * 1000) // physics.periods_ns(network)
        log_failure = physics.log_failure(network.length_km * network.attenuation_db_km)
        chances: Floats = -np.expm1(attempts * np.maximum(log_failure, -1e3))
        return chances * (physics.link_efficiency > 0)

    def refill(self, network: Network) -> int:
        """Lose the pairs of links that are down, and make new ones. Returns the pairs in stock."""
        if network is not self._network:
            self._network, self._chances = network, self.chances(network)
            self._channels = np.minimum(network.channels, self._room)
            self._turns = np.arange(len(network.links))
        draws = self._rng.random(len(self._made_in))
        if network.limits_memory:
            self._turns = self._rng.permutation(len(network.links))
        made, lost, held = refill(
            self._made_in, self._first, self.counts, self._left, self._channels,
            self._chances, draws, self._turns, network.links, network.memories, self.slot,
        )  # fmt: skip
        self.made += made
        self.lost += lost
        return int(held)

    def grow_older(self) -> None:
        """Forget the pairs that were used, and discard those that are too old."""
        self.expired += discard(
            self._made_in, self._first, self.counts, self._left, self._last_age,
            self.newest_first, self.slot,
        )  # fmt: skip
        self.slot += 1

    def ages(self, link: int) -> tuple[int, ...]:
        """In slots, in the order in which the link hands its pairs out."""
        made_in = self._made_in[self._first[link] :][: self.counts[link]]
        return tuple((self.slot - made_in[:: -1 if self.newest_first else 1]).tolist())

    def total_age(self, links: Sequence[int], left: Sequence[int]) -> int | None:
        """Of the next pair of each link, given how many each has left. None if one has none."""
        total, first, held, made_in = 0, self._first_view, self.held, self._made_in_view
        for link in links:
            if not (count := left[link]):
                return None
            total += made_in[first[link] + (count - 1 if self.newest_first else held[link] - count)]
        return self.slot * len(links) - total

    def use(self, links: Sequence[int]) -> int:
        """Hand out the next pair of each link. Returns their total age."""
        age = self.total_age(links, self._left_view) or 0
        for link in links:
            self._left_view[link] -= 1
        self.used += len(links)
        self.age_used += age
        return age

    def fidelity(self, fresh_weight: float, total_age: int) -> float:
        weight = fresh_weight * math.exp(-self._depolarizing * total_age)
        return (1 + weight * (1 + 2 * math.exp(-self._dephasing * total_age))) / 4

    def _last_ages(self, weights: Floats, cutoff_slots: int | None) -> Integers:
        """The age at which each link's pairs are discarded, by bisection."""
        distinct, place = np.unique(weights, return_inverse=True)
        ages = range(MAX_SLOTS if cutoff_slots is None else min(cutoff_slots, MAX_SLOTS))

        def last_age(weight: float) -> int:
            def spoilt(age: int) -> bool:
                return not self._physics.passes(self.fidelity(weight, age))

            return 0 if spoilt(0) else bisect_left(ages, True, key=spoilt)

        return np.array([last_age(weight) for weight in distinct.tolist()])[place]

    def _open_views(self) -> None:
        # A memoryview reads single entries several times faster than the array behind it.
        self.held, self._left_view = self.counts.data, self._left.data
        self._first_view, self._made_in_view = self._first.data, self._made_in.data

    def __getstate__(self) -> dict[str, Any]:
        return {key: each for key, each in vars(self).items() if not isinstance(each, memoryview)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._open_views()
