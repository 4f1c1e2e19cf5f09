"""Dueling double DQN, with its replay buffer."""

import math
from collections.abc import Iterable, Sequence
from copy import deepcopy
from functools import partial
from itertools import chain
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch.nn.functional import smooth_l1_loss

from qnexp.learning.checkpoint import Checkpoint
from qnexp.learning.learner import Descend, Learner, Pick, means_of
from qnexp.learning.picking import GraphState, State
from qnexp.learning.policy import Policy
from qnexp.learning.ppo import imitation_loss, passes
from qnexp.learning.scenarios import Episodes
from qnexp.learning.settings import DqnSettings

_EXPLORING_SHARE = 0.2
"""Epsilon falls during this share of the epochs. After imitation it starts at its lowest."""
_TRANSITION = attrgetter("state", "choice", "credit", "discount", "next_state")
_GRAPH_ARRAYS = ("rows", "links", "link_rows", "uses")


class ReplayBuffer:
    """Keeps the latest `capacity` transitions. A state holds only the rows that can be picked."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._kept: list[Pick] = []

    def __len__(self) -> int:
        return len(self._kept)

    def extend(self, transitions: Iterable[Pick]) -> None:
        self._kept += transitions
        del self._kept[: -self._capacity]

    def sample(self, count: int, rng: np.random.Generator) -> list[Pick]:
        return [self._kept[place] for place in rng.integers(len(self), size=count).tolist()]

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values. A state that two transitions share is stored once."""
        states = {id(rows): rows for each in self._kept for rows in (each.state, each.next_state)}
        number = {key: place for place, key in enumerate(states)}
        transitions = [
            (number[id(state)], choice, credit, discount, number[id(next_state)])
            for state, choice, credit, discount, next_state in map(_TRANSITION, self._kept)
        ]
        return {
            **_packed(list(states.values())),
            "transitions": torch.tensor(transitions, dtype=torch.float64),
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        states = _unpacked(stored)
        self._kept = [
            Pick(states[int(state)], int(choice), credit, discount, states[int(next_state)])
            for state, choice, credit, discount, next_state in stored["transitions"].tolist()
        ]


def _packed(states: Sequence[Any]) -> dict[str, Any]:
    """Many small arrays as a few tensors."""
    if isinstance(states[0], GraphState):
        arrays = [_packed([getattr(each, name) for each in states]) for name in _GRAPH_ARRAYS]
        return {"arrays": arrays, "numbers": [[each.nodes, each.slot] for each in states]}
    lengths = torch.tensor([len(rows) for rows in states])
    return {"rows": torch.from_numpy(np.concatenate(states)), "lengths": lengths}


def _unpacked(stored: dict[str, Any]) -> list[Any]:
    if "arrays" in stored:
        numbers = zip(*stored["numbers"], strict=True)
        return list(map(GraphState, *map(_unpacked, stored["arrays"]), *numbers))
    return [rows.numpy() for rows in stored["rows"].split(stored["lengths"].tolist())]


class DqnLearner(Learner):
    """An epoch adds its picks to the replay buffer, and then makes as many updates as PPO."""

    settings: DqnSettings

    def __init__(self, episodes: Episodes, checkpoint: Checkpoint) -> None:
        super().__init__(episodes, checkpoint)
        self.target = deepcopy(self.policy).requires_grad_(False).eval()
        self.replay = ReplayBuffer(self.settings.replay_picks)
        if checkpoint.memory:
            self.target.load_state_dict(checkpoint.memory["target"])
            self.replay.load_state_dict(checkpoint.memory["replay"])

    def memory(self) -> dict[str, Any] | None:
        if not self.replay:  # It has only imitated so far.
            return None
        return {"target": self.target.state_dict(), "replay": self.replay.state_dict()}

    def learn(self) -> dict[str, float]:
        if self.epoch < 0:
            return passes(self, imitation_loss)
        settings, epoch = self.settings, self.epoch
        explored = 1.0 if self.imitation_epochs else min(1.0, self.progress / _EXPLORING_SHARE)
        epsilon = 1 - explored * (1 - settings.final_epsilon)
        trajectories = self.gather(self.steps, partial(self._epsilon_greedy, epsilon=epsilon))
        self.replay.extend(chain.from_iterable(trajectories))

        size = min(settings.batch_size, settings.rollout_picks)
        updates = settings.iterations * math.ceil(settings.rollout_picks / size)
        logged = []
        for done in range(epoch * updates, (epoch + 1) * updates):
            if done % settings.target_updates == 0:
                self.target.load_state_dict(self.policy.state_dict())
            batch = self.replay.sample(size, self.rng)
            logged.append(update(self.policy, self.target, batch, self.descend))
        return means_of(logged) | {"epsilon": epsilon}

    def _epsilon_greedy(self, states: list[State], epsilon: float) -> list[Pick]:
        with torch.inference_mode():
            choices = self.policy.action_values(states).argmax(dim=1).cpu().numpy()
        at_random = self.rng.random(len(states)) < epsilon
        choices[at_random] = self.rng.integers([len(state) for state in states])[at_random]
        return list(map(Pick, states, choices.tolist()))


def update(
    policy: Policy, target: Policy, batch: Sequence[Pick], descend: Descend
) -> dict[str, float]:
    """One step towards the double-Q targets. A masked path is no row, so no target can use it."""
    device = policy.device
    states, choices, credits, discounts, next_states = zip(*map(_TRANSITION, batch), strict=True)

    with torch.no_grad():
        # The policy chooses and the target judges: one network's maximum would add up its errors.
        best = policy.action_values(next_states).argmax(dim=1, keepdim=True)
        to_come = target.action_values(next_states).gather(1, best).squeeze(1)
        targets = to_come.new_tensor(credits) + to_come.new_tensor(discounts) * to_come

    chosen = torch.tensor(choices, device=device)[:, None]
    values = policy.action_values(states).gather(1, chosen).squeeze(1)
    loss = smooth_l1_loss(values, targets)

    descend(loss)
    return {
        "loss": loss.item(),
        "q_value": values.mean().item(),
        "td_error": (values - targets).abs().mean().item(),
    }
