"""Agents in scenarios whose requests state needs, or whose links store pairs."""

from itertools import product
from math import log, log1p, prod

import gymnasium
import numpy as np
import pytest

import qnexp
from qnexp.learning.agents import agent_for
from qnexp.learning.cache import policy_file, trained
from qnexp.learning.checkpoint import Checkpoint
from qnexp.learning.features import FEATURES, columns_of
from qnexp.routing.router import Router
from qnexp.simulation.loop import Simulation
from qnexp.simulation.slot import Standing
from tests.cases import PERFECT, Script, network_of
from tests.learning.tiny import ID, LEARNERS, MIXED, RING, STORED, scenario_of, tiny

LINK = network_of([(0, 1)], db_km=0)


def begun(needs, network=RING, ends=(1, 3), index=0, physics=None, **changes):
    """A slot in which requests with these needs, all from slot 0, wait between the same nodes."""
    queue = tuple(qnexp.Request(number, *ends, 0) for number in range(len(needs)))
    router = Router(network, physics or qnexp.PaperPhysics(attempts=2))
    top = qnexp.MixedRequests({"top": {"value": max(each.value for each in needs)}})
    agent = agent_for(scenario_of(network, requests=top), tiny("graph", **changes))
    agent.begin(qnexp.Slot(index, queue, router, standing=Standing(needs=dict(enumerate(needs)))))
    return agent


def seen(agent, place):
    return dict(zip(columns_of(agent.layout.groups), agent.matrix()[place].tolist(), strict=True))


@pytest.mark.parametrize(
    ("parts", "columns"), [({}, 18), (MIXED, 23), (STORED, 24), (MIXED | STORED, 29)]
)
def test_the_observation_grows_only_with_what_the_scenario_has(parts, columns):
    environment = gymnasium.make(ID, network=RING, ppo=tiny("graph"), **parts)
    assert environment.reset(seed=0)[0].shape == (129, columns)
    assert gymnasium.make(ID, network=RING, **parts).observation_space.shape == (32, 7)


def test_a_row_shows_its_requests_needs_and_weighs_its_gain():
    needs = [qnexp.Needs(value=8), qnexp.Needs("a", 0.6, deadline_slots=5, value=6, pairs=3)]
    agent = begun(needs, index=2, candidates=1)
    first, second = seen(agent, 0), seen(agent, 1)
    assert list(first.values())[len(FEATURES) :] == pytest.approx([log(9), 0, 0, 0, log(3)])
    assert list(second.values())[-5:] == pytest.approx([log(7), 1 / 4, log(3), 0.6, log(3)])
    assert first["gain"] == pytest.approx(first["success_probability"])
    assert second["gain"] == pytest.approx(second["success_probability"] * (6 / 3) / 8)


def test_a_row_shows_the_stock_as_picks_use_it_up():
    line = network_of([(0, 1), (1, 2)], km=0, channels=[2, 4])
    physics = qnexp.RepeaterPhysics(link_efficiency=1, slot_us=1000, depolarizing_rate_hz=5)
    script = Script(pairs=[[], [], [(0, 2), (2, 0), (1, 2)]])
    scenario = scenario_of(
        line, physics=physics, pairs=qnexp.StoredPairs(refresh=False), arrivals=script
    )
    simulation, agent = Simulation(scenario), agent_for(scenario, tiny("graph"))
    for _ in range(2):
        simulation.open_slot()
        simulation.close_slot({})
    agent.begin(simulation.open_slot())
    fidelity = agent.rows[0][1].fidelity
    assert fidelity < (1 + 3 * ((4 * 0.99 - 1) / 3 * np.exp(-2 * 5 * 0.002)) ** 2) / 4
    assert agent.matrix()[0, -6:] == pytest.approx([fidelity, log1p(2), log(2), log(2), 1, 1])
    agent.pick(0)
    assert agent.matrix()[0, -3:] == pytest.approx([log(1), 4 / 6, 4 / 6])
    assert agent.matrix()[2, -4:] == pytest.approx([log(1), log(3), 3 / 4, 4 / 6])


def test_the_prospect_of_a_finished_slot_is_its_expected_value():
    needs = [qnexp.Needs(value=6, pairs=2), qnexp.Needs(value=5), qnexp.Needs(value=9, pairs=90)]
    wide = network_of(RING.links, km=RING.length_km, channels=5)
    agent, rng = begun(needs, wide, link_price=0.1, slot_discount=0.5), np.random.default_rng(0)
    while agent.choices:
        agent.pick(rng.choice(agent.choices[:-1]))
    expected = 0
    for request, paths in agent.allocation.items():
        chances, (*_, value, pairs, _) = [p.success_probability for p in paths], needs[request.id]
        for wins in product((0, 1), repeat=len(paths)):
            chance = prod(p if win else 1 - p for p, win in zip(chances, wins, strict=True))
            expected += chance * min(sum(wins), pairs) * value / pairs
        expected -= 0.1 * sum(path.hops for path in paths)
    assert max(map(len, agent.allocation.values())) > 2
    assert agent.prospect() == pytest.approx(expected / 9)


def test_when_room_is_short_the_valuable_go_in_and_then_the_urgent():
    needs = [qnexp.Needs(), qnexp.Needs(deadline_slots=9), qnexp.Needs(deadline_slots=1)]
    agent = begun([*needs, qnexp.Needs(value=2)], max_requests=2)
    assert [request.id for request, _ in agent._offers] == [2, 3]


