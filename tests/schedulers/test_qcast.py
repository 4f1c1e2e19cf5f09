"""Q-CAST against closed forms, and against the plain version beside this file."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.stats import binom

import qnexp
from qnexp.routing.graph import Graph
from qnexp.schedulers.qcast import highest_yield
from tests.cases import network_of, random_network, rngs
from tests.schedulers.plain_qcast import PlainScheduler

MODEL = {"physics": qnexp.OneShotPhysics(link_success=0.6), "pairs": qnexp.ReservedPairs()}
DETOUR = network_of([(0, 1), (1, 2), (2, 3), (1, 4), (4, 2)])


def line(links, width):
    return network_of([(node, node + 1) for node in range(links)], channels=width)


def searched(network, p, q, source, destination):
    chances = np.full(len(network.links), p), np.full(len(network.nodes), q)
    free = np.concatenate([network.channels, network.memories])
    graph = Graph(network, network.length_km)
    tables = graph.first_arc, graph.arcs, *chances
    return highest_yield(*tables, source, destination, free, 10**9, False)


@pytest.mark.parametrize(("links", "expected"), [(3, 0.892783), (5, 1.139372)])
def test_the_expected_yield_of_a_wide_path(links, expected):
    found = searched(line(links, width=links), 0.6, 0.9, 0, links)
    assert found == (list(range(links + 1)), links, pytest.approx(expected, abs=5e-7))


@pytest.mark.parametrize("p", [0, 1e-200, 0.01, 0.5, 1 - 1e-12, 1])
def test_the_yield_holds_at_any_width_and_chance(p):
    expected = 0.9 * (binom.sf(np.arange(5000), 5000, p) ** 2).sum()
    assert searched(line(2, 5000), p, 0.9, 0, 2)[1:] == (5000, pytest.approx(expected))


class Made:
    """A slot after the attempts, in which the test says how many pairs each link has made."""

    reserves_pairs = True

    def __init__(self, slot, pairs):
        self.path, self.intact, self.pair_counts = slot.path, slot.intact, np.array(pairs)


def routes_after(scheduler, slot, pairs):
    scheduler.reserve(slot)
    return scheduler.schedule(Made(slot, pairs))[slot.queue[0]]


def test_recovery_on_a_line_with_a_detour():
    slot = qnexp.make_slot(DETOUR, [(0, 3)], arrivals=qnexp.Flows(), **MODEL)
    ((major,),) = qnexp.QCast(recovery=False).schedule(slot).values()
    assert major.success_probability == pytest.approx(0.174960)
    expected = 0.0
    for pairs in product((0, 1), repeat=5):
        (route,) = routes_after(qnexp.QCast(), slot, pairs)
        if all(pairs[link] for link in route.links):
            expected += math.prod(0.6 if made else 0.4 for made in pairs) * 0.9 ** (route.hops - 1)
    assert expected == pytest.approx(0.212751, abs=5e-7)


@pytest.mark.parametrize(
    ("network", "scheduler", "pairs", "expected"),
    [
        (line(3, 3), qnexp.QCast(), qnexp.ReservedPairs(), 0.892783),
        (line(3, 3), qnexp.QCast(recovery=False), qnexp.OnDemand(), 0.524880),
        (DETOUR, qnexp.QCast(), qnexp.ReservedPairs(), 0.212751),
        (DETOUR, qnexp.QCast(), qnexp.StoredPairs(cutoff_slots=0), 0.212751),
    ],
)
def test_runs_deliver_the_exact_values(network, scheduler, pairs, expected):
    flows, model = qnexp.Flows(between=[(0, 3)]), MODEL | {"pairs": pairs}
    result = qnexp.simulate(network, scheduler, arrivals=flows, slots=4000, **model)
    delivered = result.requests["pairs_delivered"]
    assert delivered.mean() == pytest.approx(expected, abs=3.5 * delivered.std() / 4000**0.5)


@pytest.mark.parametrize(("reach", "route"), [(1, (0, 1, 2, 3)), (2, (0, 4, 5, 2, 3))])
def test_range_limits_the_span_that_a_recovery_path_replaces(reach, route):
    network = network_of([(0, 1), (1, 2), (2, 3), (0, 4), (4, 5), (5, 2)])
    slot = qnexp.make_slot(network, [(0, 3)], **MODEL)
    (path,) = routes_after(qnexp.QCast(range=reach), slot, [1, 0, 1, 1, 1, 1])
    assert path.nodes == route


def test_it_takes_the_widest_path_first_however_long():
    network = network_of([(0, 1), (0, 2), (2, 3), (3, 1)], channels=[1, 2, 2, 2])
    slot = qnexp.make_slot(network, [(0, 1)], arrivals=qnexp.Flows(), **MODEL)
    (paths,) = qnexp.QCast(recovery=False).schedule(slot).values()
    assert [path.nodes for path in paths] == [(0, 2, 3, 1), (0, 2, 3, 1), (0, 1)]


def assert_as_the_plain_version(network, reach, **scenario):
    ours = qnexp.QCast(range=reach) if reach else qnexp.QCast(recovery=False)
    model = {"physics": qnexp.OneShotPhysics(), "pairs": qnexp.ReservedPairs(), **scenario}
    results = [qnexp.simulate(network, each, **model) for each in (ours, PlainScheduler(reach))]
    assert results[0].paths.to_dicts() == results[1].paths.to_dicts()
    return results[0]


@pytest.mark.parametrize("reach", [0, 3])
def test_it_allocates_as_the_plain_version_on_the_authors_kind_of_network(reach):
    network = qnexp.Waxman(nodes=30, mean_link_success=0.6, channels=(3, 7), memories=(10, 14))
    result = assert_as_the_plain_version(network, reach, arrivals=qnexp.Flows(count=4), slots=10)
    assert result.paths.height > 100


@settings(max_examples=25)
@given(rngs)
def test_it_allocates_as_the_plain_version_with_own_hardware_and_outages(rng):
    network = random_network(rng, most_nodes=9)
    nodes, links = len(network.nodes), len(network.links)
    network = replace(
        network,
        duplex=False,
        channels=rng.integers(1, 5, links),
        memories=rng.integers(1, 12, nodes),
        node_attributes={"swap_success": rng.uniform(0.5, 1, nodes)},
        link_attributes={"success_probability": rng.uniform(0.3, 1, links)},
    )
    assert_as_the_plain_version(
        network,
        reach=int(rng.integers(4)),
        arrivals=qnexp.Flows(sites=["0", "1", "2"]),
        dynamics=qnexp.Outages(link_up_slots=6, link_down_slots=2),
        slots=4,
    )


def test_a_repair_that_would_be_too_noisy_leaves_the_major_path_its_chance():
    # Link 1–2 is broken whenever one of its two channels fails, but the other's pair would do.
    network = replace(
        network_of([(0, 1), (1, 2), (1, 3), (3, 2)], channels=[2, 2, 2, 2]),
        fidelity=np.array([1, 1, 0.7, 1]),
        link_attributes={"success_probability": np.array([1, 0.5, 1, 1])},
    )
    result = qnexp.simulate(
        network,
        qnexp.QCast(),
        physics=qnexp.RepeaterPhysics(slot_us=150, fidelity_threshold=0.8),
        pairs=qnexp.ReservedPairs(),
        arrivals=qnexp.Flows(between=[(0, 2)]),
        slots=40,
    )
    assert result.paths["nodes"].to_list() == [["0", "1", "2"]] * 80
    assert 0 < result.paths["success"].sum() < 80


def test_the_range_is_no_part_of_a_run_without_recovery():
    assert (list(qnexp.QCast(recovery=False).idle_keys()), qnexp.QCast().idle_keys()) == (
        ["range"],
        {},
    )
