"""The slot loop as a Gymnasium environment, in which one step picks one path."""

from copy import copy
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from qnexp.learning.own_code import Teacher
from qnexp.learning.picking import GraphState, Mask, Matrix, Picking, new_requests
from qnexp.learning.scenarios import FIRST_TRAINING_SEED, Episodes
from qnexp.learning.settings import PpoSettings
from qnexp.simulation.slot import Outcome, Slot


class Step(NamedTuple):
    """What came of one pick."""

    credit: float
    """The reward that a built-in learner learns from."""
    discount: float
    """The weight of all that follows."""
    reward: float = 0.0
    outcome: Outcome | None = None
    """The slot's reward and outcome come with its last pick."""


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

    def __init__(self, episodes: Episodes, picking: Picking, slots: int, shaping: bool) -> None:
        self._episodes, self.picking, self._shaping = episodes, picking, shaping
        self._slots, self._cools_down = slots, episodes.scenario.cooldown_slots > 0
        largest = np.finfo(np.float32).max
        self.observation_space = gymnasium.spaces.Box(-largest, largest, picking.shape)
        # A saved model keeps its space, and so tells a run which columns it needs.
        vars(self.observation_space).update(picking.layout._asdict())
        self.action_space = gymnasium.spaces.Discrete(picking.shape[0])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Matrix, dict[str, Any]]:
        """Under `ppo.networks` it draws a network, unless `options["network"]` gives a number."""
        options = options or {}
        super().reset(seed=seed)
        drawn, networks = int(self.np_random.integers(2**63)), self._episodes.networks or 1
        network = options.get("network", drawn) % networks
        slots = self._slots + (not self._cools_down)  # The last observation looks into one more.
        self.simulation = self._episodes.start(
            FIRST_TRAINING_SEED + drawn, FIRST_TRAINING_SEED + network, slots
        )
        teacher = options.get("teacher")
        self.picking.restart(teacher and Teacher(teacher, self.simulation.scenario))
        self._open_slot()
        return self.picking.observation(), {}

    def step(self, action: int | np.int64) -> tuple[Matrix, float, bool, bool, dict[str, Any]]:
        slot, info = self.picking.slot, _Info(slot_ended=True)
        if self.over:
            return self.picking.observation(), 0.0, False, True, info
        step = self.take(int(action) if action in self.picking.choices else None)
        info["slot_ended"] = step.outcome is not None
        if step.outcome is not None:
            info |= {"slot": _EndedSlot.of(slot), "outcome": step.outcome}
        reward = step.credit if self._shaping else step.reward
        return self.picking.observation(), reward, False, self.over, info

    def take(self, row: int | None) -> Step:
        """Pick the row, or stop for None. After the slot's last pick, go on to the next slot."""
        picking, settings = self.picking, self.picking.settings
        credit = picking.credited_pick(row, self._shaping)
        if picking.choices:
            return Step(credit, settings.discount)
        outcome = self.simulation.close_slot(picking.allocation)
        reward = picking.reward(outcome)
        credit = credit if self._shaping else reward / picking.unit
        picking.observe(outcome)
        arrived = self._open_slot()
        if settings.slot_discount is None:
            return Step(credit, discount_between_slots(settings), reward, outcome)
        discount = settings.slot_discount ** len(arrived)
        if settings.reward is None:
            # No pick changes the value that arrives, so taking it off changes no best policy. It
            # leaves the critic only the value that is lost, which is far less noisy.
            for passed, value in enumerate(arrived, start=1):
                credit -= settings.slot_discount**passed * value / picking.top_value
        if self._shaping and picking.choices:  # That slot's own picks earn only changes to it.
            credit += discount * picking.prospect()
        return Step(credit, discount, reward, outcome)

    def action_masks(self) -> Mask:
        return self.picking.mask()

    def graph(self) -> GraphState:
        """The rows that can be picked, with the network's links and the links of each row."""
        return self.picking.graph()

    @property
    def over(self) -> bool:
        simulation = self.simulation
        return simulation.finished if self._cools_down else simulation.index >= self._slots

    def _open_slot(self) -> list[float]:
        """Go on to a slot that offers a path. Returns the value that arrived in each slot.

        Tasks are left out, since their arrival depends on the picks.
        """
        arrived = []
        while True:
            self.picking.begin(slot := self.simulation.open_slot())
            arrived.append(self.picking.value_of(r for r in new_requests(slot) if not slot.job(r)))
            if self.picking.choices or self.over:
                return arrived
            self.picking.observe(self.simulation.close_slot({}))


def discount_between_slots(settings: PpoSettings) -> float:
    """Without a `slot_discount`, shaped credits and a user's rewards stay within their slot."""
    return 0.0 if settings.shaping or settings.reward is not None else settings.discount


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
