"""What the learners' Lightning modules share: the environments, the epochs and their history."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any, cast

import numpy as np
import torch
from lightning import LightningModule

from qnexp.errors import InputError
from qnexp.learning.checkpoint import Checkpoint
from qnexp.learning.environment import SchedulingEnv
from qnexp.learning.picking import Matrix
from qnexp.learning.rollout import Pick, carry_out, estimate_advantages, look_ahead, sample
from qnexp.learning.update import adam, require_finite
from qnexp.randomness import Stream
from qnexp.routing.router import Router
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.supply import StoredPairs

EPOCHS_PER_EPISODE = 10
"""An episode's draws depend only on the seed and its number, so training can resume exactly."""

_MOST_SLOTS_PER_PICK = 1000
_TRIAL_SLOTS = 1000


class Learner(LightningModule, ABC):
    """Trains the checkpoint's policy in place, from where its history ends.

    In an epoch every environment makes `steps` picks, which is `rollout_picks` in all.
    """

    def __init__(self, scenario: Scenario, checkpoint: Checkpoint) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.checkpoint, self.policy = checkpoint, checkpoint.policy
        self.settings = settings = checkpoint.settings
        self.epochs = settings._epochs_on(scenario.network)
        self.steps = settings.rollout_picks // settings.environments
        slots = EPOCHS_PER_EPISODE * self.steps * _MOST_SLOTS_PER_PICK
        endless = scenario.model_copy(update={"slots": slots})
        router = Router(scenario.network, scenario.physics)
        if isinstance(scenario.pairs, StoredPairs):  # Requests would pile up in its idle slots.
            trial = SchedulingEnv(scenario.model_copy(update={"slots": _TRIAL_SLOTS}), settings)
            trial.reset(seed=0)
            _require_choices(trial)
        self._environments = [
            SchedulingEnv(endless, settings, router) for _ in range(settings.environments)
        ]

    @abstractmethod
    def learn(self, optimizer: torch.optim.Optimizer) -> dict[str, float]:
        """Make one epoch's picks and updates, and return the figures to log."""

    def memory(self) -> dict[str, Any] | None:
        """What resuming needs besides the policy and the optimizer."""
        return None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = adam(self.policy, self.settings)
        if self.checkpoint.optimizer:
            optimizer.load_state_dict(self.checkpoint.optimizer)
        return optimizer

    def train_dataloader(self) -> list[int]:
        """One step an epoch, which gathers its own data."""
        return [0]

    def training_step(self, _: int) -> None:
        epoch = len(self.checkpoint.history)
        if epoch % EPOCHS_PER_EPISODE == 0:
            self._begin_episode(epoch // EPOCHS_PER_EPISODE)
        optimizer = cast(torch.optim.Optimizer, self.optimizers(use_pl_optimizer=False))
        learning_rate = optimizer.param_groups[0]["lr"] = self._cosine_learning_rate(epoch)
        self._rewards: list[float] = []
        logged = self.learn(optimizer)
        require_finite(logged, self.settings)
        reward = fmean(self._rewards or [math.nan])
        self.checkpoint.history.append({"reward": reward, **logged, "learning_rate": learning_rate})

    def states(self) -> list[Matrix]:
        """All environments step together, so each pass through the policy serves them all."""
        return [environment.picking.features() for environment in self._environments]

    def act(self, picks: list[Pick]) -> list[Pick]:
        """Carry out one pick in each environment, and fill in what it earned."""
        for environment, pick in zip(self._environments, picks, strict=True):
            carry_out(pick, environment.picking)
            if pick.ends_slot:
                self._rewards.append(environment.end_slot())
                if not self.settings.shaping:
                    pick.credit = self._rewards[-1] / environment.picking.top_value
                _require_choices(environment)
                if self.settings.slot_discount is not None:
                    look_ahead(pick, environment.picking, environment.arrived)
        return picks

    def rollout(self, steps: int) -> list[Pick]:
        """Picks that are sampled from the policy, with their advantages."""
        made = [self.act(self._sample()) for _ in range(steps)]
        for picks, following in zip(zip(*made, strict=True), self._sample(), strict=True):
            estimate_advantages(picks, following.value, self.settings)
        return [pick for picks in made for pick in picks]

    def _sample(self) -> list[Pick]:
        return sample(self.policy, self.states(), self.rng)

    def _cosine_learning_rate(self, epoch: int) -> float:
        first, last = self.settings.learning_rate, self.settings.final_learning_rate
        return last + (first - last) * (1 + math.cos(math.pi * epoch / self.epochs)) / 2

    def _begin_episode(self, episode: int) -> None:
        seeds = np.random.SeedSequence(self.settings.seed, spawn_key=(int(Stream.POLICY), episode))
        self.rng = np.random.default_rng(seeds)
        for environment in self._environments:
            environment.reset(seed=int(self.rng.integers(2**63)))
            _require_choices(environment)


def means_of(updates: Sequence[Mapping[str, float]]) -> dict[str, float]:
    return {key: sum(update[key] for update in updates) / len(updates) for key in updates[0]}


def _require_choices(environment: SchedulingEnv) -> None:
    if environment.over:
        raise InputError(
            "there is nothing to train on: almost no request arrives that the network can serve"
        )
