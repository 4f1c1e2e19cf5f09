"""The obvious command gives the right answer: each default against the setting that misled."""

import logging
from functools import cache

import networkx as nx
import numpy as np
import pytest

import qnexp
from qnexp.cli.summary import summary_line, summary_table
from qnexp.runs.defaults import resolve

SITES = ["Amsterdam", "Delft", "Groningen", "Maastricht"]


@cache
def surfnet(**keys):
    return qnexp.TopoHub(**keys).build()


def line(nodes):
    return qnexp.Line(nodes=nodes, lengths_km=[25], attenuations_db_km=[0.2]).build()


def summary(network, scheduler=None, **options):
    return qnexp.simulate(network, scheduler, **options).summary


def key(network, slots=40, scheduler=None, want="key", pairs=None, **physics):
    flows, hardware = qnexp.Flows(want=want), qnexp.RepeaterPhysics(**physics)
    run = summary(network, scheduler, arrivals=flows, physics=hardware, pairs=pairs, slots=slots)
    return run["key_bits_per_s"]


@cache
def sites(scheduler=None, slot_us=50_000, seconds=3, **topology):
    """Each flow's key, on straight lines unless stated, where every flow can get some."""
    run = qnexp.simulate(
        surfnet(**{"detour": 1} | topology),
        scheduler,
        physics=qnexp.RepeaterPhysics(slot_us=slot_us),
        arrivals=qnexp.Flows(sites=SITES),
        slots=round(seconds * 1e6 / slot_us),
    )
    return run.node_pairs.sort("source", "destination")["key_bits_per_s"].to_numpy()


# The network.


def test_fibres_are_longer_than_straight_lines_unless_their_lengths_are_stated():
    assert np.allclose(surfnet().length_km, 1.5 * surfnet(detour=1).length_km)
    assert "detour" in surfnet().notes[0]
    stated = nx.Graph([("a", "b", {"length_km": 10})])
    assert qnexp.from_networkx(stated).length_km.tolist() == [10]


def test_a_real_network_gets_repeaters_and_a_load_that_it_can_carry(caplog):
    with caplog.at_level(logging.INFO, "qnexp"):
        run = qnexp.simulate(surfnet(detour=1), slots=100)
    assert "physics=repeater scheduler=dynamic_efficient arrivals.rate=1 " in caplog.text
    assert (run.settings["physics"], run.settings["arrivals.rate"]) == ("repeater", 1)
    assert not run.summary["queue_growing"]
    without_memory = summary(surfnet(detour=1), physics=qnexp.PaperPhysics(), slots=100)
    assert without_memory["success_ratio"] < 0.3 < 0.8 < run.summary["success_ratio"]


@pytest.mark.parametrize(
    ("network", "arrivals", "physics"),
    [
        (qnexp.Grid(), None, "PaperPhysics"),
        (qnexp.Grid(), qnexp.Flows(), "RepeaterPhysics"),
        (qnexp.Grid(hardware={"0": {"t2_ms": 5}}), None, "RepeaterPhysics"),
        (nx.Graph([(0, 1, {"length_km": 1})]), None, "RepeaterPhysics"),
    ],
)
def test_the_physics_follows_the_network_and_the_traffic(network, arrivals, physics):
    assert type(resolve(network, arrivals=arrivals).scenario.physics).__name__ == physics


def test_a_growing_queue_has_no_mean_delay():
    run = qnexp.simulate(qnexp.paper_network("ws10"), arrivals=qnexp.Poisson(rate=60), slots=60)
    assert run.summary["queue_growing"]
    assert "delay" not in (summary_table(run) + summary_line(run.summary)).lower()


def test_no_length_is_invented_for_a_file(tmp_path):
    (file := tmp_path / "net.csv").write_text("source,target\na,b\n")
    with pytest.raises(qnexp.InputError, match="mean_link_km"):
        qnexp.FileTopology(path=file).build()
    assert qnexp.FileTopology(path=file, mean_link_km=7).build().length_km.tolist() == [7]


# The scheduler and its routes.


def test_flows_are_all_served_and_gain_from_a_second_channel():
    assert sites().min() > 0
    assert sites(channels=2).sum() > 1.5 * sites().sum()
    assert np.log(sites()).sum() > np.log(sites(qnexp.DynamicEfficient()) + 1e-9).sum()


