"""Flows and streaming in the loop, and the figures that are made of them."""

import math
from dataclasses import replace

import numpy as np
import pytest

import qnexp
from tests.cases import PERFECT, Script, network_of

Repeater = qnexp.RepeaterPhysics


def entropy(error):
    return -error * math.log2(error) - (1 - error) * math.log2(1 - error)


def flows(network, between, physics, scheduler=None, slots=20, **options):
    arrivals, scheduler = qnexp.Flows(between=between), scheduler or qnexp.DynamicFifo()
    return qnexp.simulate(
        network, scheduler, physics=physics, arrivals=arrivals, slots=slots, **options
    )


@pytest.mark.parametrize("km", [1, 10, 50])
def test_a_links_rate_and_key_measure_its_hardware(km):
    result = flows(
        network_of([(0, 1)], km=km), [["0", "1"]], Repeater(slot_us=1e6, depolarizing_rate_hz=0)
    )
    rate, error = 1e6 // (1 + 5 * km) * 0.4 * 10 ** (-0.02 * km), 2 * 0.01 / 3
    summary = result.summary
    assert summary["pairs_per_s"] == pytest.approx(rate, rel=4 / math.sqrt(20 * rate))
    assert summary["pairs_per_slot"] == summary["pairs_per_s"] == summary["min_flow_pairs_per_s"]
    assert summary["qber"] == pytest.approx(error)
    key = summary["pairs_per_s"] * (1 - 2.16 * entropy(error))
    assert summary["key_bits_per_s"] == pytest.approx(key)
    assert (result.requests.height, result.paths.height, summary["warnings"]) == (20, 20, [])


def test_figures_weigh_flows_by_their_pairs():
    network = network_of([(0, 1), (1, 2), (3, 4), (5, 6)], km=[20, 20, 2, 2])
    physics = Repeater(depolarizing_rate_hz=0, memory_dephasing_rate_hz=50, fidelity_threshold=0)
    result = flows(network, [["2", "0"], ["3", "4"], ["0", "6"]], physics)
    long, short, cut_off = result.node_pairs.to_dicts()
    summary = result.summary
    assert (long["source"], long["destination"], cut_off["pairs"]) == ("2", "0", 0)
    # Dephasing leaves the Z basis as it was, so the fidelity gives the other error rate.
    weight = (2.96 / 3) ** 2
    error_z, error_x = (1 - weight) / 2, (1 - (4 * long["mean_fidelity"] - 1 - weight) / 2) / 2
    assert long["qber"] == pytest.approx((error_x + error_z) / 2)
    fraction = 1 - entropy(error_x) - 1.16 * entropy(error_z)
    assert long["key_bits_per_s"] == pytest.approx(long["pairs_per_s"] * fraction)
    assert summary["key_bits_per_s"] == pytest.approx(result.node_pairs["key_bits_per_s"].sum())
    fidelities = sum(each["pairs"] * each["mean_fidelity"] for each in (long, short))
    assert summary["mean_fidelity"] == pytest.approx(fidelities / (long["pairs"] + short["pairs"]))
    rates = long["pairs_per_s"], short["pairs_per_s"]
    assert summary["rate_fairness"] == pytest.approx(sum(rates) ** 2 / 3 / math.hypot(*rates) ** 2)
    assert summary["min_flow_key_bits_per_s"] == 0
    assert any("unroutable" in each and "0–6" in each for each in summary["warnings"])


def test_flows_that_change_have_no_long_run_rate():
    summary = qnexp.simulate(
        qnexp.paper_network("ws10"), qnexp.Edf(), arrivals=qnexp.Flows(count=2), slots=5
    ).summary
    assert summary["min_flow_pairs_per_s"] is summary["rate_fairness"] is None
    assert summary["pairs_per_slot"] > 1


def test_each_route_gives_the_key_of_its_own_pairs():
    """Pooled with the noisy detour's, the direct link's pairs would give less."""
    triangle, errors = network_of([(0, 1), (0, 2), (2, 1)], db_km=0), (1 - 0.86 ** np.r_[1, 2]) / 2
    physics = Repeater(
        source_fidelity=(1 + 3 * 0.86) / 4, depolarizing_rate_hz=0, fidelity_threshold=0
    )
    result = flows(triangle, [["1", "0"]], physics, Both())
    assert result.routes["nodes"].to_list() == [["0", "1"], ["0", "2", "1"]]
    assert result.routes["error_x"].to_list() == pytest.approx(errors)
    bits = result.routes["pairs"][0] * (1 - 2.16 * entropy(errors[0]))
    assert result.routes["key_bits"].to_list() == pytest.approx([bits, 0])
    assert result.summary["key_bits_per_s"] == pytest.approx(bits / (20e-6 * physics.slot_us))


