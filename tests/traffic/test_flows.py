from itertools import islice

import networkx as nx
import numpy as np
import pytest

import qnexp
from qnexp import Flows, InputError
from qnexp.simulation.loop import arrivals_of
from qnexp.traffic.needs import Needs
from tests.traffic.draws import WS10, assert_drawn_from, batches

TOWNS = qnexp.from_networkx(
    nx.path_graph(["Delft", "Leiden", "Utrecht", "Zwolle"]), mean_link_km=10
)


def requests(flows, slots=3, network=TOWNS, **options):
    scenario = qnexp.Scenario(network=network, arrivals=flows, slots=slots, **options)
    assert scenario.states_needs
    return list(islice(arrivals_of(scenario, True), slots))


def ends(flows, **options):
    return [[row[:2] for row in batch] for batch in requests(flows, **options)]


def table(tmp_path, text):
    (tmp_path / "flows.csv").write_text(text)
    return Flows(path=tmp_path / "flows.csv")


def test_listed_flows_ask_in_every_slot_from_the_node_that_is_listed_first():
    sites = Flows(sites=["Zwolle", "Delft", "Utrecht"])
    assert ends(sites) == [[(3, 0), (3, 2), (0, 2)]] * 3
    assert ends(Flows(between=["Leiden", "Delft"])) == [[(1, 0)]] * 3
    assert (sites.flows_last(TOWNS), sites.most_flows(TOWNS)) == (True, 3)
    assert requests(sites)[2][1][2].needs() == Needs(deadline_slots=0, pairs=10**9)


def test_a_listed_flow_may_end_at_a_node_that_only_relays():
    flows = Flows(between=np.array([[0, 1], [1, 2], [0, 2]]))
    assert ends(flows, network=qnexp.Line(nodes=3).build())[0] == [(0, 1), (1, 2), (0, 2)]


def test_random_flows_are_uniform_and_share_no_node():
    drawn = np.array(batches(Flows(count=3), 3000))
    assert all(len(set(slot.flat)) == 6 for slot in drawn)
    counts = np.zeros((10, 10))
    np.add.at(counts, tuple(drawn.reshape(-1, 2).T), 1)
    assert_drawn_from(counts, 1 - np.eye(10))
    assert not Flows().flows_last(WS10)


def test_the_default_is_ten_flows_or_as_many_as_fit():
    star = qnexp.Star(leaves=5).build()
    for network, count in [(qnexp.paper_network("ws30"), 10), (WS10, 5), (star, 2)]:
        assert len(batches(Flows(), 1, network)[0]) == Flows().most_flows(network) == count
    assert 0 not in np.array(batches(Flows(), 50, star))


def test_flows_that_are_drawn_once_follow_the_seed():
    flows = Flows(redraw=False)
    first, other = (batches(flows, 3, seed=seed) for seed in (0, 1))
    assert first[0] == first[2] != other[0]
    assert flows.flows_last(WS10)


def test_a_tables_flows_keep_their_needs_in_every_slot(tmp_path):
    flows = table(
        tmp_path, "from,to,min_fidelity,value,class\nZwolle,Delft,90%,2,key\nDelft,Leiden,,,"
    )
    for batch in requests(flows):
        assert [(*row[:2], row[2].needs()) for row in batch] == [
            (3, 0, Needs("key", 0.9, 0, 2, 10**9)),
            (0, 1, Needs("default", None, 0, 1, 10**9)),
        ]
    assert flows.flows_last(TOWNS)


def test_a_row_with_a_slot_is_a_flow_in_that_slot_only(tmp_path):
    rows = "2,Delft,Leiden,5\n0,Leiden,Zwolle,6\n2,Zwolle,Delft,7"
    flows = table(tmp_path, f"slot,source,destination,value\n{rows}")
    values = [[(*row[:2], row[2].value) for row in batch] for batch in requests(flows)]
    assert values == [[(1, 3, 6)], [], [(0, 1, 5), (3, 0, 7)]]
    assert (flows.flows_last(TOWNS), flows.most_flows(TOWNS)) == (False, 2)
    assert flows.run_length(TOWNS) == 3
    assert not list(flows.warnings(TOWNS, 3))
    assert all("slots=3" in next(flows.warnings(TOWNS, slots)) for slots in (2, 9))


def test_a_column_that_is_not_read_gets_a_warning(tmp_path, caplog):
    requests(table(tmp_path, "source,destination,weight\nDelft,Leiden,2"))
    assert "'weight' is not read; a flow can have source, destination" in caplog.text


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sites": ["Delft", "Leyden"]}, "arrivals.sites: .*'Leyden'; did you mean 'Leiden'"),
        ({"between": [["Delft", "Utr"]]}, "arrivals.between: .*did you mean 'Utrecht'"),
        ({"between": [["Delft", "Delft"]]}, "from 'Delft' to itself"),
        ({"sites": ["Delft", "Leiden", "Delft"]}, "two or more different nodes"),
        ({"sites": ["Delft"]}, "two or more different nodes"),
        ({"sites": "Delft"}, "two or more different nodes"),
        ({"sites": [["Delft", "Leiden"], ["Delft", "Zwolle"]]}, "two or more different nodes"),
        ({"between": ["Delft", "Leiden", "Zwolle"]}, "must list pairs"),
        ({"between": []}, "must list pairs"),
        ({"sites": ["Delft", "Leiden"], "count": 1}, "sites: cannot be combined with count"),
        ({"count": 0}, "count=0"),
        ({"count": 3}, "count=3: .*at most 2"),
        ({"count": 10_001}, "limit is 10,000"),
        ({"sites": range(142)}, "10,011 flows; the limit is 10,000"),
    ],
)
def test_bad_flows_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        requests(Flows(**settings))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("Delft,Leiden,1\nDelft,Leyden,1", "line 3: .*did you mean 'Leiden'"),
        ("Delft,Delft,1", "line 2: .*both 'Delft'"),
        ("Delft,Leiden,1.5", "line 2: min_fidelity"),
        ("Delft,Leiden,1\n" * 10_001, "line 10002: .*limit of 10,000"),
    ],
    ids=["unknown", "loop", "fidelity", "many"],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        requests(table(tmp_path, f"source,destination,min_fidelity\n{rows}"))


def test_mixed_requests_are_refused():
    with pytest.raises(InputError, match="requests=mixed cannot be combined with arrivals=flows"):
        requests(Flows(), requests=qnexp.MixedRequests())
