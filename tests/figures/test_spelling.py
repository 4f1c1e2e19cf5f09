from hypothesis import given
from hypothesis import strategies as st

import qnexp
from qnexp.figures.names import in_order, spelled, telling_keys
from qnexp.identity.description import recorded
from qnexp.identity.files import digest
from qnexp.simulation.scenario import Scenario


def settings(scheduler=None, topology="ws20", duplex=False, **parts):
    scenario = Scenario(network=qnexp.paper_network(topology, duplex=duplex), **parts)
    return scenario.describe() | recorded("scheduler", scheduler or qnexp.DynamicEfficient())


def test_keys_that_follow_from_an_option_are_left_out():
    schedulers = (qnexp.Milp(), qnexp.SuccessEnhancement(), qnexp.StaticEfficient())
    sweep = [settings(s, topology) for s in schedulers for topology in ("ws10", "ws20", "rgg20")]
    assert telling_keys(sweep) == ["topology", "scheduler"]


def test_a_key_that_varies_within_an_option_is_kept():
    sweep = [settings(), settings(qnexp.Milp()), settings(qnexp.Milp(similarity=0.2))]
    assert telling_keys(sweep) == ["scheduler", "scheduler.similarity"]


def test_a_users_choice_is_kept_even_if_it_goes_with_an_option():
    other = settings(qnexp.Milp(), "ws10", duplex=True, physics=qnexp.EnsemblePhysics(slot_us=900))
    assert {"topology.duplex", "physics.slot_us"} < set(telling_keys([settings(), other]))


def test_ppo_options_are_told_apart_by_one_key():
    presets = [qnexp.PpoSettings.preset(name) for name in ("quick", "graph")]
    sweep = [settings(qnexp.Ppo(ppo=preset)) for preset in presets]
    assert telling_keys([settings(), *sweep]) == ["scheduler", "ppo.agent"]


values = st.sampled_from([None, 0, False, 1, 1.0, "1", "", [1]])
keys = ("topology.nodes", "topology.duplex", "scheduler.k", "ppo.a", "ppo.b", "physics.x", "slots")
options = dict.fromkeys(("topology", "scheduler", "physics"), st.sampled_from("ab"))


@given(st.lists(st.fixed_dictionaries(options, optional=dict.fromkeys(keys, values)), max_size=6))
def test_different_settings_never_get_the_same_label(experiments):
    telling = telling_keys(experiments)
    labels = {tuple(spelled(each, key) for key in telling) for each in experiments}
    assert len(labels) == len(set(map(digest, experiments)))


def test_values_are_ordered_as_people_expect():
    ordered = [{}, {"k": None}, {"k": 2}, {"k": 10.5}, {"k": "ws20"}, {"k": "ws100"}]
    backwards = ordered[::-1]
    assert sorted(backwards, key=lambda each: in_order(each, ["k"])) == ordered
