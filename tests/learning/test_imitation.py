"""A scheduler as the graph agent's teacher, and the held-out runs beside it."""

import numpy as np
import pytest
from scipy import stats

import qnexp
from qnexp.learning.cache import policy_file, trained
from qnexp.learning.checkpoint import Checkpoint
from qnexp.learning.scenarios import Episodes
from qnexp.learning.training import HeldOut
from tests.commands import command
from tests.learning.tiny import (
    FLOWS,
    LEARNERS,
    OVERRIDES,
    RESERVED,
    RING,
    TRAP,
    ZERO_TO_THREE,
    scenario_of,
    tiny,
    weights,
)

SHORT = {"imitation_epochs": 6, "learning_rate": 0.03, "batch_size": 16}
ONE = {"arrivals": qnexp.Poisson(rate=1, min=1, max=1)}


class Longest:
    """One path for each request, and the worst of them, which no reward would teach."""

    def start(self, scenario):
        self.slots = 0

    def schedule(self, slot):
        assert slot.index == self.slots
        free, allocation = slot.residual(), {}
        for request in slot.queue:
            if free.take(path := slot.cheapest_paths(request, 8)[-1]):
                allocation[request] = [path]
        return allocation

    def observe(self, outcome):
        self.slots += 1


@pytest.mark.parametrize("learner", LEARNERS)
def test_a_policy_learns_the_picks_of_a_users_scheduler(learner):
    scheduler = LEARNERS[learner](ppo=tiny("graph", imitate=Longest, epochs=0, **SHORT))
    ours, theirs = (qnexp.simulate(RING, each, slots=40, **ONE) for each in (scheduler, Longest()))
    pairs = [set(map(str, each.paths.select("slot", "nodes").rows())) for each in (ours, theirs)]
    assert len(pairs[0] & pairs[1]) > 0.8 * len(pairs[0] | pairs[1])


@pytest.mark.parametrize("learner", LEARNERS)
def test_the_learner_goes_on_from_a_teacher_that_is_wrong(learner):
    def successes(epochs):
        settings = tiny("graph", imitate="static_efficient", epochs=epochs, **SHORT)
        settings = settings.with_typed(imitation_epochs=1, entropy_weight=0.1)
        result = qnexp.simulate(
            TRAP, LEARNERS[learner](ppo=settings), arrivals=ZERO_TO_THREE, slots=20
        )
        return result.summary["succeeded"]

    assert successes(0) == 0
    assert successes(25) > 15


def test_the_teacher_sees_the_slots_that_the_policy_reaches():
    queues = []

    class Idle:
        def schedule(self, slot):
            queues.append(len(slot.queue))
            return {}

    trained(scenario_of(**ONE), tiny("graph", imitate=Idle, imitation_epochs=3, epochs=0))
    assert len(queues) > 20
    assert max(queues) == 1  # Its own queue would grow by one in every slot.


@pytest.mark.parametrize("learner", ["ppo", "dqn"])
def test_an_interrupted_imitation_resumes_to_the_same_policy(learner, cache):
    settings = tiny("graph", learner, imitate="max_success", imitation_epochs=11, iterations=1)
    whole = trained(scenario_of(), settings)
    assert ["agreement" in epoch for epoch in whole.history] == [True] * 11 + [False] * 2
    next(cache.glob("*.ckpt")).unlink()
    with pytest.raises(ZeroDivisionError):
        trained(scenario_of(), settings, lambda history: 1 / (10 - len(history)))
    assert weights(trained(scenario_of(), settings)) == weights(whole)


def test_the_teacher_is_part_of_the_policy():
    teachers = None, "max_success", "edf", qnexp.MaxSuccess(link_price=0.1), Longest
    hashes = {policy_file(scenario_of(), tiny("graph", imitate=each)) for each in teachers}
    assert len(hashes) == len(teachers)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"imitate": "max_sucess"}, "no such scheduler"),
        ({"imitate": "poisson"}, "must be a scheduler"),
        ({"imitate": "edf", "agent": "paper"}, "needs ppo=graph"),
        ({"imitate": qnexp.QCast()}, "reserves links before it routes"),
        ({"imitate": qnexp.Edf(admission=True)}, "refuses jobs"),
        ({"epochs": 0}, "nothing to learn"),
    ],
)
def test_what_cannot_teach_is_refused_before_training(settings, message):
    with pytest.raises(qnexp.InputError, match=message):
        qnexp.Ppo(ppo=tiny("graph", **settings)).check_scenario(scenario_of(**FLOWS, **RESERVED))


def test_the_command_imitates_a_users_option_and_its_checkpoint_needs_no_teacher(tmp_path):
    (tmp_path / "mine/scheduler").mkdir(parents=True)
    (tmp_path / "mine/scheduler/worst.yaml").write_text(f"_target_: {__name__}.Longest\n")
    own = "--config-dir", "mine", "ppo=graph", "ppo.imitate=worst", "ppo.imitation_epochs=1"
    rest = *OVERRIDES, "ppo.evaluation_slots=2", "hydra.run.dir=out"
    assert "for longest (" in command(*own, *rest, cwd=tmp_path, module="qnexp.train").stdout
    scheduler = qnexp.Ppo(checkpoint=tmp_path / "out/policy.ckpt")
    assert qnexp.simulate(RING, scheduler, slots=2).provenance.training["ppo.imitate"] == "longest"


def test_the_lead_has_the_interval_of_a_paired_t_test():
    checkpoint = Checkpoint.untrained(scenario_of(), tiny(evaluation_slots=9))
    policy, held_out = checkpoint.policy, HeldOut(Episodes(scenario_of()))
    figures = held_out.figures(policy, is_last=True)
    ours, theirs = (held_out._scores(policy, 9, each)[1] for each in (None, "max_success"))
    lead, margin = figures["lead_pairs_per_slot"], figures["lead_pairs_per_slot_ci95"]
    assert np.allclose(
        stats.ttest_rel(ours, theirs).confidence_interval(), [lead - margin, lead + margin]
    )
    for shift, word in [(0.9, "a tie"), (-0.9, "a tie"), (1.1, "ahead"), (-1.1, "behind")]:
        checkpoint.history = [figures | {"lead_pairs_per_slot": shift * margin}]
        assert word in list(checkpoint.verdict("x"))[1]
