"""PPO as a Lightning module. An epoch is one rollout and its update."""

import math
from statistics import fmean
from typing import cast

import numpy as np
import torch
from lightning import LightningModule

from qnexp.errors import InputError
from qnexp.learning.checkpoint import Checkpoint
from qnexp.learning.environment import SchedulingEnv
from qnexp.learning.rollout import Pick, carry_out, estimate_advantages, sample
from qnexp.learning.update import adam, update
from qnexp.randomness import Stream
from qnexp.routing.router import Router
from qnexp.simulation.scenario import Scenario

EPOCHS_PER_EPISODE = 10
"""An episode's draws depend only on the seed and its number, so training can resume exactly."""

_MOST_SLOTS_PER_PICK = 1000


class PpoModule(LightningModule):
    """Trains the checkpoint's policy in place, from where its history ends."""

    def __init__(self, scenario: Scenario, checkpoint: Checkpoint) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.checkpoint, self.policy = checkpoint, checkpoint.policy
        self.settings = settings = checkpoint.settings
        self.epochs = settings._epochs_on(scenario.network)
        self._steps = settings.rollout_picks // settings.environments
        slots = EPOCHS_PER_EPISODE * self._steps * _MOST_SLOTS_PER_PICK
        endless = scenario.model_copy(update={"slots": slots})
        router = Router(scenario.network, scenario.physics)
        self._environments = [
            SchedulingEnv(endless, settings, router) for _ in range(settings.environments)
        ]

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
        picks = self._rollout()
        logged = update(
            self.policy, optimizer, picks, self.settings, self._rng, self.manual_backward
        )
        reward = fmean(self._rewards or [math.nan])
        self.checkpoint.history.append({"reward": reward, **logged, "learning_rate": learning_rate})

    def _cosine_learning_rate(self, epoch: int) -> float:
        first, last = self.settings.learning_rate, self.settings.final_learning_rate
        return last + (first - last) * (1 + math.cos(math.pi * epoch / self.epochs)) / 2

    def _begin_episode(self, episode: int) -> None:
        seeds = np.random.SeedSequence(self.settings.seed, spawn_key=(int(Stream.POLICY), episode))
        self._rng = np.random.default_rng(seeds)
        for environment in self._environments:
            environment.reset(seed=int(self._rng.integers(2**63)))
            _require_choices(environment)

    def _rollout(self) -> list[Pick]:
        """All environments step together, so each pass through the policy serves them all."""
        self._rewards: list[float] = []
        steps = [self._step() for _ in range(self._steps)]
        for picks, following in zip(zip(*steps, strict=True), self._sample(), strict=True):
            estimate_advantages(picks, following.value, self.settings)
        return [pick for picks in steps for pick in picks]

    def _step(self) -> list[Pick]:
        picks = self._sample()
        for environment, pick in zip(self._environments, picks, strict=True):
            carry_out(pick, environment.picking)
            if pick.ends_slot:
                self._rewards.append(environment.end_slot())
                if not self.settings.shaping:
                    pick.credit = self._rewards[-1]
                _require_choices(environment)
        return picks

    def _sample(self) -> list[Pick]:
        states = [environment.picking.features() for environment in self._environments]
        return sample(self.policy, states, self._rng)


def _require_choices(environment: SchedulingEnv) -> None:
    if environment.over:
        raise InputError("PPO has nothing to train on: the network can serve almost no request")
