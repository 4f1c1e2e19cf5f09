from math import log

import pytest

from qnexp.learning import algorithms
from qnexp.learning.algorithms import Pick
from qnexp.learning.cache import trained
from tests.learning.tiny import linear_policy, rows, scenario_of, sgd, tiny


def test_the_update_equals_the_one_worked_out_by_hand():
    policy = linear_policy(score=1, value=0, offset=2, value_weight=0.5, entropy_weight=0.1)
    picks = [
        Pick(rows(1, 1 + log(3)), choice=1, value=2.0, advantage=3),  # Chances 1/4 and 3/4.
        Pick(rows(1, 1), choice=0, value=2.0, advantage=-1),  # Chances 1/2 each.
    ]
    logged = algorithms.update_actor_critic(policy, picks, sgd(policy, 0.1), rng=None)

    # The advantages are scaled to +1 and −1, and the returns are 5 and 1.
    policy_loss = -(log(3 / 4) - log(1 / 2)) / 2
    entropy = (log(4) / 4 + 3 / 4 * log(4 / 3) + log(2)) / 2
    assert logged["policy_loss"] == pytest.approx(policy_loss)
    assert logged["loss"] == pytest.approx(policy_loss + 0.5 * (9 + 1) / 2 - 0.1 * entropy)
    # With a score weight w, the first pick's chance is σ(w·ln 3), and the second's is fixed.
    slope = -log(3) / 4 / 2 + 0.1 * 3 / 16 * log(3) ** 2 / 2
    assert policy.actor.weight.item() == pytest.approx(1 - 0.1 * slope)
    assert policy.critic[2].bias.item() == pytest.approx(2 - 0.1 * 0.5 * (-3 + 1))


def test_each_pick_serves_one_update(monkeypatch, cache):
    batches, update = [], algorithms.update_actor_critic
    monkeypatch.setattr(
        algorithms, "update_actor_critic", lambda *given: batches.append(given[1]) or update(*given)
    )
    trained(scenario_of(), tiny(learner="a2c", batch_size=12))
    assert list(map(len, batches)) == [12, 12, 8] * 2
    assert len({id(pick) for batch in batches for pick in batch}) == 64
