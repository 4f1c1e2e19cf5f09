"""Choosing what a comparison takes, measures and draws."""

import shutil
import subprocess
from itertools import product

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import qnexp
from qnexp.runs.directory import save_run
from tests.cases import network_of


class Counting:
    def schedule(self, slot):
        return qnexp.DynamicFifo().schedule(slot)

    def start(self, scenario):
        self._seed = scenario.seed

    def statistics(self):
        return {"search": {"depth": 2 * self._seed}, "pairs": 7, "note": "text"}


def simulate(scheduler, rate=2, channels=1, **options):
    network, arrivals = qnexp.paper_network("ws10", channels=channels), qnexp.Poisson(rate=rate)
    return qnexp.simulate(network, scheduler, arrivals=arrivals, slots=30, **options)


@pytest.fixture(scope="module")
def results():
    schedulers = (Counting, qnexp.StaticFifo)
    return [simulate(kind(), seed=seed) for kind in schedulers for seed in range(3)]


def test_results_compare_as_their_directories_do(results, tmp_path, caplog):
    for number, result in enumerate(results[:2]):
        save_run(result, tmp_path / str(number), figures=False)
    expected = qnexp.compare_runs(results)
    assert list(expected["runs"]) == [3, 3]
    assert_frame_equal(qnexp.compare_runs(results[2], tmp_path, iter(results[3:])), expected)
    assert_frame_equal(qnexp.compare_runs(results, tmp_path), expected)
    assert "repeats result 0" in caplog.text


def test_metrics_are_any_numbers_of_the_summary(results):
    frame = qnexp.compare_runs(results, baseline="counting", metrics="search.depth,pairs,p5*")
    means = [name for name in frame.columns if f"{name}_ci95" in frame and "_diff" not in name]
    assert means == ["search.depth", "summary.pairs", "p50_delay_us"]
    assert frame.select("search.depth", "summary.pairs", "pairs").rows() == [
        (2, 7, None),
        (None, None, 3),
    ]


def test_a_function_of_a_result_is_a_metric(results, ax):
    def hops(result):
        return result.paths["nodes"].list.len().mean() - 1

    metrics = ["succeeded", hops, lambda _: None, {"seed_value": lambda r: r.settings["seed"]}]
    frame = qnexp.compare_runs(results, baseline="counting", metrics=metrics)
    assert frame["hops"][0] == pytest.approx(np.mean([hops(each) for each in results[:3]]))
    assert frame.select("metric", "seed_value", "seed_value_diff").row(1) == (None, 1, 0)
    assert qnexp.plot_sweep(results, hops, ax=ax).get_ylabel() == "Hops"
    with pytest.raises(KeyError, match="typo"):
        qnexp.compare_runs(results, metrics=lambda result: result.summary["typo"])


def test_the_ceilings_share_stays_beside_chosen_metrics(results):
    frame = qnexp.compare_runs(results, metrics="mean_delay_us", ceiling=True)
    assert frame["ceiling_share"].is_between(0.5, 1.2).all()


def test_a_warm_up_leaves_out_its_slots_and_the_requests_that_arrived_in_them(caplog):
    result = simulate(qnexp.StaticFifo(), rate=6, max_wait_slots=2)
    row = qnexp.compare_runs(result, warmup_slots=10).row(0, named=True)
    requests = result.requests.filter(pl.col("arrival_slot") >= 10)
    slots = result.slots[10:]
    assert row["succeeded"] == requests["delay_us"].count() != slots["succeeded"].sum()
    assert row["success_ratio"] == pytest.approx(row["succeeded"] / len(requests))
    assert row["mean_delay_us"] == pytest.approx(requests["delay_us"].mean())
    assert row["successes_per_slot"] == pytest.approx(slots["succeeded"].mean())
    assert row["handling_rate"] == pytest.approx(
        np.mean(slots["served"].to_numpy() / slots["queued"].to_numpy())
    )
    assert row["capacity_utilization"] == pytest.approx(slots["links_used"].mean() / 30)
    qnexp.compare_runs(result, warmup_slots=10, metrics="succeeded,scheduling*")
    assert caplog.text.count("with the warm-up: scheduling_ms_per_slot\n") == 1


def test_an_order_moves_rows_but_not_the_baseline(results, caplog):
    frame = qnexp.compare_runs(results, order=["static_fifo", "countin"])
    assert frame.select("scheduler", "baseline").rows() == [
        ("static_fifo", None),
        ("counting", "static_fifo"),
    ]
    assert "'countin'; did you mean counting?" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": "sucess_ratio"}, "did you mean success_ratio"),
        ({"metrics": "note"}, "no run has a number of that name"),
        ({"metrics": lambda result: result.slots}, "must return one number or None"),
        ({"series": "flows"}, "series flows: these runs have none"),
        ({"series": "nodes"}, "must be flows or classes"),
        ({"warmup_slots": 30}, "leaves nothing of a run of 30"),
        ({"warmup_slots": -1}, "whole number of slots"),
        ({"width": "wide"}, "one-column, two-column, or"),
        ({"log": "z"}, "must be one of"),
        ({"x": "arrivals.rate"}, "do not vary it; choose from scheduler"),
        ({"y": "scheduler"}, "needs another setting as x"),
        ({"out": None, "width": 4}, "need out="),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(results, tmp_path, options, message):
    with pytest.raises(qnexp.InputError, match=message):
        qnexp.compare_runs(results, **{"out": tmp_path / "out"} | options)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs poppler")
