"""Proximal policy optimization: sample picks, estimate their advantages, and update the policy."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from qnexp.learning.picking import Pick, State, carry_out, discount_after
from qnexp.learning.policy import Player, Policy
from qnexp.learning.rollout import Backward, Learner, adam, require_finite
from qnexp.learning.settings import PpoSettings
from qnexp.randomness import Stream, generator
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Outcome

_LOGGED = ("loss", "policy_loss", "value_loss", "entropy", "kl", "clip_fraction")


class PpoLearner(Learner):
    """An epoch is one rollout, and several passes over it."""

    def learn(self, optimizer: torch.optim.Optimizer, backward: Backward) -> dict[str, float]:
        picks = self.rollout(self.steps)
        return update(self.policy, optimizer, picks, self.settings, self.rng, backward)

    def rollout(self, steps: int) -> list[Pick]:
        """Picks that are sampled from the policy, with their advantages."""
        choose = partial(sample, self.policy, rng=self.rng)
        if self.settings.reward is not None:
            picks = self.whole_slots(steps, choose)
            for pick, following in zip(picks, choose([p.next_state for p in picks]), strict=True):
                estimate_advantages([pick], following.value, self.settings)
            return picks
        made = [self.act(choose(self.states())) for _ in range(steps)]
        for own, following in zip(zip(*made, strict=True), choose(self.states()), strict=True):
            estimate_advantages(own, following.value, self.settings)
        return [pick for picks in made for pick in picks]


def sample(policy: Policy, states: Sequence[State], rng: np.random.Generator) -> list[Pick]:
    """One pick in each state, from one pass through the policy."""
    with torch.inference_mode():
        log_probabilities, values = (part.cpu().numpy() for part in policy(states))
    choices = (log_probabilities + rng.gumbel(size=log_probabilities.shape)).argmax(axis=1)
    chosen = log_probabilities[np.arange(len(states)), choices]
    return list(map(Pick, states, choices.tolist(), chosen.tolist(), values.tolist()))


def estimate_advantages(picks: Sequence[Pick], next_value: float, settings: PpoSettings) -> None:
    """GAE over consecutive picks. `next_value` stands for all that follows the last one."""
    advantage = 0.0
    for pick in reversed(picks):
        discount = discount_after(pick, settings)
        surprise = pick.credit + discount * next_value - pick.value
        advantage = pick.advantage = surprise + discount * settings.gae_lambda * advantage
        next_value = pick.value


def update(
    policy: Policy,
    optimizer: torch.optim.Optimizer,
    picks: Sequence[Pick],
    settings: PpoSettings,
    rng: np.random.Generator,
    backward: Backward = Tensor.backward,
) -> dict[str, float]:
    """Improve the policy on one rollout. Returns means over the minibatches."""
    device = policy.device
    choices = torch.tensor([pick.choice for pick in picks], device=device)
    old_log_probabilities, old_values, advantages = torch.tensor(
        [(pick.log_probability, pick.value, pick.advantage) for pick in picks], device=device
    ).T
    returns = old_values + advantages
    unexplained = advantages.var(correction=0) / (returns.var(correction=0) + 1e-12)
    advantages = (advantages - advantages.mean()) / (advantages.std(correction=0) + 1e-8)

    logged = []
    for _ in range(settings.iterations):
        for batch in torch.from_numpy(rng.permutation(len(picks))).split(settings.batch_size):
            log_probabilities, values = policy([picks[place].state for place in batch.tolist()])
            chosen = log_probabilities.gather(1, choices[batch, None]).squeeze(1)
            log_ratio = chosen - old_log_probabilities[batch]
            ratio, advantage = log_ratio.exp(), advantages[batch]
            clipped = ratio.clamp(1 - settings.clip, 1 + settings.clip)

            policy_loss = -torch.minimum(ratio * advantage, clipped * advantage).mean()
            value_loss = (values - returns[batch]).square().mean()
            entropy = -(log_probabilities.exp() * log_probabilities).sum(dim=1).mean()
            loss = (
                policy_loss + settings.value_weight * value_loss - settings.entropy_weight * entropy
            )
            optimizer.zero_grad()
            backward(loss)
            optimizer.step()

            with torch.no_grad():
                kl, clip_fraction = (
                    (ratio - 1 - log_ratio).mean(),
                    (ratio != clipped).float().mean(),
                )
                logged.append(
                    torch.stack([loss, policy_loss, value_loss, entropy, kl, clip_fraction])
                )

    means = torch.stack(logged).mean(dim=0)
    explained = {"explained_variance": 1 - unexplained.item()}
    return dict(zip(_LOGGED, means.tolist(), strict=True)) | explained


class OnlinePlayer(Player):
    """Samples its picks as in training, and updates the policy after each rollout's worth."""

    def __init__(self, scenario: Scenario, policy: Policy) -> None:
        super().__init__(scenario, policy)
        self._rng = generator(scenario.seed, Stream.POLICY)
        self._optimizer = adam(self._policy, self._settings)
        self._picks: list[Pick] = []

    def observe(self, outcome: Outcome) -> None:
        if self._slots_picks and not self._settings._shapes:
            credit = self.picking.reward(outcome) / self.picking.unit
            shared = self._settings.reward is not None  # As in `Learner.whole_slots`.
            for pick in self._slots_picks if shared else self._slots_picks[-1:]:
                pick.credit, pick.ends_slot = credit, True
        super().observe(outcome)

    def _finish_picking(self) -> None:
        picking = self.picking
        if picking.choices and len(self._picks) >= self._settings.rollout_picks:
            self._learn()
        self._slots_picks: list[Pick] = []
        while picking.choices:
            self._slots_picks.append(pick := self._sample())
            carry_out(pick, picking)
        self._picks += self._slots_picks

    def _learn(self) -> None:
        estimate_advantages(self._picks, self._sample().value, self._settings)
        logged = update(self._policy, self._optimizer, self._picks, self._settings, self._rng)
        require_finite(logged, self._settings)
        self._picks = []

    def _sample(self) -> Pick:
        return sample(self._policy, [self.picking.state()], self._rng)[0]