def test_a_better_source_gives_more_key_under_purification():
    worse, better = (
        key(line(4), 200, purification_rounds=2, source_fidelity=each) for each in (0.93, 0.94)
    )
    assert 0 < worse < better


def test_a_short_memory_leaves_key_since_the_ends_measure():
    assert key(line(2), t2_ms=0.5) > 5 * key(line(2), want="pairs", t2_ms=0.5) + 100


def test_clean_routes_keep_their_key_beside_noisy_ones():
    flows, physics = qnexp.Flows(sites=["0", "2", "5"]), qnexp.PaperPhysics()
    network = qnexp.paper_network("ws10")
    run = qnexp.simulate(
        network, qnexp.MaxUtility(utility="pairs"), physics=physics, arrivals=flows, slots=300
    )
    pooled = 0.0
    for _, routes in run.routes.group_by("flow"):
        x, z = (np.average(routes[e], weights=routes["pairs"]) for e in ("error_x", "error_z"))
        pooled += routes["pairs"].sum() * physics.key_fraction(x, z)
    assert run.summary["key_bits_per_s"] > pooled / run.seconds


def test_the_flows_shares_do_not_depend_on_the_slot():
    short, long = sites(seconds=20), sites(slot_us=1e6, seconds=20)
    assert long == pytest.approx(short, rel=0.25, abs=1.5)


def test_perfect_swaps_do_not_lengthen_routes_much_or_cost_fidelity():
    def hops_and_fidelity(swap_success):
        physics = qnexp.RepeaterPhysics(swap_success=swap_success)
        run = qnexp.simulate(surfnet(detour=1), physics=physics, slots=150)
        return run.paths["nodes"].list.len().mean() - 1, run.summary["mean_fidelity"]

    (hops, fidelity), (perfect_hops, perfect_fidelity) = map(hops_and_fidelity, (0.9, 1))
    assert perfect_hops < 1.15 * hops
    assert perfect_fidelity > fidelity - 0.01


def test_max_weight_finds_paths_in_the_stock():
    options = {
        "physics": qnexp.OneShotPhysics(link_success=0.3, swap_success=1),
        "pairs": qnexp.StoredPairs(cutoff_slots=0),
        "max_wait_slots": 0,
        "slots": 40,
    }
    network = qnexp.paper_network("ws20")
    usual, blind = (
        summary(network, each, **options)["success_ratio"]
        for each in (qnexp.MaxWeight(), qnexp.MaxWeight(search_stock=False))
    )
    assert usual > blind + 0.05


# Requests and stored pairs.


@pytest.mark.parametrize("pairs", [qnexp.StoredPairs(), qnexp.ReservedPairs()])
def test_a_slot_of_stored_pairs_is_one_attempt_long(pairs):
    scenario, _, chosen, _ = resolve(line(3), arrivals=qnexp.Flows(), pairs=pairs)
    assert scenario.physics.slot_us == chosen["physics.slot_us"] == 25 * 5 + 1
    usual = key(line(3), 600, pairs=pairs)
    assert usual > 3 * key(line(3), 20, pairs=pairs, slot_us=50_000)
    assert usual > 2 * key(line(3), 600, pairs=pairs, t2_ms=1)


def test_stored_pairs_are_refreshed():
    options = {"physics": qnexp.RepeaterPhysics(slot_us=1000, t2_ms=50), "slots": 600}
    options["arrivals"] = qnexp.Poisson(rate=0.01)
    usual, stale = (
        summary(line(3), pairs=each, **options)["mean_fidelity"]
        for each in (qnexp.StoredPairs(), qnexp.StoredPairs(refresh=False))
    )
    assert usual > stale


def test_a_request_for_several_pairs_does_not_wait_a_slot_for_each():
    mixed = qnexp.MixedRequests(classes={"keys": {"pairs": 4}})
    usual, single = (
        summary(qnexp.Grid(), physics=each, requests=mixed, slots=10)["mean_delay_us"]
        for each in (qnexp.RepeaterPhysics(), qnexp.RepeaterPhysics(streaming=False))
    )
    assert usual < 50_000 < 150_000 < single


