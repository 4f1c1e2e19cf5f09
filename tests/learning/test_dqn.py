from dataclasses import astuple
from io import BytesIO

import numpy as np
import pytest
import torch

from qnexp.learning import algorithms
from qnexp.learning.algorithms import Pick
from qnexp.learning.cache import trained
from tests.learning.tiny import linear_policy, rows, scenario_of, sgd, tiny


def test_the_update_equals_the_one_worked_out_by_hand():
    policy = linear_policy(score=1, value=1, offset=0)  # Q = x
    target = linear_policy(score=-2, value=-2, offset=1)  # Q = 1 − 2x
    batch = [
        # The policy chooses x = 4, which the target puts at −7; by itself it would take −1.
        Pick(rows(1, 3), 1, credit=6, discount=0.5, next_state=rows(1, 4, 2)),
        Pick(rows(2), 0, credit=5, discount=0, next_state=rows(9)),
    ]
    logged = algorithms.update_q(policy, target, batch, sgd(policy, 0.1))

    # The errors are 3 − 2.5 and 2 − 5. Huber's loss is square up to 1, and then straight.
    assert logged == pytest.approx({"loss": (0.125 + 2.5) / 2, "q_value": 2.5, "td_error": 1.75})
    assert policy.critic[2].bias.item() == pytest.approx(0 - 0.1 * (0.5 - 1) / 2)
    assert policy.actor.weight.item() == pytest.approx(1 - 0.1 * 0.5 * (3 - 2) / 2)
    assert all(weights.grad is None for weights in target.parameters())


def test_no_target_takes_a_masked_row_however_bad_the_others_are():
    policy = linear_policy(score=-1, value=-1, offset=0)  # A row of zeros would be the best.
    batch = [Pick(rows(1), 0, 0, 1, rows(5)), Pick(rows(1), 0, 0, 1, rows(7, 3, 8))]
    logged = algorithms.update_q(policy, policy, batch, sgd(policy, 0))
    assert logged["td_error"] == pytest.approx((4 + 2) / 2)


def test_the_buffer_survives_being_stored():
    states = [rows(*range(count)) for count in range(1, 12)]
    picks = [Pick(states[n], n, n / 3, 0.9, states[n + 1]) for n in range(10)]
    torch.save(algorithms.packed(picks), file := BytesIO())
    copy = algorithms.unpacked(torch.load(BytesIO(file.getvalue()), weights_only=True))
    np.testing.assert_equal(*(list(map(astuple, each)) for each in (picks, copy)))


def test_the_buffer_keeps_only_the_latest_picks(monkeypatch, cache):
    batches, update = [], algorithms.update_q
    monkeypatch.setattr(algorithms, "update_q", lambda *a: batches.append(a[2]) or update(*a))
    trained(scenario_of(), tiny(learner="dqn", replay_picks=4))
    first, second = (
        {id(pick) for batch in each for pick in batch} for each in (batches[:3], batches[3:])
    )
    assert (len(first), len(second), first & second) == (4, 4, set())


def test_the_target_is_renewed_on_schedule_and_exploring_falls(monkeypatch, cache):
    same, update = [], algorithms.update_q

    def spy(policy, target, *rest):
        same.append(all(map(torch.equal, policy.parameters(), target.parameters())))
        return update(policy, target, *rest)

    monkeypatch.setattr(algorithms, "update_q", spy)
    settings = tiny(learner="dqn", epochs=10, target_updates=7, final_epsilon=0.2)
    checkpoint = trained(scenario_of(), settings)
    assert same == [done % 7 == 0 for done in range(30)]
    assert [epoch["epsilon"] for epoch in checkpoint.history] == pytest.approx([1, 0.6] + [0.2] * 8)
    assert checkpoint.memory is None
