"""What the learners share: a Lightning module that makes picks in many environments at once."""

import math
import zlib
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np
import torch
from lightning import LightningModule

from qnexp.errors import InputError
from qnexp.learning.agents import picking_for
from qnexp.learning.checkpoint import Checkpoint
from qnexp.learning.environment import SchedulingEnv
from qnexp.learning.held_out import HeldOut
from qnexp.learning.picking import State
from qnexp.learning.policy import Policy
from qnexp.learning.scenarios import EPOCHS_PER_EPISODE, Episodes
from qnexp.randomness import Stream

Descend = Callable[[torch.Tensor], None]
"""Takes one step of the optimizer on a loss."""

_MOST_SLOTS_PER_PICK = _TRIAL_SLOTS = 1000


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


class Learner(LightningModule):
    """Goes on with a checkpoint's training, in place.

    In an epoch every environment makes `steps` picks, which is `rollout_picks` in all.
    """

    def __init__(self, episodes: Episodes, checkpoint: Checkpoint) -> None:
        super().__init__()
        self.automatic_optimization, self._checkpoint = False, checkpoint
        self.policy, self.episodes, self._held_out = checkpoint.policy, episodes, HeldOut(episodes)
        self.settings = settings = checkpoint.settings
        self.epochs = settings.epochs_on(episodes.scenario.network)
        self.imitation_epochs = 0 if settings.imitate is None else settings.imitation_epochs
        self.steps = settings.rollout_picks // settings.environments
        if episodes.scenario.pairs.keeps_pairs:  # Requests would pile up in its idle slots.
            self._environment(_TRIAL_SLOTS, seed=0)

    @abstractmethod
    def learn(self) -> dict[str, float]:
        """Make one epoch's picks and updates, and return the figures to log."""

    def memory(self) -> dict[str, Any] | None:
        """What resuming needs besides the policy and the optimizer."""
        return None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.optimizer = adam(self.policy)
        if self._checkpoint.optimizer:
            self.optimizer.load_state_dict(self._checkpoint.optimizer)
        return self.optimizer

    def training_step(self, _: int) -> None:
        """A whole epoch, which gathers its own data."""
        history, settings = self._checkpoint.history, self.settings
        if len(history) % EPOCHS_PER_EPISODE == 0:
            self._begin_episode(len(history) // EPOCHS_PER_EPISODE)
        self.epoch = len(history) - self.imitation_epochs  # It is negative during imitation.
        self.progress = max(self.epoch, 0) / max(self.epochs - self.imitation_epochs, 1)
        first, last = settings.learning_rate, settings.final_learning_rate
        rate = last + (first - last) * (1 + math.cos(math.pi * self.progress)) / 2
        self.optimizer.param_groups[0]["lr"] = rate
        self._rewards: list[float] = []
        self._picks_made = history[-1]["steps"] if history else 0
        logged = self.learn()
        figures = {"reward": fmean(self._rewards or [math.nan])} | logged
        history.append(figures | {"learning_rate": rate, "steps": self._picks_made})
        done = len(history)
        if 10 * done % self.epochs < 10 or done in (1, self.imitation_epochs):  # After each tenth.
            history[-1] |= self._held_out.figures(self.policy, is_last=done == self.epochs)

    def descend(self, loss: torch.Tensor) -> None:
        descend(self.optimizer, loss, self.manual_backward)

    def gather(self, steps: int, choose: Callable[[list[State]], list[Pick]]) -> list[list[Pick]]:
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
        if self.epoch < 0:
            pick.lesson = environment.picking.lesson()
        step = environment.take(environment.picking.choices[pick.choice])
        _require_choices(environment)
        pick.credit, pick.discount = step.credit, step.discount
        pick.next_state = environment.picking.state()
        self._picks_made += 1
        if step.outcome is not None:
            self._rewards.append(step.reward)
        return step.outcome is not None

    def _begin_episode(self, episode: int) -> None:
        settings = self.settings
        # One that goes on from a checkpoint must not repeat the episodes behind that.
        earlier = [zlib.crc32(settings.start_from.read_bytes())] if settings.start_from else []
        key = int(Stream.POLICY), episode, *earlier
        seeds = np.random.SeedSequence(settings.seed, spawn_key=key)
        self.rng = np.random.default_rng(seeds)
        torch.default_generator.manual_seed(int(seeds.generate_state(1)[0]))  # For dropout.
        count, slots = settings.environments, EPOCHS_PER_EPISODE * self.steps * _MOST_SLOTS_PER_PICK
        teacher = settings.imitate if episode * EPOCHS_PER_EPISODE < self.imitation_epochs else None
        self._environments = [
            self._environment(
                slots, int(self.rng.integers(2**63)), network=network, teacher=teacher
            )
            for network in range(episode * count, (episode + 1) * count)
        ]
        self._waiting: list[list[Pick]] = [[] for _ in range(count)]

    def _environment(self, slots: int, seed: int, **options: Any) -> SchedulingEnv:
        picking = picking_for(self.episodes.scenario, self.settings, self.policy.layout)
        environment = SchedulingEnv(self.episodes, picking, slots, self.settings.shapes)
        environment.reset(seed=seed, options=options)
        _require_choices(environment)
        return environment


def adam(policy: Policy) -> torch.optim.Adam:
    rate = policy.settings.learning_rate
    return torch.optim.Adam(policy.parameters(), rate, eps=1e-5, fused=True)


def descend(optimizer: Any, loss: torch.Tensor, backward: Any = torch.Tensor.backward) -> None:
    if not loss.isfinite():
        raise InputError("learning diverged; lower ppo.learning_rate")
    optimizer.zero_grad()
    backward(loss)
    optimizer.step()


def means_of(updates: Sequence[Mapping[str, float]]) -> dict[str, float]:
    return {key: fmean(update[key] for update in updates) for key in updates[0]}


def _require_choices(environment: SchedulingEnv) -> None:
    if environment.over:
        raise InputError(
            "there is nothing to train on: almost no request arrives that the network can serve"
        )
