"""How picks are chosen and learned from: PPO, A2C, imitation and dueling double DQN."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss
from torch.optim import Optimizer

from qnexp.errors import InputError
from qnexp.learning.picking import GraphState
from qnexp.learning.policy import Player, Policy
from qnexp.randomness import Stream, generator
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Outcome

Figures = dict[str, float]
"""What is logged."""


@dataclass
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
    lesson: list[int] | None = None
    """In imitation, the rows of `state` that the teacher would pick."""


def adam(policy: Policy) -> Optimizer:
    rate = policy.settings.learning_rate
    return torch.optim.Adam(policy.parameters(), rate, eps=1e-5, fused=True)


def sample(policy: Policy, states: Sequence[Any], rng: np.random.Generator) -> list[Pick]:
    """One pick in each state, with the policy's probabilities, from one pass through it."""
    with torch.inference_mode():
        scores, values = policy(states)
        log_probabilities, values = scores.log_softmax(dim=1).cpu().numpy(), values.tolist()
    choices = (log_probabilities + rng.gumbel(size=log_probabilities.shape)).argmax(axis=1)
    return [
        Pick(state, choice, log_probability=log_probabilities.item(n, choice), value=values[n])
        for n, (state, choice) in enumerate(zip(states, choices.tolist(), strict=True))
    ]


def epsilon_greedy(
    policy: Policy, states: Sequence[Any], rng: np.random.Generator, epsilon: float
) -> list[Pick]:
    """The pick of the highest value in each state, or by this chance a random one."""
    with torch.inference_mode():
        choices = policy.action_values(states).argmax(dim=1).cpu().numpy()
    at_random = rng.random(len(states)) < epsilon
    choices[at_random] = rng.integers([len(state) for state in states])[at_random]
    return list(map(Pick, states, choices.tolist()))


def estimate_advantages(picks: Sequence[Pick], next_value: float, gae_lambda: float) -> None:
    """GAE over consecutive picks. `next_value` stands for all that follows the last one."""
    advantage = 0.0
    for pick in reversed(picks):
        delta = pick.credit + pick.discount * next_value - pick.value
        advantage = pick.advantage = delta + pick.discount * gae_lambda * advantage
        next_value = pick.value


def update_actor_critic(
    policy: Policy, picks: Sequence[Pick], optimizer: Optimizer, rng: np.random.Generator | None
) -> Figures:
    """Several passes over the picks in shuffled batches. Without `rng`, A2C's one step on all."""
    settings, estimates = policy.settings, [(pick.value, pick.advantage) for pick in picks]
    old_values, advantages = torch.tensor(estimates, device=policy.device).T
    returns = old_values + advantages
    unexplained = advantages.var(correction=0) / (returns.var(correction=0) + 1e-12)
    advantages = (advantages - advantages.mean()) / (advantages.std(correction=0) + 1e-8)
    batches, clip = [torch.arange(len(picks))], settings.clip if rng else None
    if rng:
        orders = (torch.from_numpy(rng.permutation(len(picks))) for _ in range(settings.iterations))
        batches = [places for order in orders for places in order.split(settings.batch_size)]

    logged = []
    for places in batches:
        batch = [picks[place] for place in places.tolist()]
        scores, values = policy([pick.state for pick in batch])
        log_probabilities = scores.log_softmax(dim=1)
        if batch[0].lesson is not None:  # The critic learns too, so that PPO can go on from there.
            figures = _imitation_loss(batch, log_probabilities)
        else:
            figures = _policy_loss(batch, log_probabilities, advantages[places], clip)
        value_loss = (values - returns[places]).square().mean()
        entropy = -(log_probabilities.exp() * log_probabilities).sum(dim=1).mean()
        loss = figures["policy_loss"] + settings.value_weight * value_loss
        loss = loss - settings.entropy_weight * entropy
        logged.append(_descend(optimizer, loss, value_loss=value_loss, entropy=entropy, **figures))
    return means_of(logged) | {"explained_variance": 1 - unexplained.item()}


def _policy_loss(
    picks: Sequence[Pick], log_probabilities: Tensor, advantages: Tensor, clip: float | None
) -> dict[str, Tensor]:
    """PPO's clipped objective, or without a `clip` the plain policy gradient."""
    chosen = log_probabilities[range(len(picks)), [pick.choice for pick in picks]]
    if clip is None:
        return {"policy_loss": -(advantages * chosen).mean()}
    log_ratio = chosen - advantages.new_tensor([pick.log_probability for pick in picks])
    ratio = log_ratio.exp()
    clipped = ratio.clamp(1 - clip, 1 + clip)
    return {
        "policy_loss": -torch.minimum(ratio * advantages, clipped * advantages).mean(),
        "kl": (ratio - 1 - log_ratio).mean(),
        "clip_fraction": (ratio != clipped).float().mean(),
    }


