"""What the learners share: picks made in many environments at once, and what each earned."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np
import torch

from qnexp.errors import InputError
from qnexp.learning.environment import SchedulingEnv
from qnexp.learning.picking import Matrix, Picking
from qnexp.learning.policy import Policy
from qnexp.learning.settings import PpoSettings
from qnexp.randomness import Stream
from qnexp.routing.router import Router
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.supply import StoredPairs

Backward = Callable[[torch.Tensor], object]

EPOCHS_PER_EPISODE = 10
"""An episode's draws depend only on the seed and its number, so training can resume exactly."""

_MOST_SLOTS_PER_PICK = 1000
_TRIAL_SLOTS = 1000


@dataclass(slots=True)
class Pick:
    state: Matrix
    choice: int
    """A row of `state`."""
    log_probability: float = 0.0
    value: float = 0.0
    credit: float = 0.0
    """The reward that it learns from."""
    ends_slot: bool = False
    advantage: float = 0.0
    slots_passed: int = 1
    """Until the next pick, if this one ends its slot."""


class Learner(torch.nn.Module, ABC):
    """Trains a policy in place.

    In an epoch every environment makes `steps` picks, which is `rollout_picks` in all.
    """

    def __init__(self, scenario: Scenario, policy: Policy) -> None:
        super().__init__()
        self.policy = policy
        self.settings = settings = policy.settings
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
    def learn(self, optimizer: torch.optim.Optimizer, backward: Backward) -> dict[str, float]:
        """Make one epoch's picks and updates, and return the figures to log."""

    def memory(self) -> dict[str, Any] | None:
        """What resuming needs besides the policy and the optimizer."""
        return None

    def recall(self, memory: dict[str, Any]) -> None:
        """Go on from what `memory` returned."""

    def run_epoch(
        self, epoch: int, optimizer: torch.optim.Optimizer, backward: Backward
    ) -> dict[str, float]:
        """Epochs count from 0. Returns the figures to log."""
        if epoch % EPOCHS_PER_EPISODE == 0:
            self._begin_episode(epoch // EPOCHS_PER_EPISODE)
        learning_rate = optimizer.param_groups[0]["lr"] = self._cosine_learning_rate(epoch)
        self.epoch = epoch
        self._rewards: list[float] = []
        logged = self.learn(optimizer, backward)
        require_finite(logged, self.settings)
        reward = fmean(self._rewards or [math.nan])
        return {"reward": reward, **logged, "learning_rate": learning_rate}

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

    def _cosine_learning_rate(self, epoch: int) -> float:
        first, last = self.settings.learning_rate, self.settings.final_learning_rate
        return last + (first - last) * (1 + math.cos(math.pi * epoch / self.epochs)) / 2

    def _begin_episode(self, episode: int) -> None:
        seeds = np.random.SeedSequence(self.settings.seed, spawn_key=(int(Stream.POLICY), episode))
        self.rng = np.random.default_rng(seeds)
        for environment in self._environments:
            environment.reset(seed=int(self.rng.integers(2**63)))
            _require_choices(environment)


def carry_out(pick: Pick, picking: Picking) -> None:
    row = picking.choices[pick.choice]
    if picking.settings.shaping:
        pick.credit = picking.credited_pick(row)
    else:
        picking.pick(row)
    pick.ends_slot = not picking.choices


def look_ahead(pick: Pick, picking: Picking, arrived: Sequence[float]) -> None:
    """Join a slot's last pick to the slot that `picking` has begun, in which picks go on.

    `arrived` is the value that came in each slot since. No pick changes it, so taking it off
    changes no best policy, and leaves the critic only the value that is lost: far less noise.
    """
    settings, pick.slots_passed = picking.settings, len(arrived)
    assert settings.slot_discount is not None
    for passed, value in enumerate(arrived, start=1):
        pick.credit -= settings.slot_discount**passed * value / picking.top_value
    if settings.shaping:  # The slot's own picks are credited only with changes to its prospect.
        pick.credit += discount_after(pick, settings) * picking.prospect()


def discount_after(pick: Pick, settings: PpoSettings) -> float:
    """The weight of all that follows the pick. Shaped credits usually stay within their slot."""
    if pick.ends_slot and settings.slot_discount is not None:
        return settings.slot_discount**pick.slots_passed
    return 0.0 if pick.ends_slot and settings.shaping else settings.discount


def adam(policy: Policy, settings: PpoSettings) -> torch.optim.Adam:
    return torch.optim.Adam(policy.parameters(), settings.learning_rate, eps=1e-5, fused=True)


def require_finite(logged: Mapping[str, float], settings: PpoSettings) -> None:
    if not math.isfinite(logged["loss"]):
        raise InputError(f"learning diverged; lower ppo.learning_rate ({settings.learning_rate})")


def means_of(updates: Sequence[Mapping[str, float]]) -> dict[str, float]:
    return {key: sum(update[key] for update in updates) / len(updates) for key in updates[0]}


def _require_choices(environment: SchedulingEnv) -> None:
    if environment.over:
        raise InputError(
            "there is nothing to train on: almost no request arrives that the network can serve"
        )