@pytest.mark.parametrize(
    ("preset", "rewards"), [("graph", [0, 7]), ("quick", [-0.07, 0.4 + 0.6 * 7])]
)
def test_the_reward_is_a_requests_value_and_comes_with_its_last_pair(preset, rewards):
    requests = qnexp.MixedRequests({"keys": {"value": 7, "pairs": 2}})
    parts = {"physics": PERFECT, "arrivals": Script(pairs=[[(0, 1)]]), "requests": requests}
    environment = gymnasium.make(ID, network=LINK, ppo=tiny(preset), slots=5, **parts)
    environment.reset(seed=0)
    assert [environment.step(0)[1] for _ in rewards] == pytest.approx(rewards)


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize("preset", ["quick", "graph"])
def test_no_path_is_tried_that_cannot_give_a_pair_good_enough(learner, preset):
    physics = qnexp.RepeaterPhysics(slot_us=200, depolarizing_rate_hz=20, fidelity_threshold=0.6)
    requests = qnexp.MixedRequests({"fine": {"min_fidelity": 0.96, "deadline_slots": 3}, "any": {}})
    network = network_of(RING.links, km=RING.length_km, channels=3)
    parts = {"physics": physics, "requests": requests, "pairs": qnexp.StoredPairs()}
    scheduler = LEARNERS[learner](ppo=tiny(preset, traffic="scenario"))
    result = qnexp.simulate(network, scheduler, arrivals=qnexp.Poisson(rate=2), slots=99, **parts)
    assert result.paths["success"].all()  # Swaps never fail here.
    assert result.requests.filter(status="succeeded", **{"class": "fine"}).height > 20


def test_a_policy_keeps_its_columns_in_another_scenario_unless_it_needs_the_stock(tmp_path):
    every, file = [{}, MIXED, STORED, MIXED | STORED], tmp_path / "policy.ckpt"
    for training, run in product(every, every):
        Checkpoint.untrained(scenario_of(**training), tiny("graph")).save(file)
        if "pairs" in training and "pairs" not in run:
            with pytest.raises(qnexp.InputError, match="trained under pairs=stored"):
                qnexp.simulate(RING, qnexp.Ppo(checkpoint=file), **run)
        else:
            scheduler = qnexp.Ppo(checkpoint=file, online=True)
            assert qnexp.simulate(RING, scheduler, slots=12, **run).summary["succeeded"]


def test_the_hash_has_the_queues_rules_only_where_slots_bear_on_each_other():
    other_mix = {"requests": qnexp.MixedRequests({"one": {"value": 2}})}
    cutoff = STORED | {"pairs": qnexp.StoredPairs(cutoff_slots=1)}
    cases = [(parts, tiny("graph")) for parts in (MIXED, other_mix, STORED, cutoff)]
    cases += [({}, tiny("graph", slot_discount=0.5))]
    rules = [{}, {"retries": 1}, {"max_wait_slots": 1}, {"queue_limit": 1}]
    hashes = {policy_file(scenario_of(**a, **b), ppo) for a, ppo in cases for b in rules}
    assert len(hashes) == len(cases) * len(rules)


def test_looking_ahead_discounts_by_slots_and_takes_off_what_arrives():
    parts = {"physics": PERFECT, "requests": qnexp.MixedRequests({"all": {"value": 4}})}
    parts |= {"arrivals": Script(pairs=[[(0, 1)], [], [], [(0, 1)] * 2])}
    settings = tiny("graph", slot_discount=0.5, link_price=0.1)
    environment = gymnasium.make(ID, network=LINK, ppo=settings, shaping=True, **parts).unwrapped
    environment.reset(seed=0)
    # Three slots later two requests arrive, and one can be served.
    credit, discount, *_ = environment.take(0)
    assert discount == 1 / 8
    assert credit == pytest.approx((-2 * 4 + (4 - 0.1)) / 8 / 4)


@pytest.mark.parametrize("learner", ["ppo", "dqn"])  # A2C seldom learns this, as the manual says.
def test_only_with_a_slot_discount_is_a_pair_kept_for_a_better_request(learner):
    # A pair takes five slots to make, and a dear request comes every other slot.
    classes = {"dear": {"value": 100, "deadline_slots": 0}, "cheap": {"deadline_slots": 0}}
    parts = {
        "physics": qnexp.RepeaterPhysics(slot_us=60, link_efficiency=0.2),
        "pairs": qnexp.StoredPairs(),
        "arrivals": qnexp.Poisson(rate=1, min=1, max=1),
        "requests": qnexp.MixedRequests(classes),
    }
    short = {"epochs": 20, "rollout_picks": 64, "batch_size": 16, "learning_rate": 0.01}

    def served(**changes):
        scheduler = LEARNERS[learner](ppo=tiny("graph", **changes))
        requests = qnexp.simulate(LINK, scheduler, slots=100, **parts).requests
        return set(requests.filter(status="succeeded")["class"])

    assert served() == {"dear", "cheap"}
    assert served(slot_discount=0.8, **short) == {"dear"}


def test_what_cannot_look_ahead_is_refused():
    with pytest.raises(qnexp.InputError, match="needs ppo=graph"):
        tiny(slot_discount=0.9)
    with pytest.raises(qnexp.InputError, match="online=false"):
        qnexp.simulate(RING, qnexp.Ppo(ppo=tiny("graph", slot_discount=0.9), online=True))


def test_links_that_never_make_a_pair_are_refused_soon():
    parts = STORED | {"physics": qnexp.RepeaterPhysics(slot_us=1)}
    with pytest.raises(qnexp.InputError, match="nothing to train on"):
        trained(scenario_of(queue_limit=9, **parts), tiny())
