"""What the learners share: picks made in many environments at once, and what each earned."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from statistics import fmean
from typing import Any

import numpy as np
import torch

from qnexp.errors import InputError
from qnexp.learning.agents import picking_for
from qnexp.learning.environment import SchedulingEnv
from qnexp.learning.picking import Pick, State, carry_out, look_ahead
from qnexp.learning.policy import Policy
from qnexp.learning.scenarios import EPOCHS_PER_EPISODE, Episodes
from qnexp.learning.settings import PpoSettings
from qnexp.randomness import Stream

Backward = Callable[[torch.Tensor], object]

_MOST_SLOTS_PER_PICK = 1000
_TRIAL_SLOTS = 1000


class Learner(torch.nn.Module, ABC):
    """Trains a policy in place.

    In an epoch every environment makes `steps` picks, which is `rollout_picks` in all.
    """

    def __init__(self, episodes: Episodes, policy: Policy) -> None:
        super().__init__()
        self.policy, self.episodes = policy, episodes
        self.settings = settings = policy.settings
        self.epochs = settings._epochs_on(episodes.scenario.network)
        self.steps = settings.rollout_picks // settings.environments
        if episodes.scenario.pairs.keeps_pairs:  # Requests would pile up in its idle slots.
            self._environment(_TRIAL_SLOTS, seed=0, network=0)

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
        """Epochs count from 0. Returns the figures to log, where `steps` counts this epoch's."""
        if epoch % EPOCHS_PER_EPISODE == 0:
            self._begin_episode(epoch // EPOCHS_PER_EPISODE)
        learning_rate = optimizer.param_groups[0]["lr"] = self._cosine_learning_rate(epoch)
        self.epoch, self._picks_made = epoch, 0
        self._rewards: list[float] = []
        logged = self.learn(optimizer, backward)
        require_finite(logged, self.settings)
        reward = fmean(self._rewards or [math.nan])
        return {
            "reward": reward,
            **logged,
            "learning_rate": learning_rate,
            "steps": self._picks_made,
        }

    def states(self) -> list[State]:
        """All environments step together, so each pass through the policy serves them all."""
        return [environment.picking.state() for environment in self._environments]

    def act(self, picks: list[Pick]) -> list[Pick]:
        """Carry out one pick in each environment, and fill in what it earned."""
        for environment, pick in zip(self._environments, picks, strict=True):
            carry_out(pick, environment.picking)
            if pick.ends_slot:
                unit = environment.picking.unit
                self._rewards.append(environment.end_slot()[0])
                if not self.settings._shapes:
                    pick.credit = self._rewards[-1] / unit
                _require_choices(environment)
                if self.settings.slot_discount is not None:
                    look_ahead(pick, environment.picking, environment.arrived)
        self._picks_made += len(picks)
        return picks

    def whole_slots(self, steps: int, choose: Callable[[list[State]], list[Pick]]) -> list[Pick]:
        """The picks of slots that have ended, as many as `steps` steps make or a few more.

        It serves a user's reward, of which nothing is known until the slot ends. Each pick is
        credited as its slot's last is, and leads to the first state of the next slot.
        """
        ended: list[Pick] = []
        states = self.states()
        while len(ended) < steps * len(states):
            picks = self.act(choose(states))
            states = self.states()
            for last, waiting, state in zip(picks, self._waiting, states, strict=True):
                waiting.append(last)
                if last.ends_slot:
                    for pick in waiting:
                        pick.credit, pick.slots_passed = last.credit, last.slots_passed
                        pick.ends_slot, pick.next_state = True, state
                    ended += waiting
                    waiting.clear()
        return ended

    def _cosine_learning_rate(self, epoch: int) -> float:
        first, last = self.settings.learning_rate, self.settings.final_learning_rate
        return last + (first - last) * (1 + math.cos(math.pi * epoch / self.epochs)) / 2

    def _begin_episode(self, episode: int) -> None:
        settings = self.settings
        # One that goes on from a checkpoint must not repeat the episodes behind that.
        earlier = [zlib.crc32(settings.start_from.read_bytes())] if settings.start_from else []
        key = int(Stream.POLICY), episode, *earlier
        seeds = np.random.SeedSequence(settings.seed, spawn_key=key)
        self.rng = np.random.default_rng(seeds)
        torch.default_generator.manual_seed(int(seeds.generate_state(1)[0]))  # For dropout.
        count, slots = settings.environments, EPOCHS_PER_EPISODE * self.steps * _MOST_SLOTS_PER_PICK
        self._environments = [
            self._environment(slots, int(self.rng.integers(2**63)), network)
            for network in range(episode * count, (episode + 1) * count)
        ]
        self._waiting: list[list[Pick]] = [[] for _ in range(count)]

    def _environment(self, slots: int, seed: int, network: int) -> SchedulingEnv:
        policy, scenario = self.policy, self.episodes.scenario
        own = self.settings._for_one_episode()
        picking = picking_for(scenario, own, policy.columns, policy.own_columns)
        environment = SchedulingEnv(self.episodes, picking, slots)
        environment.reset(seed=seed, options={"network": network})
        _require_choices(environment)
        return environment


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
