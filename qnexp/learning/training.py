"""A training under Lightning: picks in many environments at once, updates and held-out runs."""

import logging
import math
import signal
import threading
import zlib
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from itertools import chain
from statistics import fmean
from typing import Any
from warnings import catch_warnings, filterwarnings

import numpy as np
import torch
from lightning import LightningModule, Trainer
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from tqdm import tqdm

from qnexp.errors import InputError
from qnexp.learning import algorithms
from qnexp.learning.algorithms import Figures, Pick
from qnexp.learning.environment import SchedulingEnv
from qnexp.learning.held_out import HeldOut
from qnexp.learning.policy import Policy, one_thread
from qnexp.learning.scenarios import EPOCHS_PER_EPISODE, Episodes
from qnexp.messages import note
from qnexp.randomness import Stream
from qnexp.simulation.scenario import Scenario

_MOST_SLOTS_PER_PICK = _TRIAL_SLOTS = 1000
_EXPLORING_SHARE = 0.2
"""DQN's epsilon falls during this share of the epochs. After imitation it starts at its lowest."""


class Learner(LightningModule):
    """Finishes a policy's training and its history, in place, after any earlier `progress`.

    In an epoch every environment makes `steps` picks, which is `rollout_picks` in all.
    """

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy,
        history: list[Figures],
        optimizer: Any,
        memory: Any,
    ) -> None:
        super().__init__()
        self.automatic_optimization, self._optimizer_state = False, optimizer
        self.policy, self.history, settings = policy, history, policy.settings
        self.settings: Any = settings
        self.episodes = Episodes(scenario, settings.networks)
        self.held_out, self.epochs = HeldOut(self.episodes), settings.epochs_on(scenario.network)
        self.imitation_epochs = 0 if settings.imitate is None else settings.imitation_epochs
        self.steps = settings.rollout_picks // settings.environments
        self.target = deepcopy(policy).requires_grad_(False).eval()
        self.replay = algorithms.unpacked(memory["replay"]) if memory else []
        if memory:
            self.target.load_state_dict(memory["target"])
        if scenario.pairs.keeps_pairs:  # Requests would pile up in its idle slots.
            self._environment(_TRIAL_SLOTS, seed=0)

    def finish(self, end_epoch: Callable[[], None]) -> None:
        """Lightning's tips do not apply here, and it would turn Ctrl-C into an exit."""
        if self.settings.device == "gpu" and not torch.accelerator.is_available():
            raise InputError("ppo.device=gpu: torch finds no GPU here; use ppo.device=cpu")
        done, logger = len(self.history), logging.getLogger("lightning.pytorch")
        self._bar = tqdm(total=self.epochs, initial=done, unit="epoch", leave=False, disable=None)
        self._end_epoch, self._on_sigterm = end_epoch, signal.getsignal(signal.SIGTERM)
        level, on_interrupt = logger.level, signal.getsignal(signal.SIGINT)
        logger.setLevel(logging.ERROR)
        try:
            with self._bar, one_thread(), catch_warnings(), torch.random.fork_rng(devices=[]):
                filterwarnings("ignore", module="lightning")
                Trainer(
                    accelerator=self.settings.device,
                    devices=1,
                    max_epochs=self.epochs - done,
                    plugins=[LightningEnvironment()],  # A cluster's job is no rank of a training.
                    barebones=True,
                ).fit(self, [0])  # One step is an epoch.
        except SystemExit as error:
            if not isinstance(error.__context__, KeyboardInterrupt):
                raise
            signal.signal(signal.SIGINT, on_interrupt)
            note("run the same command again to resume the training")
            raise KeyboardInterrupt from None
        finally:
            logger.setLevel(level)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.optimizer = algorithms.adam(self.policy)
        if self._optimizer_state:
            self.optimizer.load_state_dict(self._optimizer_state)
        return self.optimizer

    def progress(self) -> dict[str, Any]:
        """What resuming needs besides the policy and its history. Only DQN has a memory."""
        memory = (
            {"target": self.target.state_dict(), "replay": algorithms.packed(self.replay)}
            if self.replay
            else None
        )
        return {"optimizer": self.optimizer.state_dict(), "memory": memory}

    def on_train_start(self) -> None:
        """Lightning's handler would exit on Slurm's first SIGTERM, before submitit can requeue."""
        if self._on_sigterm is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._on_sigterm)

    def training_step(self, _: int) -> None:
        """A whole epoch, which gathers its own data."""
        history, settings = self.history, self.settings
        if len(history) % EPOCHS_PER_EPISODE == 0:
            self._begin_episode(len(history) // EPOCHS_PER_EPISODE)
        self.epoch = len(history) - self.imitation_epochs  # It is negative during imitation.
        progress = max(self.epoch, 0) / max(self.epochs - self.imitation_epochs, 1)
        first, last = settings.learning_rate, settings.final_learning_rate
        rate = last + (first - last) * (1 + math.cos(math.pi * progress)) / 2
        self.optimizer.param_groups[0]["lr"] = rate
        self._rewards: list[float] = []
        self._picks_made = history[-1]["steps"] if history else 0
        if self.epoch < 0 or settings.learner == "ppo":
            logged = self._actor_critic(self.steps, self.rng)
        elif settings.learner == "a2c":  # One update from every batch of fresh picks.
            stride = max(1, settings.batch_size // settings.environments)
            sizes = (min(stride, self.steps - done) for done in range(0, self.steps, stride))
            logged = algorithms.means_of([self._actor_critic(size, None) for size in sizes])
        else:
            logged = self._dqn(1.0 if self.imitation_epochs else progress / _EXPLORING_SHARE)
        figures = {"reward": fmean(self._rewards or [math.nan])} | logged
        history.append(figures | {"learning_rate": rate, "steps": self._picks_made})
        done = len(history)
        if 10 * done % self.epochs < 10 or done in (1, self.imitation_epochs):  # After each tenth.
            history[-1] |= self.held_out.figures(self.policy, is_last=done == self.epochs)
        self._end_epoch()
        self._bar.set_postfix(reward=f"{history[-1]['reward']:.3f}", refresh=False)
        self._bar.update()

    def _actor_critic(self, steps: int, shuffling: np.random.Generator | None) -> Figures:
        choose = partial(algorithms.sample, self.policy, rng=self.rng)
        trajectories = self._gather(steps, choose)
        following = choose([picks[-1].next_state for picks in trajectories])
        for picks, after in zip(trajectories, following, strict=True):
            algorithms.estimate_advantages(picks, after.value, self.settings.gae_lambda)
        picks = list(chain(*trajectories))
        return algorithms.update_actor_critic(self.policy, picks, self.optimizer, shuffling)

    def _dqn(self, explored: float) -> Figures:
        """Add an epoch's picks to the replay buffer, and then make as many updates as PPO."""
        settings = self.settings
        epsilon = 1 - min(explored, 1) * (1 - settings.final_epsilon)
        choose = partial(algorithms.epsilon_greedy, self.policy, rng=self.rng, epsilon=epsilon)
        self.replay += chain(*self._gather(self.steps, choose))
        del self.replay[: -settings.replay_picks]
        size, logged = min(settings.batch_size, settings.rollout_picks), []
        updates = settings.iterations * math.ceil(settings.rollout_picks / size)
        for done in range(self.epoch * updates, (self.epoch + 1) * updates):
            if done % settings.target_updates == 0:
                self.target.load_state_dict(self.policy.state_dict())
            batch = [self.replay[place] for place in self.rng.integers(len(self.replay), size=size)]
            logged.append(algorithms.update_q(self.policy, self.target, batch, self.optimizer))
        return algorithms.means_of(logged) | {"epsilon": epsilon}

    def _gather(self, steps: int, choose: Callable[[list[Any]], list[Pick]]) -> list[list[Pick]]:
        """Make `steps` picks in each environment, and return them as trajectories.

        Of a user's reward nothing is known until the slot ends. Each pick is then a trajectory of
        its own, with its slot's credit, and leads to the first state of the next slot.
        """
        per_slot = self.settings.reward is not None
        trajectories: list[list[Pick]] = [[] for _ in self._environments]
        states = [environment.agent.state() for environment in self._environments]
        while sum(map(len, trajectories)) < steps * len(states):
            for number, pick in enumerate(choose(states)):  # One pass of the policy serves all.
                environment, waiting = self._environments[number], self._waiting[number]
                pick.lesson = environment.agent.lesson() if self.epoch < 0 else None
                row = environment.agent.choices[pick.choice]
                credit, discount, reward, outcome = environment.take(row)
                _require_choices(environment)
                states[number] = environment.agent.state()
                waiting.append(pick)
                self._picks_made += 1
                if outcome is not None:
                    self._rewards.append(reward)
                while waiting and (outcome is not None or not per_slot):
                    trajectories[number].append(each := waiting.pop())
                    each.credit, each.discount, each.next_state = credit, discount, states[number]
        return [[pick] for pick in chain(*trajectories)] if per_slot else trajectories

    def _begin_episode(self, episode: int) -> None:
        settings = self.settings
        # One that goes on from a checkpoint must not repeat the episodes behind that.
        earlier = [zlib.crc32(settings.start_from.read_bytes())] if settings.start_from else []
        seeds = np.random.SeedSequence(settings.seed, spawn_key=(Stream.POLICY, episode, *earlier))
        self.rng = np.random.default_rng(seeds)
        torch.default_generator.manual_seed(int(seeds.generate_state(1)[0]))  # For dropout.
        count, slots = settings.environments, EPOCHS_PER_EPISODE * self.steps * _MOST_SLOTS_PER_PICK
        teacher = settings.imitate if episode * EPOCHS_PER_EPISODE < self.imitation_epochs else None
        self._environments = [
            self._environment(slots, int(self.rng.integers(2**63)), network=number, teacher=teacher)
            for number in range(episode * count, (episode + 1) * count)
        ]
        self._waiting: list[list[Pick]] = [[] for _ in range(count)]

    def _environment(self, slots: int, seed: int, **options: Any) -> SchedulingEnv:
        environment = SchedulingEnv(self.episodes, self.settings, slots, self.policy.layout)
        environment.reset(seed=seed, options=options)
        _require_choices(environment)
        return environment


def _require_choices(environment: SchedulingEnv) -> None:
    if environment.over:
        raise InputError("there is nothing to train on: almost no request can be served")
