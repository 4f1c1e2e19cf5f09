"""Advantage actor-critic: PPO's rollouts, with one plain gradient step on each."""

from collections.abc import Sequence

import torch
from torch import Tensor

from qnexp.learning.picking import Pick
from qnexp.learning.policy import Policy
from qnexp.learning.ppo import PpoLearner
from qnexp.learning.rollout import Backward, means_of
from qnexp.learning.settings import PpoSettings


class A2cLearner(PpoLearner):
    """Makes one update from every `batch_size` fresh picks, and uses no pick twice."""

    def learn(self, optimizer: torch.optim.Optimizer, backward: Backward) -> dict[str, float]:
        stride = max(1, self.settings.batch_size // self.settings.environments)
        logged = []
        for done in range(0, self.steps, stride):
            picks = self.rollout(min(stride, self.steps - done))
            logged.append(update(self.policy, optimizer, picks, self.settings, backward))
        return means_of(logged)


def update(
    policy: Policy,
    optimizer: torch.optim.Optimizer,
    picks: Sequence[Pick],
    settings: PpoSettings,
    backward: Backward = Tensor.backward,
) -> dict[str, float]:
    """One step along the policy gradient, on picks that this very policy made."""
    device = policy.device
    choices = torch.tensor([pick.choice for pick in picks], device=device)
    old_values, advantages = torch.tensor(
        [(pick.value, pick.advantage) for pick in picks], device=device
    ).T
    returns = old_values + advantages
    unexplained = advantages.var(correction=0) / (returns.var(correction=0) + 1e-12)
    # Scaled as in PPO, so that one `entropy_weight` suits both, and rewards of any size.
    advantages = (advantages - advantages.mean()) / (advantages.std(correction=0) + 1e-8)

    log_probabilities, values = policy([pick.state for pick in picks])
    chosen = log_probabilities.gather(1, choices[:, None]).squeeze(1)
    policy_loss = -(advantages * chosen).mean()
    value_loss = (values - returns).square().mean()
    entropy = -(log_probabilities.exp() * log_probabilities).sum(dim=1).mean()
    loss = policy_loss + settings.value_weight * value_loss - settings.entropy_weight * entropy

    optimizer.zero_grad()
    backward(loss)
    optimizer.step()
    return {
        "loss": loss.item(),
        "policy_loss": policy_loss.item(),
        "value_loss": value_loss.item(),
        "entropy": entropy.item(),
        "explained_variance": 1 - unexplained.item(),
    }