def _imitation_loss(picks: Sequence[Pick], log_probabilities: Tensor) -> dict[str, Tensor]:
    """A teacher's paths have no order, so this raises the chance of picking any one of them."""
    right = torch.zeros_like(log_probabilities, dtype=torch.bool)
    for place, pick in enumerate(picks):
        right[place, pick.lesson] = True
    taught = right.any(dim=1)
    log_chances = log_probabilities[taught].masked_fill(~right[taught], -torch.inf).logsumexp(1)
    count = max(len(log_chances), 1)
    return {"policy_loss": -log_chances.sum() / count, "agreement": log_chances.exp().sum() / count}


def update_q(
    policy: Policy, target: Policy, batch: Sequence[Pick], optimizer: Optimizer
) -> Figures:
    """One step towards the double-Q targets. A masked path is no row, so no target can use it."""
    next_states, places = [pick.next_state for pick in batch], range(len(batch))
    with torch.no_grad():
        # The policy chooses and the target judges: one network's maximum would add up its errors.
        best = policy.action_values(next_states).argmax(dim=1)
        to_come = target.action_values(next_states)[places, best]
        credits, discounts = to_come.new_tensor([(pick.credit, pick.discount) for pick in batch]).T
        targets = credits + discounts * to_come
    values = policy.action_values([pick.state for pick in batch])
    values = values[places, [pick.choice for pick in batch]]
    loss, td_error = smooth_l1_loss(values, targets), (values - targets).abs().mean()
    return _descend(optimizer, loss, q_value=values.mean(), td_error=td_error)


def _descend(optimizer: Optimizer, loss: Tensor, **figures: Tensor) -> Figures:
    """One step of the optimizer. Returns the loss and the other figures as numbers."""
    if not loss.isfinite():
        raise InputError("learning diverged; lower ppo.learning_rate")
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    return {name: value.item() for name, value in ({"loss": loss} | figures).items()}


def means_of(updates: Sequence[Figures]) -> Figures:
    return {key: fmean(update[key] for update in updates) for key in updates[0]}


def packed(items: list[Any]) -> Any:
    """Picks as plain values and a few tensors, field by field, for a checkpoint."""
    if isinstance(items[0], Pick | GraphState):
        return {key: packed([vars(each)[key] for each in items]) for key in vars(items[0])}
    if isinstance(items[0], np.ndarray):
        return torch.from_numpy(np.concatenate(items)), list(map(len, items))
    return items


def unpacked(stored: Any, kind: type = Pick) -> Any:
    if isinstance(stored, dict):
        return list(map(kind, *(unpacked(field, GraphState) for field in stored.values())))
    if isinstance(stored, tuple):
        return [part.numpy() for part in stored[0].split(stored[1])]
    return stored


class OnlinePlayer(Player):
    """Samples its picks as in training, and updates the policy after each rollout's worth."""

    def __init__(self, scenario: Scenario, policy: Policy) -> None:
        super().__init__(scenario, policy)
        self._rng, self._optimizer = generator(scenario.seed, Stream.POLICY), adam(policy)
        self._picks: list[Pick] = []

    def observe(self, outcome: Outcome) -> None:
        settings, picks = self._policy.settings, self._picks[self._slots_first :]
        reward = self.agent.reward(outcome) if picks and not settings.shapes else 0.0
        for pick in picks if settings.reward is not None else picks[-1:]:  # As in training.
            pick.credit += reward / self.agent.unit
            pick.discount = settings.discount_between_slots
        super().observe(outcome)

    def _pick_all(self) -> None:
        agent, settings = self.agent, self._policy.settings
        if agent.choices and len(self._picks) >= settings.rollout_picks:
            (following,) = sample(self._policy, [agent.state()], self._rng)
            estimate_advantages(self._picks, following.value, settings.gae_lambda)
            update_actor_critic(self._policy, self._picks, self._optimizer, self._rng)
            self._picks = []
        self._slots_first = len(self._picks)
        while agent.choices:
            (pick,) = sample(self._policy, [agent.state()], self._rng)
            pick.credit = agent.credited_pick(agent.choices[pick.choice])
            pick.discount = settings.discount
            self._picks.append(pick)
