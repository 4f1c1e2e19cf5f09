"""The PPO update, for training and for learning during a run."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from qnexp.errors import InputError
from qnexp.learning.policy import Policy
from qnexp.learning.rollout import Pick
from qnexp.learning.settings import PpoSettings

_LOGGED = ("loss", "policy_loss", "value_loss", "entropy", "kl", "clip_fraction")


def adam(policy: Policy, settings: PpoSettings) -> torch.optim.Adam:
    return torch.optim.Adam(policy.parameters(), settings.learning_rate, eps=1e-5, fused=True)


def require_finite(logged: Mapping[str, float], settings: PpoSettings) -> None:
    if not math.isfinite(logged["loss"]):
        raise InputError(f"learning diverged; lower ppo.learning_rate ({settings.learning_rate})")


def update(
    policy: Policy,
    optimizer: torch.optim.Optimizer,
    picks: Sequence[Pick],
    settings: PpoSettings,
    rng: np.random.Generator,
    backward: Callable[[Tensor], object] = Tensor.backward,
) -> dict[str, float]:
    """Improve the policy on one rollout. Returns means over the minibatches."""
    device = policy.actor.weight.device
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
