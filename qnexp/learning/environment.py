"""The slot loop as a Gymnasium environment, in which one step picks one path."""

import logging
from bisect import bisect_left
from operator import attrgetter
from typing import Any

import gymnasium
import numpy as np

from qnexp.files.messages import held_back
from qnexp.learning.agents import picking_for
from qnexp.learning.picking import Mask, Matrix
from qnexp.learning.settings import PpoSettings
from qnexp.routing.router import Router
from qnexp.simulation.loop import Simulation
from qnexp.simulation.scenario import Scenario

log = logging.getLogger(__name__)

FIRST_TRAINING_SEED = 2**63
"""A run's `seed` is below this, so no episode has the requests of any run."""


class SchedulingEnv(gymnasium.Env[Matrix, np.int64]):
    """An action is a row of the observation; `action_masks()` says which rows can be picked.

    The other rows are zero, and choosing one ends the slot with the paths picked so far. A slot's
    reward comes with its last pick, for which `info["slot_ended"]` is true. Slots that offer no
    path pass by themselves. An episode is truncated after `slots` slots, and never terminates.

    It can be deep-copied or pickled at any step, and the copy goes on exactly as it does.
    """

    def __init__(
        self, scenario: Scenario, settings: PpoSettings, router: Router | None = None
    ) -> None:
        self._scenario = scenario
        self._router = router or Router(scenario.network, scenario.physics)
        self.picking = picking_for(scenario, settings)
        largest = np.finfo(np.float32).max
        self.observation_space = gymnasium.spaces.Box(-largest, largest, self.picking.shape)
        self.action_space = gymnasium.spaces.Discrete(self.picking.shape[0])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Matrix, dict[str, Any]]:
        super().reset(seed=seed)
        episode = {
            "seed": FIRST_TRAINING_SEED + int(self.np_random.integers(2**63)),
            "slots": self._scenario.slots + 1,  # The last observation looks into one more.
        }
        scenario = self._scenario.model_copy(update=episode)
        with held_back():  # What its files hold is said once, not for every episode.
            self._simulation = Simulation(scenario, router=self._router)
        self._open_slot()
        return self.picking.observation(), {}

    def step(self, action: int | np.int64) -> tuple[Matrix, float, bool, bool, dict[str, Any]]:
        if allowed := action in self.picking.choices:
            self.picking.pick(int(action))
        slot_ended = not (allowed and self.picking.choices)
        reward = self.end_slot() if slot_ended and not self.over else 0.0
        return self.picking.observation(), reward, False, self.over, {"slot_ended": slot_ended}

    def end_slot(self) -> float:
        """Try the paths picked so far, go on to the next slot, and return the reward."""
        reward = self.picking.reward(self._simulation.close_slot(self.picking.allocation))
        self._open_slot()
        return reward

    def action_masks(self) -> Mask:
        return self.picking.mask()

    @property
    def over(self) -> bool:
        return self._simulation.index >= self._scenario.slots

    def _open_slot(self) -> None:
        self.arrived: list[float] = []
        """The value of the new requests, for each slot since the last that had a pick."""
        while True:
            self.picking.begin(slot := self._simulation.open_slot())
            first_new = bisect_left(slot.queue, slot.index, key=attrgetter("arrival_slot"))
            self.arrived.append(self.picking.value_of(slot.queue[first_new:]))
            if self.picking.choices or self.over:
                return
            self._simulation.close_slot({})


def check_once(scenario: Scenario) -> None:
    """Refuse parts that do not suit each other, and say what a run would say of its traffic."""
    Simulation(scenario)
    for warning in scenario.arrivals.warnings(scenario.network, scenario.slots):
        log.warning(warning)
