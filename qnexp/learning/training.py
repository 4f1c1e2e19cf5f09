"""A training under Lightning: picks in many environments at once, updates and held-out runs."""

import logging
import math
import signal
import threading
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial
from itertools import accumulate, chain, takewhile
from statistics import fmean
from typing import Any
from warnings import catch_warnings, filterwarnings

import numpy as np
import torch
from lightning import LightningModule, Trainer
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from scipy.special import stdtrit

from qnexp.errors import InputError
from qnexp.learning import algorithms
from qnexp.learning.algorithms import Figures, Pick
from qnexp.learning.environment import SchedulingEnv
from qnexp.learning.policy import Player, Policy, one_thread
from qnexp.learning.scenarios import EPOCHS_PER_EPISODE, FIRST_HELD_OUT_SEED, Episodes
from qnexp.messages import note
from qnexp.randomness import Stream
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Outcome
from qnexp.storing import checksum

_MOST_SLOTS_PER_PICK = _TRIAL_SLOTS = 1000
_EXPLORING_SHARE = 0.2
"""DQN's epsilon falls during this share of the epochs. After imitation it starts at its lowest."""
_RUNS, _LONGEST_RUN, _LAST_TIMES_LONGER = 8, 500, 8


class Learner(LightningModule):
    """Finishes a policy's training and its history in place, from the `memory` of the last epoch.

    In an epoch every environment makes `steps` picks, which is `rollout_picks` in all.
    """

    def __init__(
        self, scenario: Scenario, policy: Policy, history: list[Figures], memory: Any
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.policy, self.history, settings = policy, history, policy.settings
        self.settings: Any = settings
        self.episodes = Episodes(scenario, settings.networks)
        self.held_out, self.epochs = HeldOut(self.episodes), settings.epochs_on(scenario.network)
        self.imitation_epochs = 0 if settings.imitate is None else settings.imitation_epochs
        self.steps = settings.rollout_picks // settings.environments
        self.optimizer, self.target = algorithms.adam(policy), deepcopy(policy).eval()
        self.replay: list[Pick] = algorithms.unpacked(memory["replay"]) if memory else []
        if memory:
            self.optimizer.load_state_dict(memory["optimizer"])
            self.target.load_state_dict(memory["target"])
        if scenario.pairs.keeps_pairs:  # Requests would pile up in its idle slots.
            self._environment(_TRIAL_SLOTS, seed=0)

    def memory(self) -> dict[str, Any]:
        """What resuming needs. Only DQN uses the target network and the replay buffer."""
        states = {"optimizer": self.optimizer.state_dict(), "target": self.target.state_dict()}
        return states | {"replay": self.replay and algorithms.packed(self.replay)}

    def finish(self, end_epoch: Callable[[], None]) -> None:
        """Lightning's tips do not apply here, and it would turn Ctrl-C into an exit."""
        if self.settings.device == "gpu" and not torch.accelerator.is_available():
            raise InputError("ppo.device=gpu: torch finds no GPU here; use ppo.device=cpu")
        self._end_epoch, self._on_sigterm = end_epoch, signal.getsignal(signal.SIGTERM)
        logger = logging.getLogger("lightning.pytorch")
        level, on_interrupt = logger.level, signal.getsignal(signal.SIGINT)
        logger.setLevel(logging.ERROR)
        try:
            with one_thread(), catch_warnings(), torch.random.fork_rng(devices=[]):
                filterwarnings("ignore", module="lightning")
                Trainer(
                    accelerator=self.settings.device,
                    devices=1,
                    max_epochs=self.epochs - len(self.history),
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
        return self.optimizer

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
                states[number] = _unless_over(environment).agent.state()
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
        earlier = [checksum(settings.start_from)] if settings.start_from else []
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
        return _unless_over(environment)


def _unless_over(environment: SchedulingEnv) -> SchedulingEnv:
    if environment.over:
        raise InputError("there is nothing to train on: almost no request can be served")
    return environment


class HeldOut:
    """The policy beside a heuristic, in the same runs, whose seeds no training or run has."""

    def __init__(self, episodes: Episodes) -> None:
        self._episodes, self._slots = episodes, 0
        self._heuristic: dict[int, Any] = {}

    def figures(self, policy: Policy, is_last: bool) -> dict[str, float]:
        """Both means, and the policy's lead with half the width of its 95% interval."""
        if (slots := policy.settings.evaluation_slots) == 0:
            return {}
        policy = deepcopy(policy).cpu()
        if slots is None:
            self._slots = self._slots or self._affordable_slots(policy)
            slots = self._slots * (_LAST_TIMES_LONGER if is_last else 1)
        if slots not in self._heuristic:
            self._heuristic[slots] = self._scores(policy, slots, policy.settings.heuristic)
        both = self._scores(policy, slots), self._heuristic[slots]
        figures: dict[str, Any] = {}
        for name, ours, theirs in zip(("reward", "pairs_per_slot"), *both, strict=True):
            margin = stdtrit(_RUNS - 1, 0.975) * (ours - theirs).std(ddof=1) / _RUNS**0.5
            figures |= {f"held_out_{name}": ours.mean(), f"heuristic_{name}": theirs.mean()}
            figures |= {f"lead_{name}": (ours - theirs).mean(), f"lead_{name}_ci95": margin}
        return {name: float(value) for name, value in figures.items()}

    def _affordable_slots(self, policy: Policy) -> int:
        """Those in which the heuristic's runs together pick as many paths as an epoch does."""
        run = self._play(0, policy, _LONGEST_RUN, policy.settings.heuristic)
        picks = accumulate(sum(len(paths) for _, paths in outcome.served) for _, outcome in run)
        budget = policy.settings.rollout_picks // _RUNS
        return 1 + sum(1 for _ in takewhile(lambda so_far: so_far < budget, picks))

    def _scores(self, policy: Policy, slots: int, heuristic: Any = None) -> Any:
        """Each run's mean reward in a slot, and then each run's mean pairs."""
        runs = (self._play(number, policy, slots, heuristic) for number in range(_RUNS))
        by_slot = [[(reward, sum(each.pairs.values())) for reward, each in run] for run in runs]
        return np.array(by_slot, float).mean(axis=1).T

    def _play(
        self, number: int, policy: Policy, slots: int, heuristic: Any
    ) -> Iterator[tuple[float, Outcome]]:
        """Each slot's reward and outcome. The heuristic earns the same reward as the policy."""
        seed = FIRST_HELD_OUT_SEED + number
        simulation = self._episodes.start(seed, slots, seed)
        player = Player(simulation.scenario, policy)
        player.agent.restart(simulation.scenario, heuristic)
        for _ in range(slots):
            outcome = simulation.close_slot(player.schedule(simulation.open_slot()))
            yield player.agent.reward(outcome) if player.agent.rows else 0.0, outcome
            player.observe(outcome)