def test_two_swept_keys_give_small_multiples_and_a_heatmap_at_the_width_asked_for(tmp_path):
    grid = product((qnexp.DynamicFifo(), qnexp.StaticFifo()), (2, 3), (1, 2))
    options = {
        "metrics": ["success_ratio"],
        "labels": {"static_fifo": "Plain"},
        "width": "one-column",
    }
    qnexp.compare_runs((simulate(*each) for each in grid), out=tmp_path, **options)
    for name, words in {
        "sweep_arrivals.rate": ["(b) Channels per link: 2", "Plain", "Success ratio"],
        "heatmap_topology.channels_arrivals.rate": ["(a) Dynamic FIFO", "(b) Plain"],
    }.items():
        tools = (
            ["pdftotext", f"{name}.pdf", "-"],
            ["pdfinfo", f"{name}.pdf"],
            ["pdffonts", f"{name}.pdf"],
        )
        text, info, fonts = (subprocess.check_output(t, cwd=tmp_path, text=True) for t in tools)
        assert all(each in " ".join(text.split()) for each in words)
        assert " 244.8 x " in info
        assert "TrueType" in fonts and "Type 3" not in fonts
    assert not (tmp_path / "tradeoff.pdf").exists()  # It takes two metrics.
    assert " Plain " in (tmp_path / "means.tex").read_text()


def test_rates_after_a_warm_up_count_the_pairs_of_the_later_slots():
    network, physics = (
        qnexp.paper_network("ws10"),
        qnexp.RepeaterPhysics(slot_us=500, streaming=False),
    )
    options = {"requests": qnexp.MixedRequests(), "arrivals": qnexp.Poisson(rate=8), "slots": 30}
    result = qnexp.simulate(network, qnexp.StaticFifo(), physics=physics, **options)
    row = qnexp.compare_runs(result, warmup_slots=20).row(0, named=True)
    pairs = result.paths.filter(pl.col("slot").is_between(20, 29))["success"].sum()
    assert row["pairs_per_s"] == pytest.approx(pairs / (10 * 500e-6))
    keys = result.requests.filter(pl.col("arrival_slot") >= 20, pl.col("class") == "keys")
    assert row["class.keys.arrived"] == len(keys)


def test_classes_causes_and_the_stock_are_carried_where_they_apply(results, ax):
    network, physics = qnexp.paper_network("ws10"), qnexp.RepeaterPhysics(swap_success=0.5)
    plain, stored = (
        qnexp.simulate(network, qnexp.DynamicFifo(), physics=physics, slots=30, **options)
        for options in ({}, {"pairs": qnexp.StoredPairs(), "requests": qnexp.MixedRequests()})
    )
    frame = qnexp.compare_runs(plain, stored).sort("pairs.option")
    assert frame.select("pairs.option", "requests").rows() == [
        ("on_demand", "single"),
        ("stored", "mixed"),
    ]
    for name in (
        "value_ratio",
        "key_bits_per_s",
        "cause.swap_failed",
        "class.keys.success_ratio",
        "pairs_used",
    ):
        assert list(frame[name]) == [plain.summary.get(name), stored.summary[name]]
    assert list(frame["mean_stock"]) == [None, stored.slots["stock"][:30].mean()]
    assert "cause.queue_full" not in frame.columns
    assert not [name for name in qnexp.compare_runs(results).columns if name.startswith("class.")]
    ticks = qnexp.plot_sweep(frame, "pairs_per_s", "pairs", ax=ax).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["on_demand", "stored"]


def test_the_ceiling_is_drawn_and_each_scheduler_gets_its_share(ax):
    grid = product((qnexp.DynamicFifo(), qnexp.StaticFifo()), (4, 30))
    results = [simulate(scheduler, rate) for scheduler, rate in grid]
    frame = qnexp.compare_runs(results, ceiling=True).sort("scheduler", "arrivals.rate")
    ceilings = [
        qnexp.capacity(results[0].network, arrivals=qnexp.Poisson(rate=rate)).successes_per_slot
        for rate in (4, 30)
    ]
    successes = np.array([result.summary["succeeded"] for result in results])
    assert frame["ceiling_share"].to_numpy() == pytest.approx(successes / 30 / (ceilings * 2))
    qnexp.plot_sweep(frame, "succeeded", ax=ax)
    (line,) = (line for line in ax.lines if line.get_label() == "Ceiling")
    assert line.get_ydata() == pytest.approx(30 * np.array(ceilings))


