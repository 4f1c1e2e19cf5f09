"""The slot loop as a Gymnasium environment, in which one step picks one path."""

from copy import copy
from typing import Any

import gymnasium
import numpy as np

from qnexp.learning.agents import agent_for
from qnexp.learning.features import Matrix
from qnexp.learning.picking import GraphState, Layout, Mask, new_requests
from qnexp.learning.scenarios import FIRST_TRAINING_SEED, Episodes
from qnexp.learning.settings import PpoSettings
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
        self, episodes: Episodes, settings: PpoSettings, slots: int, layout: Layout | None = None
    ) -> None:
        self._episodes, self._settings, self._slots = episodes, settings, slots
        self._cools_down = episodes.scenario.cooldown_slots > 0
        self.agent, largest = agent_for(episodes.scenario, settings, layout), np.finfo("f").max
        self.observation_space = gymnasium.spaces.Box(-largest, largest, self.agent.shape)
        # A saved model keeps its space, and so tells a run which columns it needs.
        vars(self.observation_space).update(self.agent.layout._asdict())
        self.action_space = gymnasium.spaces.Discrete(self.agent.shape[0])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Matrix, dict[str, Any]]:
        """Under `ppo.networks` it draws a network, unless `options["network"]` gives a number."""
        super().reset(seed=seed)
        drawn, options = int(self.np_random.integers(2**63)), options or {}
        member = options.get("network", drawn) % (self._settings.networks or 1)
        run_seed, network_seed = FIRST_TRAINING_SEED + drawn, FIRST_TRAINING_SEED + member
        slots = self._slots + (not self._cools_down)  # The last observation looks into one more.
        self.simulation = self._episodes.start(run_seed, slots, network_seed)
        self.agent.restart(self.simulation.scenario, options.get("teacher"))
        self._open_slot()
        return self.agent.observation(), {}

    def step(self, action: int | np.int64) -> tuple[Matrix, float, bool, bool, dict[str, Any]]:
        slot = self.agent.slot
        credit, _, reward, outcome = (0.0, 0, 0.0, None) if self.over else self.take(int(action))
        info = _Info(slot_ended=self.over or outcome is not None)
        if outcome is not None:
            info |= {"slot": copy(slot), "outcome": outcome}
            info["slot"].__class__ = _EndedSlot
        reward = credit if self._settings.shapes else reward
        return self.agent.observation(), reward, False, self.over, info

    def take(self, row: int) -> tuple[float, float, float, Outcome | None]:
        """Pick the row. Returns the credit that a learner gets, and the weight of all that follows.

        The slot's last pick also returns the slot's reward and outcome, and opens the next slot.
        """
        agent, settings = self.agent, self._settings
        credit = agent.credited_pick(row)
        if agent.choices:
            return credit, settings.discount, 0.0, None
        outcome = self.simulation.close_slot(agent.allocation)
        reward = agent.reward(outcome)
        credit = credit if settings.shapes else reward / agent.unit
        agent.observe(outcome)
        arrived = self._open_slot()
        if settings.slot_discount is None:
            return credit, settings.discount_between_slots, reward, outcome
        discount = settings.slot_discount ** len(arrived)
        if settings.reward is None:
            # No pick changes the value that arrives, so taking it off changes no best policy. It
            # leaves the critic only the value that is lost, which is far less noisy.
            for passed, value in enumerate(arrived, start=1):
                credit -= settings.slot_discount**passed * value / agent.top_value
        if settings.shapes and agent.choices:  # That slot's own picks earn only changes to it.
            credit += discount * agent.prospect()
        return credit, discount, reward, outcome

    def action_masks(self) -> Mask:
        return self.agent.mask()

    def graph(self) -> GraphState:
        """The rows that can be picked, with the network's links and the links of each row."""
        return self.agent.graph()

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
            self.agent.begin(slot := self.simulation.open_slot())
            arrived.append(sum(slot.needs(r).value for r in new_requests(slot) if not slot.job(r)))
            if self.agent.choices or self.over:
                return arrived
            self.agent.observe(self.simulation.close_slot({}))


class _Info(dict[str, Any]):
    """Vector environments copy every step's info, which must not copy a slot's whole network."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Info":
        return _Info(self)


class _EndedSlot(Slot):
    """It compares by value, since Gymnasium's checker wants equal infos from equal seeds."""

    __slots__ = ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Slot) and (self.index, self.queue) == (other.index, other.queue)

    def __hash__(self) -> int:
        return hash((self.index, self.queue))
