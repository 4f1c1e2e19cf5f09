import networkx as nx
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from qnexp import (
    Bursty,
    InputError,
    StaticFifo,
    Trace,
    from_networkx,
    load_run,
    paper_network,
    simulate,
)
from qnexp.runs.directory import save_run
from qnexp.traffic.needs import Stated
from tests.traffic.draws import batches

LINE = from_networkx(nx.path_graph(["Évora", "NA", "007"]), mean_link_km=10)


def trace(tmp_path, text):
    path = tmp_path / "trace.csv"
    path.write_text(text, encoding="utf-16")
    return Trace(path=path)


def replay(tmp_path, text, slots=4):
    return batches(trace(tmp_path, text), slots, LINE)


def test_rows_arrive_by_slot_and_then_in_the_files_order(tmp_path, caplog):
    text = "Slot;From;To;Request\n2;NA;007;r9\n0;007;Évora;r5\n2;Évora;NA;r1\n"
    assert replay(tmp_path, text) == [[[2, 0]], [], [[1, 2], [0, 1]], []]
    assert not caplog.messages


def test_a_trace_that_is_longer_or_much_shorter_than_the_run_is_reported(tmp_path):
    arrivals = trace(tmp_path, "slot,source,destination\n3,NA,007\n4,NA,007\n9,NA,007\n")
    (longer,), (shorter,) = arrivals.warnings(LINE, 4), arrivals.warnings(LINE, 1000)
    assert "slots=4 leaves out 2 of its 3 requests; slots=10 replays them all" in longer
    assert "ends at slot 9" in shorter
    assert "use slots=10" in shorter
    assert not [*arrivals.warnings(LINE, 10), *arrivals.warnings(LINE, 12)]


def test_needs_and_counts_follow_the_order_of_arrival(tmp_path):
    text = """slot,src,dst,Count,class,min_fidelity,deadline_slots,Priority,pairs
2,NA,007,2,key,0.9,0,2.5,30
0,007,NA,,,,,,
1,007,NA,0,never,,,,
"""
    assert replay(tmp_path, text) == [[[2, 1]], [], [[1, 2], [1, 2]], []]
    key = Stated("key", 0.9, 0, 2.5, 30)
    assert trace(tmp_path, text).stated_needs(LINE) == [Stated(), key, key]


@pytest.mark.parametrize(
    ("headings", "cells", "has_needs"),
    [
        ("class,value,fidelity,pairs_delivered,count", "default,,0.9,1,2", False),
        ("pairs", "2", True),
        ("window_us", "inf", True),
        ("class", "NA", True),
    ],
)
def test_only_a_filled_column_states_needs(tmp_path, headings, cells, has_needs):
    arrivals = trace(tmp_path, f"slot,source,destination,{headings}\n0,NA,007,{cells}\n")
    assert (arrivals.stated_needs(LINE) is not None) == has_needs


def test_a_run_lasts_as_long_as_its_trace_and_then_until_the_work_has_ended():
    rows = [(1200, "3", "7"), *[(1500, "0", "1")] * 40]
    summary = simulate(paper_network("ws10"), StaticFifo(), arrivals=Trace(rows)).summary
    assert [summary[key] for key in ("slots", "arrived", "pending")] == [1501, 41, 0]


@pytest.mark.parametrize(
    ("heading", "cell"),
    [("min_fidelity", 1.01), ("value", -1), ("deadline_slots", -1), ("pairs", 0), ("count", 1.5)],
)
def test_bad_needs_name_their_row(tmp_path, heading, cell):
    with pytest.raises(InputError, match=f"line 3: {heading} is '{cell}'"):
        replay(tmp_path, f"slot,source,destination,{heading}\n0,NA,007,\n0,NA,007,{cell}\n")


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


def test_needs_with_decimal_commas(tmp_path):
    arrivals = trace(tmp_path, "slot;from;to;value;min_fidelity\n0;NA;007;2,5;90 %\n")
    assert arrivals.stated_needs(LINE) == [Stated(min_fidelity=0.9, value=2.5)]


ROWS = [(2, "NA", "007"), (0, "007", "Évora")]
DICTS = [dict(zip(("slot", "source", "destination"), row, strict=True)) for row in ROWS]


@pytest.mark.parametrize("rows", [ROWS, DICTS, pl.DataFrame(DICTS), pl.LazyFrame(DICTS)])
def test_rows_and_frames_are_the_same_trace(rows):
    for arrivals in (Trace(rows), Trace(rows=rows), Trace(path=rows)):
        assert batches(arrivals, 3, LINE) == [[[2, 0]], [], [[1, 2]]]
        assert arrivals.describe() == Trace(ROWS).describe() != Trace(ROWS[:1]).describe()


def test_a_pandas_frame_may_have_gaps():
    pandas = pytest.importorskip("pandas")
    arrivals = Trace(pandas.DataFrame([DICTS[0] | {"pairs": 3}, DICTS[1]]))
    assert arrivals.stated_needs(LINE) == [Stated(), Stated(pairs=3)]


def test_nan_in_a_dict_is_an_empty_cell():
    """It is what pandas' `to_dict` gives for a gap, and names neither a job nor a class."""
    arrivals = Trace([DICTS[0] | {"job": float("nan"), "class": float("nan")}])
    assert (arrivals.has_jobs(LINE), arrivals.stated_needs(LINE)) == (False, None)


def test_a_cell_that_holds_an_array_is_refused_with_its_row():
    with pytest.raises(InputError, match=r"row 1: pairs is '\[1 2\]'"):
        Trace([DICTS[0] | {"pairs": np.array([1, 2])}])


def test_a_runs_requests_replay_it_and_are_kept_with_it(tmp_path):
    network = paper_network("ws10")
    first = simulate(network, StaticFifo(), slots=20)
    again = simulate(network, StaticFifo(), arrivals=Trace(first.requests), slots=20)
    assert_frame_equal(first.requests, again.requests)
    save_run(again, tmp_path, figures=False)
    assert load_run(tmp_path).settings == again.settings


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "at least one request"),
        ([(0, "NA")], r"row 1: \(0, 'NA'\) must be \(slot, source, destination\)"),
        ([*ROWS, (-1, "NA", "007")], "rows, row 3: slot is '-1'"),
        ([*ROWS, (1, "NA", "Evora")], "rows, row 3: .*did you mean 'Évora'"),
        ([{"slot": 0, "source": "NA"}], "no column destination"),
        ({"slot": 0}, "must be a list of rows, or a frame"),
        (None, "path: a value is required"),
    ],
)
def test_bad_rows_are_named(rows, message):
    with pytest.raises(InputError, match=message):
        batches(Trace(rows), 3, LINE)
