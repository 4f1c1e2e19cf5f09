from itertools import islice

import numpy as np
import pytest

import qnexp
from tests.network.states import history

LINE = qnexp.Line(nodes=3, lengths_km=10, attenuations_db_km=0.2, channels=2).build()


@pytest.fixture
def schedule(tmp_path):
    def made(text):
        (tmp_path / "plan.csv").write_text(text)
        return qnexp.Schedule(path=tmp_path / "plan.csv")

    return made


def losses(dynamics, slots, network=LINE):
    fields = ("length_km", "attenuation_db_km")
    return np.multiply(*(history(dynamics, network, slots, field) for field in fields))


def test_each_value_holds_from_its_slot_on(schedule):
    dynamics = schedule(
        "slot,source,target,loss_db,attenuation_db_km,length_km\n"
        "4,0,1,,0.5,\n1,1,0,7,,\n2,0,1,,,20\n5,0,1,,,30\n3,1,2,,,5\n"
    )
    assert (
        pytest.approx(np.array([[2, 7, 7, 7, 10, 15, 15], [2, 2, 2, 1, 1, 1, 1]]))
        == losses(dynamics, 7).T
    )


@pytest.mark.parametrize(
    "text",
    [
        "slot,end_slot,source,target,loss_db\n1,3,0,1,\n2,,0,1,5\n4,,2,,",
        "slot,source,target,loss_db,status\n1,0,1,,down\n2,0,1,5,\n3,0,1,,Up\n4,2,,,down",
        "Pass 7\n\nslot,source,target,loss_db,up\n1,0,1,,0\n2,0,1,5,0\n3,0,1,,1\n4,2,,,0",
        "slot,source,target,loss_db,down\n1,0,1,,true\n2,0,1,5,\n3,0,1,,false\n4,2,,,true",
        "slot,source,target,loss_db,channels\n1,0,1,,0\n2,0,1,5,\n3,0,1,,2\n4,1,2,,0",
    ],
)
def test_outages_may_be_in_the_same_table(schedule, text):
    dynamics = schedule(text)
    assert history(dynamics, LINE, 5, "channels").T.tolist() == [[2, 0, 0, 2, 2], [2, 2, 2, 2, 0]]
    assert losses(dynamics, 5)[:, 0].tolist() == [2, 2, 5, 5, 5]


def test_an_infinite_loss_takes_the_link_down(schedule):
    dynamics = schedule("slot,source,target,loss_db\n0,0,1,inf\n1,0,1,5\n2,0,1,inf")
    assert history(dynamics, LINE, 3, "channels")[:, 0].tolist() == [0, 2, 0]
    assert dynamics.best_network(LINE, 3).attenuation_db_km.tolist() == [0.5, 0.2]
    assert dynamics.best_network(LINE, 1).attenuation_db_km.tolist() == [0.2, 0.2]


def test_a_table_of_outages_means_what_it_does_to_outages(schedule):
    dynamics = schedule("start_slot,end_slot,source,target\n1,4,1,0\n2,3,0,1\n3,6,0,1\n7,8,1,\n")
    outages = qnexp.Outages(path=dynamics.path)
    assert np.array_equal(*(history(each, LINE, 10, "channels") for each in (dynamics, outages)))


def test_a_value_with_an_end_gives_way_to_the_one_before(schedule):
    dynamics = schedule("slot,end_slot,source,target,loss_db\n2,4,0,1,9\n1,,0,1,3\n0,1,1,2,8")
    assert losses(dynamics, 5).T.tolist() == [[2, 3, 9, 9, 3], [8, 2, 2, 2, 2]]


def test_the_parts_of_a_fibre_share_its_loss_and_length(schedule):
    network = qnexp.Line(nodes=2, lengths_km=90, repeater_spacing_km=30).build()
    dynamics = schedule("slot,source,target,loss_db,length_m\n0,1,0,6,120000\n1,0,0–1 1,5,")
    assert history(dynamics, network, 1, "length_km").tolist() == [[40] * 3]
    assert losses(dynamics, 2, network).tolist() == [[2, 2, 2], [5, 2, 2]]


def test_the_network_is_the_same_object_while_nothing_changes(schedule):
    dynamics = schedule("slot,source,target,loss_db\n1,0,1,5\n2,0,1,5\n4,0,1,2")
    states = list(islice(dynamics.states(LINE, np.random.default_rng()), 5))
    assert states[0] is states[4] is LINE
    assert states[1] is states[2] is states[3] is not LINE


def test_a_link_carries_pairs_only_during_its_pass(schedule):
    result = qnexp.simulate(
        LINE,
        qnexp.DynamicEfficient(),
        physics=qnexp.RepeaterPhysics(),
        arrivals=qnexp.Trace([(slot, 0, 1) for slot in range(30)]),
        dynamics=schedule("slot,source,target,loss_db\n0,0,1,90\n10,0,1,2\n20,0,1,90"),
        slots=30,
        max_wait_slots=0,
    )
    assert result.requests.filter(status="succeeded")["end_slot"].to_list() == list(range(10, 20))


def test_the_best_network_and_the_warning_look_at_the_runs_slots(schedule):
    dynamics = schedule("slot,source,target,loss_db\n0,0,1,90\n10,0,1,4\n20,0,1,1")
    assert dynamics.best_network(LINE, 20).attenuation_db_km.tolist() == [0.4, 0.2]
    assert "slots=21 reaches them all" in next(dynamics.warnings(LINE, 20))
    assert not list(dynamics.warnings(LINE, 21))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("slot,source,target,loss_db\n0,0,2,1", "line 2: the network has no link 0–2"),
        ("slot,source,target,loss_db\n0,0,9,1", "line 2: the network has no node '9'"),
        ("slot,source,target,loss_db\n0,0,1,-1", "line 2: loss_db is '-1'"),
        ("slot,source,target,loss_db\n-1,0,1,1", "line 2: slot is '-1'"),
        ("slot,source,target,loss_db\n,0,1,1", "line 2: slot is empty"),
        ("slot,source,target,loss_db\n0,0,,1", "line 2: a row without a target"),
        ("slot,source,target,loss_db\n0,0,1,1\n1,0,1,", "line 3: the row has no loss"),
        ("slot,source,target,loss_db\n0,0,1,1\n0,1,0,2", "line 3: line 2 gives another value"),
        ("slot,source,target,lost\n0,0,1,1", "line 2: .*not read: 'lost'"),
        ("slot,source,target,loss\n0,0,1,1", "line 2: loss has no unit"),
        ("slot,source,target,length_km\n0,0,1,0", "line 2: the length must be above 0"),
        ("slot,source,target,channels\n0,0,1,3", "line 2: .*set topology.channels"),
        ("slot,source,target,status\n0,0,1,broken", "line 2: .*must be up or down"),
        ("slot,end_slot,source,target\n3,3,0,1", "line 2: end_slot must be later"),
        ("time,source,target,loss_db\n0,0,1,1", "no column slot"),
    ],
)
def test_a_bad_table_is_refused_before_the_run(schedule, text, message):
    with pytest.raises(qnexp.InputError, match=f"plan.csv.*{message}"):
        schedule(text).states(LINE, np.random.default_rng())


@pytest.mark.parametrize(("unit", "loss_db"), [("dB", 0.3), ("dB/km", 3)])
def test_the_unit_says_whether_an_attenuation_is_the_whole_links(schedule, unit, loss_db):
    dynamics = schedule(f"slot,source,target,Attenuation ({unit})\n0,0,1,0.3\n")
    assert losses(dynamics, 1)[0, 0] == pytest.approx(loss_db)