def test_a_run_without_a_true_ceiling_gets_none_and_the_reason(tmp_path, caplog):
    (trace := tmp_path / "late.csv").write_text("slot,source,destination\n8,0,1\n9,0,1\n")
    network, arrivals = qnexp.paper_network("ws10"), qnexp.Trace(path=trace)
    result = qnexp.simulate(network, qnexp.DynamicFifo(), arrivals=arrivals, slots=10)
    assert qnexp.compare_runs(result, metrics="ceiling_share")["ceiling_share"].item() is not None
    assert qnexp.compare_runs(result, ceiling=True, warmup_slots=8)["ceiling_share"].item() is None
    assert caplog.text.count("no ceiling: that of a trace") == 1


def test_a_warm_up_and_a_cooldown_work_together():
    """One link serves one pair a slot for sure, so the rate is known and every request succeeds."""
    network, physics = network_of([(0, 1)], channels=40), qnexp.OneShotPhysics(link_success=1)
    result = qnexp.simulate(
        network,
        qnexp.DynamicFifo(),
        physics=physics,
        arrivals=qnexp.Poisson(rate=1, min=1, max=1),
        requests=qnexp.MixedRequests({"long": {"pairs": 10}}),
        slots=40,
        cooldown_slots=50,
    )
    row = qnexp.compare_runs(result, warmup_slots=20).row(0, named=True)
    assert (row["succeeded"], row["success_ratio"]) == (20, 1)
    assert (row["successes_per_slot"], row["pairs_per_slot"]) == (1, 10)
    assert row["pairs_per_s"] == pytest.approx(10 / physics.slot_us * 1e6)
    assert qnexp.compare_runs(result)["successes_per_slot"].item() == 31 / 40


def test_flows_are_compared_by_their_rates_and_drawn_as_series(ax):
    physics = qnexp.OneShotPhysics(link_success=1, swap_success=1, slot_us=1e6)
    flows = qnexp.Flows(between=[(0, 1), (1, 2), (0, 2)])
    results = [
        qnexp.simulate(network, qnexp.DynamicFifo(), physics=physics, arrivals=flows, slots=9)
        for network in (qnexp.Line(nodes=3, channels=count) for count in (1, 2))
    ]
    frame = qnexp.compare_runs(results, ceiling=True, warmup_slots=2)
    columns = "pairs_per_s", "ceiling_share", "min_flow_pairs_per_s", "min_flow_pairs_per_s_ceiling"
    assert frame.select(columns).to_numpy() == pytest.approx(
        np.array([[2, 1, 0, 0.5], [3, 0.75, 1, 1]])
    )
    qnexp.plot_sweep(frame, series="flows", ax=ax)
    lines = {bars.get_label(): list(bars[0].get_ydata()) for bars in ax.containers}
    assert lines == {"0–1": [1, 1], "1–2": [1, 1], "0–2": [0, 1]}


def test_random_flows_get_the_ceiling_of_their_own_seed():
    network, flows = qnexp.paper_network("ws10"), qnexp.Flows(count=2, redraw=False)
    results = [
        qnexp.simulate(network, qnexp.Edf(), arrivals=flows, slots=2, seed=n) for n in (0, 1)
    ]
    ceilings = [qnexp.capacity(network, arrivals=flows, seed=n).pairs_per_s for n in (0, 1)]
    assert ceilings[0] != ceilings[1]
    found = qnexp.compare_runs(results, ceiling=True)["pairs_per_s_ceiling"].item()
    assert found == pytest.approx(np.mean(ceilings))


def test_a_scheduler_that_is_reused_is_told_why_its_runs_do_not_pool(caplog):
    class Remembering(Counting):
        calls = 0

        def schedule(self, slot):
            self.calls += 1
            return super().schedule(slot)

    reused = Remembering()
    assert qnexp.compare_runs(simulate(reused, seed=seed) for seed in range(3)).height == 3
    assert caplog.text.count("Make a new object for each run") == 1
    assert qnexp.compare_runs(simulate(Remembering(), seed=seed) for seed in range(3)).height == 1


def test_a_swept_key_keeps_the_default_that_its_run_does_not_record(ax):
    network = network_of([(0, 1)])

    def run(rounds=0, **options):
        physics = qnexp.RepeaterPhysics(purification_rounds=rounds)
        return qnexp.simulate(network, qnexp.Edf(), physics=physics, slots=2, **options)

    frame = qnexp.compare_runs(run(rounds) for rounds in range(3))
    assert frame.columns[:4] == ["topology", "physics.purification_rounds", "scheduler", "runs"]
    (bars,) = qnexp.plot_sweep(frame, ax=ax).containers
    assert list(bars[0].get_xdata()) == [0, 1, 2]
    assert list(qnexp.compare_runs(run(cooldown_slots=n) for n in (0, 5))["cooldown_slots"]) == [
        0,
        5,
    ]


def test_replicates_pool_though_each_network_chose_its_own_slot():
    options = {"physics": qnexp.RepeaterPhysics(), "pairs": qnexp.StoredPairs(), "slots": 2}
    networks = (qnexp.Waxman(nodes=8, seed=seed) for seed in range(2))
    runs = [qnexp.simulate(network, **options) for network in networks]
    assert runs[0].settings["physics.slot_us"] != runs[1].settings["physics.slot_us"]
    assert qnexp.compare_runs(runs)["runs"].to_list() == [2]