def test_a_request_with_a_deadline_retries_until_then_unless_told_otherwise():
    patient = qnexp.MixedRequests(classes={"patient": {"deadline_slots": 100}})
    usual, once = (
        summary(qnexp.paper_network("ws20"), requests=patient, retries=each, slots=100)["failed"]
        for each in (None, 0)
    )
    assert usual == 0 < once


def test_open_requests_get_a_cooldown_except_under_the_papers_physics():
    options = {"physics": qnexp.RepeaterPhysics(), "arrivals": qnexp.Poisson(rate=1.5), "slots": 10}
    usual, cut = (summary(line(2), cooldown_slots=each, **options) for each in (None, 0))
    assert usual["pending"] < cut["pending"]
    assert resolve(line(2)).scenario.cooldown_slots == 0


@pytest.mark.parametrize("last", [99, 2999])
def test_a_run_lasts_as_long_as_its_trace_and_its_work(tmp_path, last):
    rows = "".join(f"{slot},0,1\n" for slot in (0, last, last, last))
    (file := tmp_path / "trace.csv").write_text(f"slot,source,destination\n{rows}")
    run = summary(line(2), arrivals=qnexp.Trace(path=file))
    assert (run["slots"], run["arrived"], run["pending"]) == (last + 1, 4, 0)
    assert summary(line(2), arrivals=qnexp.Trace(path=file), slots=10)["slots"] == 10


def test_a_programs_time_follows_the_hardware_and_not_the_slot():
    def time_us(**keys):
        programs = qnexp.Programs(examples=["qaoa_16"], qubits=8, at=[0])
        physics = qnexp.RepeaterPhysics(**keys)
        return summary(line(2), arrivals=programs, physics=physics)["mean_job_us"]

    assert 2 * time_us(modes=20) < time_us() < time_us(slot_us=50_000) / 10


# Keys that do nothing.


def test_a_typed_swap_success_applies_to_the_attempts():
    def swap_failures(**keys):
        run = summary(qnexp.paper_network("ws20"), physics=qnexp.PaperPhysics(**keys), slots=50)
        return run["cause.swap_failed"]

    assert 0 == swap_failures() < swap_failures(swap_success=0.8) < swap_failures(swap_success=0.1)


@pytest.mark.parametrize(
    ("options", "idle"),
    [
        (
            {"physics": qnexp.OneShotPhysics(link_success=0.6), "dynamics": qnexp.Drift()},
            "dynamics",
        ),
        ({"physics": qnexp.RepeaterPhysics(purification_error=0.5)}, "physics.purification_error"),
        ({"physics": qnexp.PaperPhysics(fidelity_threshold=0.9)}, "physics.fidelity_threshold"),
        (
            {"physics": qnexp.RepeaterPhysics(ends="keep"), "pairs": qnexp.StoredPairs()},
            "physics.ends",
        ),
        ({"arrivals": qnexp.Flows(), "retries": 2}, "retries"),
    ],
)
def test_a_key_that_does_nothing_is_refused_with_the_reason(options, idle):
    with pytest.raises(qnexp.InputError, match=f"^{idle}: has no effect here, since ."):
        qnexp.simulate(line(3), slots=1, **options)


# Messages. Those of searches are in tests/sweeps/test_optuna.py.


def test_advice_names_no_setting_that_already_holds():
    physics = qnexp.RepeaterPhysics(swap_success=0)
    run = summary(line(3), physics=physics, arrivals=qnexp.Flows(sites=["0", "2"]), slots=3)
    assert run["warnings"]
    assert "scheduler=max_utility" not in " ".join(run["warnings"])


@pytest.mark.parametrize("parted", [True, False])
def test_memories_are_not_blamed_where_none_are_limited(parted):
    graph = nx.Graph(
        [("a", "b", {"length_km": 1}), ("c", "d" if parted else "b", {"length_km": 1})]
    )
    physics = qnexp.OneShotPhysics(link_success=1 if parted else 0)
    run = summary(graph, physics=physics, slots=20)
    assert run["warnings"]
    assert "memor" not in " ".join([*run["warnings"], run["hint"] or ""])
    assert run["cause.memories_busy"] == 0
