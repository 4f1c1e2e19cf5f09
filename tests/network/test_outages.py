from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import qnexp
from tests.cases import PERFECT, Script, network_of
from tests.network.states import Hoarder, history

LINE = network_of([(0, 1), (1, 2)], db_km=0)


def schedule(tmp_path, rows):
    (tmp_path / "outages.csv").write_text(f"start_slot,end_slot,source,target\n{rows}\n")
    return qnexp.Outages(path=tmp_path / "outages.csv")


def test_links_are_up_and_down_for_the_stated_mean_times():
    outages = qnexp.Outages(link_up_slots=20, link_down_slots=5, node_up_slots=None)
    down = history(outages, qnexp.paper_network("ws30"), 2000, "channels") == 0
    failures = (down[1:] & ~down[:-1]).sum()
    assert down.sum() / failures == pytest.approx(5, rel=0.03)
    assert (~down).sum() / failures == pytest.approx(20, rel=0.03)
    assert down[0].mean() == pytest.approx(0.2, abs=0.09)


def test_a_link_needs_both_of_its_nodes():
    outages = qnexp.Outages(link_up_slots=None, node_up_slots=8, node_down_slots=2)
    channels = history(outages, qnexp.paper_network("ws30"), 2000, "channels")
    assert channels.mean() == pytest.approx(0.8**2, abs=0.015)


def test_a_schedule_covers_links_nodes_overlaps_and_lasting_failures(tmp_path):
    outages = schedule(tmp_path, "1,3,1,0\n2,4,0,1\n5,6,1,\n7,,2,")
    channels = history(outages, LINE, 9, "channels").T.tolist()
    assert channels == [[1, 0, 0, 0, 1, 0, 1, 1, 1], [1, 1, 1, 1, 1, 0, 1, 0, 0]]


@pytest.mark.parametrize(
    ("row", "cause"),
    [("1,2,9,", "9"), ("1,2,0,2", "no link 0–2"), ("3,3,0,1", "later"), ("-1,2,0,1", "-1")],
)
def test_a_bad_schedule_is_refused_with_its_line(tmp_path, row, cause):
    with pytest.raises(qnexp.InputError, match=f"outages.csv, line 2: .*{cause}"):
        qnexp.simulate(LINE, qnexp.StaticFifo(), dynamics=schedule(tmp_path, row))


@pytest.mark.parametrize(
    "kind",
    [
        "DynamicEfficient",
        "DynamicFifo",
        "StaticEfficient",
        "StaticFifo",
        "SuccessEnhancement",
        "Milp",
        "MaxSuccess",
    ],
)
def test_a_request_that_is_cut_off_waits_and_blocks_nobody(tmp_path, kind):
    result = qnexp.simulate(
        LINE,
        getattr(qnexp, kind)(),
        physics=PERFECT,
        arrivals=Script(pairs=[[(0, 2), (0, 1)]]),
        dynamics=schedule(tmp_path, "0,3,2,"),
        slots=5,
    )
    rows = result.requests.select("status", "tries", "end_slot").rows()
    assert rows == [("succeeded", 1, 3), ("succeeded", 1, 0)]


def test_a_kept_path_cannot_use_a_dead_link(tmp_path):
    with pytest.raises(qnexp.AllocationError, match=r"slot 2: .*link 0–1 is down"):
        arrivals = Script(pairs=[[(0, 1)]] * 5)
        qnexp.simulate(LINE, Hoarder(), arrivals=arrivals, dynamics=schedule(tmp_path, "2,3,0,1"))


@pytest.mark.parametrize("ends", ["A,B", "B,A"])
def test_an_outage_of_a_split_link_takes_down_its_parts(tmp_path, ends):
    network = qnexp.from_networkx(nx.cycle_graph("ABC"), mean_link_km=10, repeater_spacing_km=4)
    path = tmp_path / "outages.csv"
    path.write_text(f"start_slot,end_slot,source,target\n0,,{ends}\n")
    state = next(qnexp.Outages(path=path).states(network, np.random.default_rng(0)))
    assert state.channels.tolist() == [0] * 3 + [1] * 6


@pytest.mark.parametrize("spacing_km", [None, 50, 20])
def test_a_fibre_fails_as_one_however_it_is_split(spacing_km):
    network = qnexp.Star(leaves=20, lengths_km=170, repeater_spacing_km=spacing_km).build()
    outages = qnexp.Outages(link_up_slots=19, link_down_slots=1, node_up_slots=None)
    up = history(outages, network, 1000, "channels").reshape(1000, 20, -1)
    assert (up.all(axis=2) == up.any(axis=2)).all()
    assert up.mean() == pytest.approx(0.95, abs=0.006)
    assert up.all(axis=(1, 2)).mean() == pytest.approx(0.95**20, abs=0.05)


def test_nodes_fail_as_they_did_when_fibres_were_not_known():
    network = qnexp.Line(lengths_km=10, repeater_spacing_km=4).build()
    outages = qnexp.Outages(link_up_slots=None, node_up_slots=10)
    now, before = (
        history(outages, each, 200, "channels") for each in (network, replace(network, fibres=None))
    )
    assert 0 < now.mean() < 1
    assert np.array_equal(now, before)
