"""The slot loop as a Gymnasium environment, in which one step picks one path."""

from bisect import bisect_left
from copy import copy
from operator import attrgetter
from typing import Any

import gymnasium
import numpy as np

from qnexp.learning.picking import Graph, Mask, Matrix, Pick, Picking, look_ahead
from qnexp.learning.scenarios import FIRST_TRAINING_SEED, Episodes
from qnexp.messages import warn
from qnexp.simulation.loop import Simulation
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Outcome, Slot


class SchedulingEnv(gymnasium.Env[Matrix, np.int64]):
    """An action is a row of the observation; `action_masks()` says which rows can be picked.

    The other rows are zero, and choosing one ends the slot with the paths picked so far. At the
    step that ends a slot, `info["slot_ended"]` is true, and `info` holds that `slot` and its
    `outcome`. The slot's reward comes with that step, unless `shaping` rewards each pick with its
    own effect on the reward that is expected. Slots that offer no path pass by themselves. An
    episode is truncated after `slots` slots and any cooldown, and never terminates.

    Under stored pairs, the stock that `info["slot"]` shows has already moved on to the next slot.

    It can be deep-copied or pickled at any step, and the copy goes on exactly as it does.
    """

    def __init__(
        self, episodes: Episodes, picking: Picking, slots: int, shaping: bool = False
    ) -> None:
        self._episodes, self.picking, self._shaping = episodes, picking, shaping
        self._slots, self._cools_down = slots, episodes.scenario.cooldown_slots > 0
        largest = np.finfo(np.float32).max
        self.observation_space = gymnasium.spaces.Box(-largest, largest, picking.shape)
        if picking.own_columns:  # A saved model keeps its space, so a run can check its features.
            vars(self.observation_space)["own_columns"] = picking.own_columns
        self.action_space = gymnasium.spaces.Discrete(picking.shape[0])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Matrix, dict[str, Any]]:
        """Under `ppo.networks` it draws a network, unless `options["network"]` gives a number."""
        super().reset(seed=seed)
        drawn, networks = int(self.np_random.integers(2**63)), self._episodes.networks or 1
        network = (options or {}).get("network", drawn) % networks
        slots = self._slots + (not self._cools_down)  # The last observation looks into one more.
        self._simulation = self._episodes.start(
            FIRST_TRAINING_SEED + drawn, FIRST_TRAINING_SEED + network, slots
        )
        self.picking.restart()
        self._open_slot()
        return self.picking.observation(), {}

    def step(self, action: int | np.int64) -> tuple[Matrix, float, bool, bool, dict[str, Any]]:
        picking, reward = self.picking, 0.0
        row = int(action) if action in picking.choices else None
        if self._shaping and picking.choices:
            reward = picking.credited_pick(row)
        elif row is not None:
            picking.pick(row)
        info = _Info(slot_ended=row is None or not picking.choices)
        if info["slot_ended"] and not self.over:
            info["slot"] = _EndedSlot.of(picking.slot)
            earned, info["outcome"] = self.end_slot()
            if not self._shaping:
                reward = earned
            elif picking.settings.slot_discount is not None:
                last = Pick(None, 0, credit=reward, ends_slot=True)
                look_ahead(last, picking, self.arrived)
                reward = last.credit
        return picking.observation(), reward, False, self.over, info

    def end_slot(self) -> tuple[float, Outcome]:
        """Try the paths picked so far, and go on to the next slot. Returns the reward too."""
        outcome = self._simulation.close_slot(self.picking.allocation)
        reward = self.picking.reward(outcome)
        self.picking.observe(outcome)
        self._open_slot()
        return reward, outcome

    def action_masks(self) -> Mask:
        return self.picking.mask()

    def graph(self) -> Graph:
        """The rows that can be picked, with the network's links and the links of each row."""
        return self.picking.graph()

    @property
    def over(self) -> bool:
        simulation = self._simulation
        return simulation.finished if self._cools_down else simulation.index >= self._slots

    def _open_slot(self) -> None:
        self.arrived: list[float] = []
        """The value of the new requests, for each slot since the last that had a pick."""
        while True:
            self.picking.begin(slot := self._simulation.open_slot())
            first_new = bisect_left(slot.queue, slot.index, key=attrgetter("arrival_slot"))
            self.arrived.append(self.picking.value_of(slot.queue[first_new:]))
            if self.picking.choices or self.over:
                return
            self.picking.observe(self._simulation.close_slot({}))


class _Info(dict[str, Any]):
    """Vector environments copy every step's info, which must not copy a slot's whole network."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Info":
        return _Info(self)


class _EndedSlot(Slot):
    """It compares by value, since Gymnasium's checker wants equal infos from equal seeds."""

    __slots__ = ()

    @classmethod
    def of(cls, slot: Slot) -> Slot:
        ended = copy(slot)
        ended.__class__ = cls
        return ended

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Slot) and (self.index, self.queue) == (other.index, other.queue)

    def __hash__(self) -> int:
        return hash((self.index, self.queue))


def check_once(scenario: Scenario) -> None:
    """Refuse parts that do not suit each other, and say what a run would say of its traffic."""
    Simulation(scenario)
    for warning in scenario.arrivals.warnings(scenario.network, scenario.slots):
        warn(warning)
