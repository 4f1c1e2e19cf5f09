import networkx as nx
import pytest
from polars.testing import assert_frame_equal

from qnexp import Bursty, InputError, StaticFifo, Trace, from_networkx, paper_network, simulate
from tests.traffic.draws import batches

LINE = from_networkx(nx.path_graph(["Évora", "NA", "007"]))


def replay(tmp_path, text, slots=4):
    path = tmp_path / "trace.csv"
    path.write_text(text, encoding="utf-16")
    return batches(Trace(path=path), slots, LINE)


def test_rows_arrive_by_slot_and_then_in_the_files_order(tmp_path, caplog):
    text = "Slot;From;To;Request\n2;NA;007;r9\n0;007;Évora;r5\n2;Évora;NA;r1\n"
    assert replay(tmp_path, text) == [[[2, 0]], [], [[1, 2], [0, 1]], []]
    assert not caplog.messages


def test_a_trace_longer_than_the_run_is_reported(tmp_path, caplog):
    replay(tmp_path, "slot,source,destination\n3,NA,007\n4,NA,007\n9,NA,007\n")
    assert "slots=4 leaves out 2 of its 3 requests; slots=10 replays them all" in caplog.text


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_runs_requests_replay_to_the_same_tables(tmp_path, suffix):
    network, path = paper_network("ws10"), tmp_path / f"requests.{suffix}"
    options = {"slots": 200, "seed": 5, "retries": 2}
    first = simulate(network, StaticFifo(), arrivals=Bursty(rate=3), **options)
    by_end = first.requests.sort("end_slot", "status")
    assert not by_end["request"].is_sorted()
    getattr(by_end, f"write_{suffix}")(path)
    again = simulate(network, StaticFifo(), arrivals=Trace(path=path), **options)
    for table in ("requests", "paths", "slots"):
        assert_frame_equal(getattr(again, table), getattr(first, table))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,NA,007\n1,NA,Evora", "line 3: the network has no node 'Evora'; did you mean 'Évora'"),
        ("0,7,NA", "line 2: the network has no node '7'; its nodes are 'Évora', 'NA', '007'"),
        ("0,NA,NA", "line 2: the source and the destination are both 'NA'"),
        ("-1,NA,007", "line 2: slot is '-1'; it must be at least 0"),
        ("0.5,NA,007", "line 2: slot is '0.5'; it must be a whole number"),
        ("0,NA,007\n" * 10_001, "line 10002: slot 0 has more than 10,000 requests"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_traces_are_refused_before_the_first_slot(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        replay(tmp_path, f"slot,source,destination\n{rows}\n", slots=0)
