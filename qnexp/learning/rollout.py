"""What the learners share: picks made in many environments at once, and what each earned."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np
import torch

from qnexp.errors import InputError
from qnexp.learning.agents import picking_for
from qnexp.learning.environment import SchedulingEnv
from qnexp.learning.imitation import TaughtEnv
from qnexp.learning.picking import State
from qnexp.learning.policy import Policy
from qnexp.learning.scenarios import EPOCHS_PER_EPISODE, Episodes
from qnexp.learning.settings import PpoSettings
from qnexp.randomness import Stream

Backward = Callable[[torch.Tensor], object]

_MOST_SLOTS_PER_PICK = 1000
_TRIAL_SLOTS = 1000


@dataclass(slots=True)
class Pick:
    """One step of a learner, and what it was worth."""

    state: Any
    choice: int
    """A row of `state`."""
    credit: float = 0.0
    discount: float = 0.0
    """The weight of the value of `next_state`."""
    next_state: Any = None
    log_probability: float = 0.0
    value: float = 0.0
    advantage: float = 0.0
    lesson: Sequence[int] = ()
    """The rows of `state` that a teacher would pick."""


Learn = Callable[[torch.optim.Optimizer, Backward], dict[str, float]]
Choose = Callable[[list[State]], list[Pick]]


class Learner(torch.nn.Module, ABC):
    """Trains a policy in place.

    In an epoch every environment makes `steps` picks, which is `rollout_picks` in all.
    """

    def __init__(self, episodes: Episodes, policy: Policy) -> None:
        super().__init__()
        self.policy, self.episodes = policy, episodes
        self.settings = settings = policy.settings
        self.epochs = settings.epochs_on(episodes.scenario.network)
        self.imitation_epochs = 0 if settings.imitate is None else settings.imitation_epochs
        self.steps = settings.rollout_picks // settings.environments
        if episodes.scenario.pairs.keeps_pairs:  # Requests would pile up in its idle slots.
            self._environment(_TRIAL_SLOTS, seed=0, network=0, taught=False)

    @abstractmethod
    def learn(self, optimizer: torch.optim.Optimizer, backward: Backward) -> dict[str, float]:
        """Make one epoch's picks and updates, and return the figures to log."""

    def memory(self) -> dict[str, Any] | None:
        """What resuming needs besides the policy and the optimizer."""
        return None

    def recall(self, memory: dict[str, Any]) -> None:
        """Go on from what `memory` returned."""

    def run_epoch(
        self, epoch: int, learn: Learn, optimizer: torch.optim.Optimizer, backward: Backward
    ) -> dict[str, float]:
        """Epochs count from 0. Returns the figures to log, where `steps` counts this epoch's."""
        if epoch % EPOCHS_PER_EPISODE == 0:
            self._begin_episode(epoch // EPOCHS_PER_EPISODE)
        self.epoch, self._picks_made = epoch - self.imitation_epochs, 0
        """Counted from the end of imitation."""
        learning_rate = optimizer.param_groups[0]["lr"] = self._cosine_learning_rate()
        self._rewards: list[float] = []
        logged = learn(optimizer, backward)
        require_finite(logged, self.settings)
        logged = {"reward": fmean(self._rewards or [math.nan])} | logged
        return logged | {"learning_rate": learning_rate, "steps": self._picks_made}

    def gather(self, steps: int, choose: Choose) -> list[list[Pick]]:
        """Make `steps` picks in each environment, and return them as trajectories.

        Of a user's reward nothing is known until the slot ends. Each pick is then a trajectory of
        its own, with its slot's credit, and leads to the first state of the next slot.
        """
        environments, per_slot = self._environments, self.settings.reward is not None
        trajectories: list[list[Pick]] = [] if per_slot else [[] for _ in environments]
        states = [environment.picking.state() for environment in environments]
        made = 0
        while made < steps * len(environments):
            for number, pick in enumerate(choose(states)):  # One pass of the policy serves all.
                ends_slot = self._carry_out(pick, environments[number])
                states[number], waiting = pick.next_state, self._waiting[number]
                if not per_slot:
                    trajectories[number].append(pick)
                    made += 1
                    continue
                waiting.append(pick)
                while ends_slot and waiting:
                    trajectories.append([each := waiting.pop()])
                    each.credit, each.discount = pick.credit, pick.discount
                    each.next_state, made = pick.next_state, made + 1
        return trajectories

    def _carry_out(self, pick: Pick, environment: SchedulingEnv) -> bool:
        """Fill in what the pick earned. Returns whether it ended its slot."""
        if self.epoch < 0 and isinstance(environment, TaughtEnv):
            pick.lesson = environment.lesson()
        step = environment.take(environment.picking.choices[pick.choice])
        _require_choices(environment)
        pick.credit, pick.discount = step.credit, step.discount
        pick.next_state = environment.picking.state()
        self._picks_made += 1
        if step.outcome is not None:
            self._rewards.append(step.reward)
        return step.outcome is not None

    @property
    def progress(self) -> float:
        """The share of the learner's own epochs that is over. It is 0 during imitation."""
        return max(self.epoch, 0) / max(self.epochs - self.imitation_epochs, 1)

    def _cosine_learning_rate(self) -> float:
        first, last = self.settings.learning_rate, self.settings.final_learning_rate
        return last + (first - last) * (1 + math.cos(math.pi * self.progress)) / 2

    def _begin_episode(self, episode: int) -> None:
        settings = self.settings
        # One that goes on from a checkpoint must not repeat the episodes behind that.
        earlier = [zlib.crc32(settings.start_from.read_bytes())] if settings.start_from else []
        key = int(Stream.POLICY), episode, *earlier
        seeds = np.random.SeedSequence(settings.seed, spawn_key=key)
        self.rng = np.random.default_rng(seeds)
        torch.default_generator.manual_seed(int(seeds.generate_state(1)[0]))  # For dropout.
        count, slots = settings.environments, EPOCHS_PER_EPISODE * self.steps * _MOST_SLOTS_PER_PICK
        taught = episode * EPOCHS_PER_EPISODE < self.imitation_epochs
        self._environments = [
            self._environment(slots, int(self.rng.integers(2**63)), network, taught)
            for network in range(episode * count, (episode + 1) * count)
        ]
        self._waiting: list[list[Pick]] = [[] for _ in range(count)]

    def _environment(self, slots: int, seed: int, network: int, taught: bool) -> SchedulingEnv:
        picking = picking_for(self.episodes.scenario, self.settings, self.policy.layout)
        kind = TaughtEnv if taught else SchedulingEnv
        environment = kind(self.episodes, picking, slots, self.settings.shapes)
        environment.reset(seed=seed, options={"network": network})
        _require_choices(environment)
        return environment


def adam(policy: Policy) -> torch.optim.Adam:
    return torch.optim.Adam(
        policy.parameters(), policy.settings.learning_rate, eps=1e-5, fused=True
    )


def require_finite(logged: Mapping[str, float], settings: PpoSettings) -> None:
    if not math.isfinite(logged["loss"]):
        raise InputError(f"learning diverged; lower ppo.learning_rate ({settings.learning_rate})")


def means_of(updates: Sequence[Mapping[str, float]]) -> dict[str, float]:
    return {key: fmean(update[key] for update in updates) for key in updates[0]}


def _require_choices(environment: SchedulingEnv) -> None:
    if environment.over:
        raise InputError(
            "there is nothing to train on: almost no request arrives that the network can serve"
        )
