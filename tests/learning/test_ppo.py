import numpy as np
import pytest
import torch

from qnexp.learning.algorithms import Pick, estimate_advantages, sample, update_actor_critic
from qnexp.learning.checkpoint import Checkpoint
from tests.learning.tiny import scenario_of, sgd, tiny


def random_states(counts):
    rng = np.random.default_rng(0)
    return [rng.integers(4, size=(count, 7)).astype(np.float32) for count in counts]


@pytest.mark.parametrize("shaping", [False, True])
def test_advantages_equal_the_sum_that_defines_them(shaping):
    credits, values = np.random.default_rng(0).normal(size=(2, 9))
    picks = [Pick(None, 0, credits[t], 0.9, value=values[t]) for t in range(8)]
    picks[3].discount = tiny(discount=0.9, shaping=shaping).discount_between_slots
    estimate_advantages(picks, values[8], gae_lambda=0.8)
    errors = credits[:8] + 0.9 * values[1:] - values[:8]
    if shaping:  # Credits stay within their slot.
        errors[3] = credits[3] - values[3]
    for t, pick in enumerate(picks):
        end = 4 if shaping and t < 4 else 8
        assert pick.advantage == pytest.approx(errors[t:end] @ 0.72 ** np.arange(end - t))


def test_a_batch_gives_each_state_what_it_gets_alone():
    policy, states = Checkpoint.untrained(scenario_of(), tiny()).policy, random_states([3, 1, 6])
    for state, batched, value in zip(states, *policy(states), strict=True):
        scores = np.exp(policy.scorer()(state))
        expected = np.pad(scores / scores.sum(), (0, 6 - len(state)))
        assert batched.softmax(0).tolist() == pytest.approx(expected, abs=1e-6)
        assert value.item() == pytest.approx(policy([state])[1].item(), abs=1e-6)


def test_picks_are_sampled_with_the_policys_probabilities():
    policy, states = Checkpoint.untrained(scenario_of(), tiny()).policy, random_states([3, 6])
    policy.actor.weight.data *= 10
    picks = sample(policy, states * 4000, np.random.default_rng(0))[::2]
    shares = np.bincount([pick.choice for pick in picks], minlength=6) / 4000
    assert shares == pytest.approx(policy(states)[0][0].softmax(0).tolist(), abs=0.025)


def test_the_loss_is_the_papers():
    settings = tiny("paper", iterations=1)
    policy, rng = Checkpoint.untrained(scenario_of(), settings).policy, np.random.default_rng(0)
    states = random_states([2, 5, 3, 4])
    picks = sample(policy, states, rng)
    ratios, advantages = np.array([1.5, 0.5, 1.5, 1.05]), np.array([1, 1, -1, -1])
    for pick, ratio, advantage in zip(picks, ratios, advantages, strict=True):
        pick.log_probability -= float(np.log(ratio))
        pick.advantage = float(advantage)
    entropy = torch.distributions.Categorical(logits=policy(states)[0]).entropy().mean().item()
    logged = update_actor_critic(policy, picks, sgd(policy, 0), rng)
    policy_loss = -(1.1 + 0.5 - 1.5 - 1.05) / 4
    assert logged["loss"] == pytest.approx(policy_loss + 0.15 * 1 - 0.01 * entropy, abs=1e-5)
    assert logged["clip_fraction"] == 0.75
    assert logged["kl"] == pytest.approx(np.mean(ratios - 1 - np.log(ratios)), abs=1e-5)
