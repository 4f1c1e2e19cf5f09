"""The actor-critic learners, PPO and A2C, and imitation, which shares their update."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from qnexp.learning.environment import discount_between_slots
from qnexp.learning.learner import Descend, Learner, Pick, adam, descend, means_of
from qnexp.learning.picking import State
from qnexp.learning.policy import Player, Policy
from qnexp.learning.settings import PpoSettings
from qnexp.randomness import Stream, generator
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Allocation, Outcome

Objective = Callable[[Sequence[Pick], Tensor, Tensor, PpoSettings], dict[str, Tensor]]
"""From picks, their rows' log probabilities and their advantages, to `policy_loss` and figures."""


class PpoLearner(Learner):
    """An epoch is one rollout, and several passes over it."""

    def learn(self) -> dict[str, float]:
        return passes(self, imitation_loss if self.epoch < 0 else clipped_objective)


class A2cLearner(Learner):
    """Makes one update from every `batch_size` fresh picks, and uses no pick twice."""

    def learn(self) -> dict[str, float]:
        if self.epoch < 0:
            return passes(self, imitation_loss)
        stride, logged = max(1, self.settings.batch_size // self.settings.environments), []
        for done in range(0, self.steps, stride):
            picks = rollout(self, min(stride, self.steps - done))
            whole = [torch.arange(len(picks))]
            logged.append(update(self.policy, picks, whole, policy_gradient, self.descend))
        return means_of(logged)


def passes(learner: Learner, objective: Objective) -> dict[str, float]:
    """One epoch. The critic learns in imitation too, so that a learner can go on from there."""
    picks = rollout(learner, learner.steps)
    batches = minibatches(len(picks), learner.settings, learner.rng)
    return update(learner.policy, picks, batches, objective, learner.descend)


def rollout(learner: Learner, steps: int) -> list[Pick]:
    """Picks that are sampled from the policy, with their advantages."""
    choose = partial(sample, learner.policy, rng=learner.rng)
    trajectories = learner.gather(steps, choose)
    following = choose([picks[-1].next_state for picks in trajectories])
    for picks, after in zip(trajectories, following, strict=True):
        estimate_advantages(picks, after.value, learner.settings.gae_lambda)
    return list(chain.from_iterable(trajectories))


def sample(policy: Policy, states: Sequence[State], rng: np.random.Generator) -> list[Pick]:
    """One pick in each state, from one pass through the policy."""
    with torch.inference_mode():
        log_probabilities, values = (part.cpu().numpy() for part in policy(states))
    choices = (log_probabilities + rng.gumbel(size=log_probabilities.shape)).argmax(axis=1)
    return [
        Pick(state, choice, log_probability=log_probabilities.item(n, choice), value=values.item(n))
        for n, (state, choice) in enumerate(zip(states, choices.tolist(), strict=True))
    ]


def estimate_advantages(picks: Sequence[Pick], next_value: float, gae_lambda: float) -> None:
    """GAE over consecutive picks. `next_value` stands for all that follows the last one."""
    advantage = 0.0
    for pick in reversed(picks):
        delta = pick.credit + pick.discount * next_value - pick.value
        advantage = pick.advantage = delta + pick.discount * gae_lambda * advantage
        next_value = pick.value


def minibatches(count: int, settings: PpoSettings, rng: np.random.Generator) -> Iterator[Tensor]:
    for _ in range(settings.iterations):
        yield from torch.from_numpy(rng.permutation(count)).split(settings.batch_size)


def update(
    policy: Policy,
    picks: Sequence[Pick],
    batches: Iterable[Tensor],
    objective: Objective,
    descend: Descend,
) -> dict[str, float]:
    """One gradient step for each batch of places in `picks`. Returns means over the steps."""
    settings, estimates = policy.settings, [(pick.value, pick.advantage) for pick in picks]
    old_values, advantages = torch.tensor(estimates, device=policy.device).T
    returns = old_values + advantages
    unexplained = advantages.var(correction=0) / (returns.var(correction=0) + 1e-12)
    advantages = (advantages - advantages.mean()) / (advantages.std(correction=0) + 1e-8)

    logged = []
    for places in batches:
        batch = [picks[place] for place in places.tolist()]
        log_probabilities, values = policy([pick.state for pick in batch])
        figures = objective(batch, log_probabilities, advantages[places], settings)
        value_loss = (values - returns[places]).square().mean()
        entropy = -(log_probabilities.exp() * log_probabilities).sum(dim=1).mean()
        loss = figures["policy_loss"] + settings.value_weight * value_loss
        loss = loss - settings.entropy_weight * entropy
        descend(loss)
        figures = {"loss": loss, "value_loss": value_loss, "entropy": entropy} | figures
        logged.append({name: value.item() for name, value in figures.items()})
    return means_of(logged) | {"explained_variance": 1 - unexplained.item()}


def policy_gradient(
    picks: Sequence[Pick], log_probabilities: Tensor, advantages: Tensor, _: PpoSettings
) -> dict[str, Tensor]:
    return {"policy_loss": -(advantages * _of_choices(picks, log_probabilities)).mean()}


def clipped_objective(
    picks: Sequence[Pick], log_probabilities: Tensor, advantages: Tensor, settings: PpoSettings
) -> dict[str, Tensor]:
    before = advantages.new_tensor([pick.log_probability for pick in picks])
    log_ratio = _of_choices(picks, log_probabilities) - before
    ratio = log_ratio.exp()
    clipped = ratio.clamp(1 - settings.clip, 1 + settings.clip)
    return {
        "policy_loss": -torch.minimum(ratio * advantages, clipped * advantages).mean(),
        "kl": (ratio - 1 - log_ratio).mean(),
        "clip_fraction": (ratio != clipped).float().mean(),
    }


def imitation_loss(
    picks: Sequence[Pick], log_probabilities: Tensor, advantages: Tensor, _: PpoSettings
) -> dict[str, Tensor]:
    """A teacher's paths have no order, so this raises the chance of picking any one of them."""
    right = torch.zeros_like(log_probabilities, dtype=torch.bool)
    for place, pick in enumerate(picks):
        right[place, list(pick.lesson)] = True
    taught = right.any(dim=1)
    log_chances = log_probabilities[taught].masked_fill(~right[taught], -torch.inf).logsumexp(1)
    count = max(len(log_chances), 1)
    return {"policy_loss": -log_chances.sum() / count, "agreement": log_chances.exp().sum() / count}


def _of_choices(picks: Sequence[Pick], by_row: Tensor) -> Tensor:
    return by_row[range(len(picks)), [pick.choice for pick in picks]]


class OnlinePlayer(Player):
    """Samples its picks as in training, and updates the policy after each rollout's worth."""

    def __init__(self, scenario: Scenario, policy: Policy) -> None:
        super().__init__(scenario, policy)
        self._rng = generator(scenario.seed, Stream.POLICY)
        self._descend = partial(descend, adam(policy))
        self._picks: list[Pick] = []

    def observe(self, outcome: Outcome) -> None:
        settings, picks = self._settings, self._slots_picks
        reward = self.picking.reward(outcome) if picks and not settings.shapes else 0.0
        for pick in picks if settings.reward is not None else picks[-1:]:  # As in training.
            pick.credit += reward / self.picking.unit
            pick.discount = discount_between_slots(settings)
        super().observe(outcome)

    def finish(self) -> Allocation:
        picking, settings = self.picking, self._settings
        if picking.choices and len(self._picks) >= settings.rollout_picks:
            estimate_advantages(self._picks, self._sample().value, settings.gae_lambda)
            batches = minibatches(len(self._picks), settings, self._rng)
            update(self._policy, self._picks, batches, clipped_objective, self._descend)
            self._picks = []
        self._slots_picks: list[Pick] = []
        while picking.choices:
            self._slots_picks.append(pick := self._sample())
            pick.credit = picking.credited_pick(picking.choices[pick.choice], settings.shapes)
            pick.discount = settings.discount
        self._picks += self._slots_picks
        return picking.allocation

    def _sample(self) -> Pick:
        return sample(self._policy, [self.picking.state()], self._rng)[0]