LINE = network_of([(0, 1), (1, 2), (2, 3)], km=[40, 55, 20])


def test_a_flows_rate_does_not_depend_on_the_slot():
    """It gets about 630 pairs a second, so 50 s leave a sampling error of 0.5%."""
    line = network_of([(0, 1), (1, 2)], km=25)
    short, *longer = (
        flows(line, [["0", "2"]], Repeater(slot_us=slot_us), slots=round(5e7 / slot_us)).summary
        for slot_us in (1e3, 5e4, 1e6)
    )
    for summary in longer:
        assert summary["pairs_per_s"] == pytest.approx(short["pairs_per_s"], rel=0.02)
        assert summary["qber"] == pytest.approx(short["qber"], rel=0.03)
    assert short["succeeded"] >= short["arrived"] - 1


def test_a_slot_shorter_than_an_attempt_loses_no_request():
    arrivals, physics = qnexp.Poisson(rate=0.002), Repeater(slot_us=100)
    result = qnexp.simulate(
        LINE, qnexp.DynamicFifo(), physics=physics, arrivals=arrivals, slots=9000
    )
    assert result.summary["success_ratio"] > 0.9
    assert result.requests["tries"].max() > 50


def test_a_flow_keeps_its_number_and_sees_the_paths_that_it_held():
    class Looking:
        def start(self, scenario):
            self.seen = []

        def schedule(self, slot):
            self.seen.append({slot.flow(each): len(slot.running(each)) for each in slot.queue})
            paths = {each: slot.cheapest_paths(each) * 2 for each in slot.queue}
            return {each: paths[each] for each in slot.queue if slot.flow(each) == 1}

    class Failing(qnexp.Dynamics):
        def states(self, network, rng):
            return iter([network] * 3 + [replace(network, channels=0 * network.channels)])

    link, between = network_of([(0, 1)], channels=2), [["0", "1"]] * 2
    result = flows(
        link, between, Repeater(slot_us=30), scheduler := Looking(), 4, dynamics=Failing()
    )
    assert scheduler.seen == [{0: 0, 1: width} for width in (0, 2, 2, 0)]
    assert result.requests.filter(flow=0)["cause"].to_list() == ["links_busy"] * 3 + ["links_down"]


class Both:
    """Gives each request every free path, and notes what came of it."""

    def schedule(self, slot):
        self.streams = [slot.streams(request) for request in slot.queue]
        return {request: slot.cheapest_paths(request, 2) for request in slot.queue}

    def observe(self, outcome):
        served = outcome.served
        if served:
            self.pairs, self.key_bits = sum(outcome.pairs.values()), sum(outcome.key_bits.values())


def test_streamed_pairs_of_several_paths_count_in_the_order_of_their_confirmation():
    """The direct link delivers at 11, 22, 33… µs, and the detour at 6 + 10, 12 + 10… µs."""
    triangle, scheduler = network_of([(0, 1), (0, 2), (2, 1)], km=[2, 1, 1], db_km=0), Both()
    result = qnexp.simulate(
        triangle,
        scheduler,
        physics=Repeater(link_efficiency=1, source_fidelity=1, streaming=True),
        arrivals=Script(pairs=[[(0, 1)]]),
        requests=qnexp.MixedRequests({"six": {"pairs": 6}}),
        slots=1,
    )
    assert result.requests.select("pairs_delivered", "delay_us").row(0) == (6, 33)
    assert (scheduler.streams, scheduler.pairs) == ([True], 6)
    assert scheduler.key_bits == pytest.approx(6, rel=1e-3)


def test_without_memory_each_attempt_can_deliver_to_a_flow():
    result = flows(network_of([(0, 1)], db_km=0), [["0", "1"]], PERFECT)
    assert set(result.requests["pairs_delivered"]) == {PERFECT.attempts}


def test_a_slot_for_a_unit_test_has_the_paths_of_a_run():
    network, physics = network_of([(0, 1), (1, 2)], km=20), Repeater(slot_us=50_000)
    slot = qnexp.make_slot(network, [("0", "1"), (2, 0, qnexp.Needs(pairs=3))], physics=physics)
    first, second = slot.queue
    assert (second.source, second.destination, slot.needs(second).pairs) == (2, 0, 3)
    expected = 50_000 // 101 * 0.4 * 10**-0.4
    assert slot.cheapest_path(first).expected_pairs == pytest.approx(expected, rel=0.05)
    stored = qnexp.make_slot(network, [("0", "2")], physics=physics, pairs=qnexp.StoredPairs())
    assert stored.pair_counts.tolist() == [1, 1]
    with pytest.raises(qnexp.InputError, match="'9'"):
        qnexp.make_slot(network, [("0", "9")])
