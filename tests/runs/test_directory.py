import json
import shutil
from pathlib import Path

import polars as pl
import pytest

import qnexp
from qnexp.formats.table import write_csv
from qnexp.runs.directory import check_tables, save_run
from qnexp.runs.rerun import why_again
from qnexp.runs.run import Run
from qnexp.simulation import recording
from qnexp.simulation.scenario import Scenario

STORED = Path(__file__).parents[1] / "release/stored/0.1.0/run"


def assert_same(first, second):
    for table in ("requests", "paths", "slots"):
        assert getattr(first, table).equals(getattr(second, table))
    assert first.network.digest() == second.network.digest()
    assert first.settings == second.settings


def test_a_saved_run_reads_back_whole_and_is_never_overwritten(tmp_path):
    result = qnexp.simulate(qnexp.paper_network("ws10", memories=4), qnexp.Milp(), slots=30)
    directory = tmp_path / "run [1]*"
    result.save(directory)
    with pytest.raises(qnexp.InputError, match="already holds"):
        result.save(directory)
    loaded = qnexp.load_run(directory)
    assert_same(loaded, result)
    assert loaded.summary == result.summary
    assert loaded.network.load == result.network.load


def test_a_file_of_the_users_is_not_overwritten(tmp_path):
    (tmp_path / "links.csv").write_text("mine")
    with pytest.raises(qnexp.InputError, match=r"would overwrite.*links\.csv"):
        qnexp.load_run(STORED).save(tmp_path)
    assert (tmp_path / "links.csv").read_text() == "mine"


def test_tables_written_in_chunks_equal_those_kept_in_memory(tmp_path, monkeypatch):
    network, scheduler = qnexp.paper_network("ws10"), qnexp.StaticEfficient()
    settings = {"arrivals": qnexp.Poisson(rate=14), "slots": 100, "retries": 1}
    whole = qnexp.simulate(network, scheduler, **settings)
    monkeypatch.setattr(recording, "_BYTES_PER_CHUNK", 5000)
    monkeypatch.setattr(recording, "_REQUESTS_PER_SORT", 100)
    scenario = Scenario(network=network, **settings)
    chunked = Run(scenario, scheduler, recording.TableStore(tmp_path)).execute(progress=False)
    assert_same(chunked, whole)
    untimed = {"scheduling_ms_per_slot": 0}
    assert chunked.summary | untimed == whole.summary | untimed
    assert whole.summary["longest_wait_slots"] > 20


def test_a_run_stored_in_format_1_opens():
    run = qnexp.load_run(STORED)
    assert run.summary["format_version"] == 1
    assert run.settings["scheduler"] == "milp"
    assert run.requests.filter(status="succeeded").height == run.summary["succeeded"] > 0
    assert run.paths.filter("success")["request"].n_unique() == run.summary["succeeded"]
    assert run.windows["succeeded"].sum() == run.summary["succeeded"]
    assert len(run.network.links) == 30


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("summary.json", None, "unfinished"),
        ("summary.json", "{", "damaged: summary.json is not valid JSON"),
        ("summary.json", "[]", "damaged"),
        ("summary.json", json.dumps({"format_version": 99}), "upgrade qnexp"),
        ("run.json", None, "damaged"),
        ("network.json", "{}", "damaged"),
        ("paths.parquet", "PAR1", "damaged"),
        ("requests.parquet", None, "damaged"),
    ],
)
def test_an_unfinished_or_damaged_run_is_refused(tmp_path, file, content, message):
    directory = shutil.copytree(STORED, tmp_path / "run")
    (directory / file).unlink()
    if content:
        (directory / file).write_text(content)
    with pytest.raises(qnexp.InputError, match=message):
        qnexp.load_run(directory)


def test_text_that_looks_like_a_formula_stays_text_in_a_csv(tmp_path):
    table = pl.DataFrame({"=name": ["=1+1", "'@x", "-a", "a=b"], "value": [-1, 2, 3, 4]})
    write_csv(table, tmp_path / "table.csv")
    lines = (tmp_path / "table.csv").read_text().splitlines()
    assert lines == ["'=name,value", "'=1+1,-1", "''@x,2", "'-a,3", "a=b,4"]


def short_run(seed=0):
    return qnexp.simulate(qnexp.paper_network("ws10"), qnexp.DynamicFifo(), slots=20, seed=seed)


def test_a_picture_that_cannot_be_written_costs_one_warning(tmp_path, caplog, monkeypatch):
    def draw(*arguments):
        (file,) = (each for each in arguments if isinstance(each, Path))
        assert qnexp.load_run(tmp_path).summary["slots"] == 20  # It is finished by now.
        file.write_text("a picture")

    monkeypatch.setattr("qnexp.figures.run.draw_metrics", draw)
    (tmp_path / "load.png").mkdir()
    result = short_run()
    caplog.clear()
    result.save(tmp_path)
    [warning] = caplog.messages
    assert "but load.png could not be written" in warning
    assert (tmp_path / "metrics.png").is_file()
    assert not list(tmp_path.glob(".*.partial"))


def test_a_held_result_keeps_what_it_has_read_and_says_that_the_rest_was_replaced(tmp_path):
    save_run(first := short_run(), tmp_path / "run", figures=False)
    held = qnexp.load_run(tmp_path / "run")
    assert held.requests.equals(first.requests)
    shutil.rmtree(tmp_path / "run")
    save_run(short_run(seed=1), tmp_path / "run", figures=False)
    assert held.requests.equals(first.requests)
    for use in (lambda: held.paths, lambda: held.windows, lambda: held.save(tmp_path / "copy")):
        with pytest.raises(qnexp.InputError, match="was replaced"):
            use()
    assert not (tmp_path / "copy").exists()


@pytest.mark.parametrize("table", ["requests", "paths", "slots"])
def test_damage_inside_a_table_is_found(tmp_path, table):
    save_run(short_run(), tmp_path, figures=False)
    check_tables(qnexp.load_run(tmp_path))
    content = bytearray((file := tmp_path / f"{table}.parquet").read_bytes())
    content[10:200] = bytes(190)
    file.write_bytes(content)
    with pytest.raises(qnexp.InputError, match="is damaged"):
        check_tables(qnexp.load_run(tmp_path))
    with pytest.raises(qnexp.InputError, match="is damaged"):
        getattr(qnexp.load_run(tmp_path), table)


class Counts:
    def __init__(self):
        self.calls = 0

    def schedule(self, slot):
        return {}


def test_the_reason_for_doing_a_job_again(tmp_path):
    def reason(stored, seed=0):
        scenario = Scenario(network=qnexp.paper_network("ws10"), slots=2, seed=seed)
        return why_again(stored, Run(scenario, Counts(), recording.TableStore()))

    stored = qnexp.simulate(qnexp.paper_network("ws10"), Counts(), slots=2)
    assert (reason(stored), reason(stored, seed=1)) == (None, "it differs in seed")
    del stored.settings["scheduler.self.calls"]
    assert reason(stored) == "it differs in scheduler.self.calls"
    stored.settings["results_version"] -= 1
    assert "gives other results" in reason(stored)


def test_make_slot_names_a_request_from_a_node_to_itself():
    with pytest.raises(qnexp.InputError, match=r"make_slot: .* to itself"):
        qnexp.make_slot(qnexp.paper_network("ws10"), [("0", "0")])
