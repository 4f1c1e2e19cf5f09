"""Traces, weights, outages and samples are read by the same rules."""

import logging

import networkx as nx
import numpy as np
import pytest

from qnexp import Hotspot, InputError, Outages, TablePhysics, Trace, from_networkx
from qnexp.formats.columns import SOURCE_NAMES, TARGET_NAMES
from qnexp.physics.backend import Chain

RING = from_networkx(nx.cycle_graph(["1", "2", "3", "4"]), mean_link_km=10)
LETTERS = from_networkx(nx.cycle_graph("ABCD"), mean_link_km=10)
RNG = np.random.default_rng(0)


@pytest.fixture
def file(tmp_path):
    def file(text):
        (tmp_path / "table.csv").write_text(text, "utf-8")
        return tmp_path / "table.csv"

    return file


def requests(path):
    return next(Trace(path=path).batches(RING, 1, RNG))


def shares(path, network=RING):
    pairs, chances = Hotspot(path=path).pair_shares(network)
    return dict(zip(map(tuple, pairs.tolist()), chances.round(9), strict=True))


def links_down(path):
    return RING.links[next(Outages(path=path).states(RING, RNG)).channels == 0].tolist()


def law(path):
    return TablePhysics(path=path).law(Chain("12", [1], [0.2]))


@pytest.mark.parametrize(
    "ends",
    [
        *zip(SOURCE_NAMES[::5], TARGET_NAMES[::5], strict=False),
        ("SRC", "Dst"),
        ("Node 1", "node-2"),
    ],
)
def test_a_links_ends(file, ends):
    heading = ",".join(ends)
    assert requests(file(f"slot,{heading}\n0,1,2.0\n")) == [[0, 1]]
    assert shares(file(f"{heading},weight\n1,2.0,3\n")) == {(0, 1): 1}
    assert links_down(file(f"start,end,{heading}\n0,,1,2.0\n")) == [[0, 1]]


@pytest.mark.parametrize("count", ["count", "N", "Num. requests", "Quantity (#)"])
def test_a_count_and_a_total_row(file, count):
    assert len(requests(file(f"slot,from,to,{count}\n0,1,2,3\n0,2,3,1\nTotal,,,4\n"))) == 4
    assert shares(file(f"from,to,{count}\n1,2,3\n2,3,1\nTotal,,4\n")) == {
        (0, 1): 0.75,
        (1, 2): 0.25,
    }
    samples = file(
        f"nodes,success,time_us,fidelity,{count}\n1 2,1,5,1,3\n1 2,0,,,1\nTotal,1,5,1,4\n"
    )
    assert law(samples).success_probability == 0.75


def test_a_row_of_units_may_state_none(file):
    assert requests(file("slot,from,to,count\n-,,,-\n0,1,2,1\n")) == [[0, 1]]


def test_a_column_that_numbers_the_rows_is_no_count(file, caplog):
    path = file("n,slot,from,to\n1,0,1,2\n2,0,2,3\n3,0,3,4\n")
    assert len(requests(path)) == 3
    assert "'n' is not read" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "nodes,success,time_us,fidelity,weight\n1 2,1,250,0.95,2\n",
        "nodes,success,Time (ms),Fidelity (%)\n1 2,1,0.25,95\n",
        "nodes,success,time,fidelity\n,,ns,%\n1 2,1,250000,95\n",
        'nodes,success,time,fidelity\n"[1.0, 2.0]",1,250 µs,95%\n',
    ],
)
def test_units_of_samples(file, text):
    assert (law(file(text)).times_us, law(file(text)).fidelities) == ((250,), (0.95,))


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (law, "nodes,success,time,fidelity\n1 2,1,250,1\n", "line 2: time has no unit"),
        (law, "nodes,success,time_us,fidelity\n1 2,1,2 km,1\n", "is in 'km'; use us, ps"),
        (requests, "slot,from,to\nms,,\n0,1,2\n", "line 3: slot .* is in 'ms'"),
        (shares, "from,to,demand\n1,2,3 Gbps\n2,3,1 Mbps\n", "line 3: .* share one unit"),
        (shares, ",1,2\n1,0,inf\n2,3,0\n", "line 2: entries is 'inf'; it must be finite"),
        (shares, "0,1\n1,0\n", "without labels must have 4 rows"),
    ],
)
def test_refusals(file, read, text, message):
    with pytest.raises(InputError, match=message):
        read(file(text))


@pytest.mark.parametrize(
    "text",
    [
        ",A,B,C,D\nA,0,3,0,0\nB,0,0,0,0\nC,0,0,0,1\nD,0,0,0,0\n",
        "from/to;D;C;B;A\nC;1;;;\nA;;;3;\nB;;;;\nD;;;;\n",
        "0 3 0 0\n0 0 0 0\n0 0 0 1\n0 0 0 0\n",
        "9 3 0 0\n0 9 0 0\n0 0 9 1\n0 0 0 9\n",
        "A B 3\nC D 1\n",
        "src,dst,Traffic (Gbps)\nA,B,3\nC,D,1\n",
        "src,dst,share\nA,B,75%\nC,D,25%\n",
    ],
)
def test_traffic_as_a_matrix_or_a_list(file, text):
    assert shares(file(text), LETTERS) == {(0, 1): 0.75, (2, 3): 0.25}


@pytest.mark.parametrize(
    ("heading", "cell", "links", "refused"),
    [
        ("target", "2", 1, False),
        ("dst", "2", 1, False),
        ("dst", "", 2, False),
        ("peer", "2", 2, True),
        ("link", "1-2", 2, True),
        ("cause", "storm", 2, False),
    ],
)
def test_an_outages_other_end(file, heading, cell, links, refused):
    path = file(f"start_slot,end_slot,source,{heading}\n0,,1,{cell}\n")
    if refused:
        with pytest.raises(InputError, match="needs the columns end_slot and target"):
            links_down(path)
    else:
        assert len(links_down(path)) == links


def test_a_table_says_what_was_read_and_what_was_not(file, caplog):
    caplog.set_level(logging.INFO, "qnexp")
    requests(file("slot,src,destination,fidelity,deadline\n0,1,2,0.9,5\n"))
    line, warning = caplog.messages
    assert line == (
        "table.csv: read 1 request from a table; columns: slot, source from 'src', destination; "
        "not read: 'fidelity', 'deadline'"
    )
    assert "'fidelity', 'deadline' is not read; a request can have" in warning


def test_outages_of_nodes_and_links_in_columns_of_their_own(file):
    path = file("start,end,node,src,dst\n0,,,1,2\n0,,4,,\n")
    assert links_down(path) == [[0, 1], [0, 3], [2, 3]]
    with pytest.raises(InputError, match="source is empty; it must name a node"):
        links_down(file("start,end,link\n0,,1-2\n"))
