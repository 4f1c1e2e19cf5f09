import math
import pickle
from collections import Counter
from dataclasses import replace
from itertools import chain, combinations

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp
from scipy.stats import binom

import qnexp
from qnexp.simulation.loop import Simulation
from tests import reference
from tests.cases import HOPELESS, Script, network_of, plain

ONE_SHOT = qnexp.OneShotPhysics(link_success=0.6)
RESERVED = {"physics": ONE_SHOT, "pairs": qnexp.ReservedPairs()}


def line(links, **settings):
    return network_of([(node, node + 1) for node in range(links)], **settings)


def along(links):
    """One flow over the whole line, and then one on each link."""
    return qnexp.Flows(between=[(0, links), *((node, node + 1) for node in range(links))])


def paths_of(result):
    """How often each route was allocated."""
    return Counter(tuple(map(int, nodes)) for nodes in result.paths["nodes"].to_list())


def rates(result):
    rows = result.node_pairs.select("source", "destination", "pairs").iter_rows()
    return {(int(a), int(b)): pairs / result.summary["slots"] for a, b, pairs in rows}


@pytest.mark.parametrize("links", [2, 3, 5])
@pytest.mark.parametrize("physics", [ONE_SHOT, qnexp.RepeaterPhysics(swap_success=0.5)])
def test_the_long_flow_of_a_line_gets_its_proportional_share(links, physics):
    network = line(links, km=[10, 40, 25, 15, 30][:links])
    result = qnexp.simulate(
        network, qnexp.MaxUtility(), physics=physics, arrivals=along(links), slots=120
    )
    assert paths_of(result)[tuple(range(links + 1))] == pytest.approx(120 / (links + 1), abs=1)


@pytest.mark.parametrize("alpha", [0, 0.5, 2, 8, 100])
@pytest.mark.parametrize("channels", [1, 200])
def test_the_share_follows_alpha(alpha, channels):
    # The long flow's share x maximizes U(x y) + 2 U((1 - x) p), where y / p = p q.
    odds = (0.6 * 0.9) ** (1 / alpha - 1) / 2 ** (1 / alpha) if alpha else 0
    slots = 100 if channels == 1 else 2
    result = qnexp.simulate(
        line(2, channels=channels),
        qnexp.MaxUtility(alpha=alpha),
        physics=ONE_SHOT,
        arrivals=along(2),
        slots=slots,
    )
    share = paths_of(result)[0, 1, 2] / slots / channels
    assert share == pytest.approx(odds / (1 + odds), abs=0.015)


def test_values_weigh_the_shares(tmp_path):
    (table := tmp_path / "flows.csv").write_text("source,target,value\n0,1,3\n1,0,1\n")
    result = qnexp.simulate(line(1), qnexp.MaxUtility(), arrivals=qnexp.Flows(path=table), slots=80)
    assert paths_of(result) == {(0, 1): 60, (1, 0): 20}


def test_flows_that_change_share_each_slot(tmp_path):
    rows = "".join(f"{slot},{ends}\n" for slot in range(3) for ends in ("0,2", "0,1", "1,2"))
    (table := tmp_path / "flows.csv").write_text("slot,source,target\n" + rows)
    settings = {"physics": ONE_SHOT, "arrivals": qnexp.Flows(path=table), "slots": 3}
    fair = qnexp.simulate(line(2, channels=6), qnexp.MaxUtility(), **settings)
    assert paths_of(fair) == {(0, 1, 2): 3 * 2, (0, 1): 3 * 4, (1, 2): 3 * 4}
    # One channel cannot be shared, but a flow that is listed in each slot gets its turn.
    assert paths_of(qnexp.simulate(line(2), qnexp.MaxUtility(), **settings))[0, 1, 2] == 1


def test_a_rich_flow_keeps_its_own_links_however_large_alpha_is():
    network = network_of([(0, 1), (2, 3)], km=[0.1, 500])
    settings = {"physics": qnexp.OneShotPhysics(), "arrivals": qnexp.Flows(between=network.links)}
    result = qnexp.simulate(network, qnexp.MaxUtility(alpha=1e6), slots=20, **settings)
    assert paths_of(result) == {(0, 1): 20, (2, 3): 20}


def most_by_an_integer_program(slot, yield_of):
    """Over all simple paths and all their widths, of which each path takes at most one."""
    graph, free = reference.as_graph(slot.network), slot.residual().counts()
    routes = [
        slot.path(nodes)
        for request in slot.queue
        for nodes in nx.all_simple_paths(graph, request.source, request.destination)
    ]
    widths = range(1, slot.network.channels.max() + 1)
    use = np.zeros((len(free) + len(routes), len(routes), len(widths)))
    for number, path in enumerate(routes):
        use[len(free) + number, number] = 1
        for place, amount in path.claims:
            use[place, number] = amount * np.array(widths)
    gains = np.array([yield_of(path, width) for path in routes for width in widths])
    limits = LinearConstraint(use.reshape(len(use), -1), ub=[*free, *[1] * len(routes)])
    return -milp(-gains, constraints=limits, integrality=1).fun


def reserved_yield(path, width):
    chances = 10 ** (-0.02 * np.array(path.chain.length_km))
    at_least = binom.sf(np.arange(width)[:, None], width, chances)
    return 0.9 ** (path.hops - 1) * at_least.prod(axis=1).sum()


@pytest.mark.parametrize("supply", ["on_demand", "duplex", "reserved"])
def test_at_alpha_0_it_is_close_to_the_optimum_over_all_paths_and_widths(supply):
    rng, found, best = np.random.default_rng(0), [], []
    settings = {"pairs": qnexp.ReservedPairs()} if supply == "reserved" else {}
    yield_of = reserved_yield if settings else lambda path, width: width * path.expected_pairs
    for _ in range(6):
        links = list(nx.gnm_random_graph(7, 11, seed=rng).edges)
        network = network_of(
            links,
            nodes=7,
            km=rng.uniform(2, 15, 11),
            channels=rng.integers(1, 5, 11),
            memories=rng.integers(4, 10, 7),
            duplex=supply == "duplex",
        )
        flows = qnexp.Flows(between=rng.permutation(list(combinations(range(7), 2)))[:3].tolist())
        scenario = qnexp.Scenario(
            network=network, physics=qnexp.OneShotPhysics(), arrivals=flows, **settings
        )
        slot = Simulation(scenario).open_slot()
        widths = Counter(chain(*qnexp.MaxUtility(alpha=0).schedule(slot).values()))
        found.append(sum(yield_of(*each) for each in widths.items()))
        best.append(most_by_an_integer_program(slot, yield_of))
    assert np.all(np.array(found) <= np.array(best) + 1e-6)
    assert sum(found) >= 0.99 * sum(best)


def test_it_trades_pairs_for_key_if_asked():
    network = network_of([(0, 1), (1, 2), (0, 2)], km=[20, 20, 5], memories=[1, 2, 1])
    network = replace(network, fidelity=np.array([0.995, 0.995, 0.84]))
    settings = {"physics": qnexp.RepeaterPhysics(), "arrivals": qnexp.Flows(between=[(0, 2)])}
    pairs, key = (
        qnexp.simulate(network, qnexp.MaxUtility(utility=each), slots=5, **settings).summary
        for each in ("pairs", "key")
    )
    assert pairs["pairs_per_s"] > 2 * key["pairs_per_s"]
    assert key["key_bits_per_s"] > 2 * pairs["key_bits_per_s"]


def test_a_flow_without_key_is_served_only_for_its_pairs():
    settings = {"arrivals": qnexp.Flows(between=[(0, 1)]), "slots": 3}
    physics = qnexp.RepeaterPhysics(source_fidelity=0.8, fidelity_threshold=0)
    key, pairs = (
        qnexp.simulate(line(1), qnexp.MaxUtility(utility=each), physics=physics, **settings).summary
        for each in ("key", "pairs")
    )
    assert key["pairs_per_s"] == 0 < pairs["pairs_per_s"]


def test_a_flow_catches_up_after_an_outage(tmp_path):
    (down := tmp_path / "down.csv").write_text("source,target,start_slot,end_slot\n1,2,0,30\n")
    result = qnexp.simulate(
        line(2),
        qnexp.MaxUtility(),
        arrivals=qnexp.Flows(between=[(0, 1), (0, 2)]),
        dynamics=qnexp.Outages(path=down),
        slots=80,
    )
    assert paths_of(result)[0, 1, 2] == pytest.approx(40, abs=1)


def test_stored_pairs_are_saved_up_for_a_long_flow():
    def run(alpha, **pairs):
        physics, stored = qnexp.OneShotPhysics(link_success=0.2), qnexp.StoredPairs(**pairs)
        settings = {"physics": physics, "pairs": stored, "arrivals": along(3), "slots": 800}
        return rates(qnexp.simulate(line(3), qnexp.MaxUtility(alpha=alpha), **settings))

    # Alone, the long flow would take 8.7 slots to gather its pairs, and deliver 0.81 of the time.
    assert run(1)[0, 3] == pytest.approx(0.81 / 8.7 / 4, rel=0.4)
    assert run(0)[0, 3] == 0
    # Where pairs expire before the rest arrive, saving up must not starve the short flows.
    assert run(1, cutoff_slots=1)[0, 1] > 0.13


def test_no_pairs_are_saved_up_for_flows_that_can_go_around():
    network = qnexp.TopoHub(name="topozoo/Surfnet").build()
    flows = qnexp.Flows(sites=["Amsterdam", "Delft", "Groningen", "Maastricht"])
    ours, greedy = (
        qnexp.simulate(network, each, arrivals=flows, pairs=qnexp.StoredPairs(), slots=300).summary
        for each in (qnexp.MaxUtility(), qnexp.DynamicEfficient())
    )
    assert ours["key_bits_per_s"] > 0.9 * greedy["key_bits_per_s"]


def test_rerouting_takes_the_detour_around_a_gap():
    network = network_of([(0, 1), (1, 2), (2, 3), (1, 4), (4, 2)])
    settings = RESERVED | {"arrivals": qnexp.Flows(between=[(0, 3)]), "slots": 300}
    before, after = (
        qnexp.simulate(network, qnexp.MaxUtility(reroute=each), **settings)
        for each in (False, True)
    )
    assert set(paths_of(before)) == {(0, 1, 2, 3)}
    # The two outer links must work, and then the middle link or else the detour.
    for route, chance in {(0, 1, 2, 3): 0.6**3, (0, 1, 4, 2, 3): 0.6**4 * 0.4}.items():
        assert paths_of(after)[route] == pytest.approx(
            300 * chance, abs=3 * math.sqrt(300 * chance)
        )


def test_rerouting_on_demand_is_refused():
    with pytest.raises(qnexp.InputError, match="pairs=reserved"):
        qnexp.simulate(line(1), qnexp.MaxUtility(reroute=True), slots=1)


@pytest.mark.parametrize("settings", [{}, RESERVED])
def test_the_oldest_request_goes_first_and_gets_no_more_than_it_wants(settings):
    result = qnexp.simulate(
        line(1, channels=5),
        qnexp.MaxUtility(),
        arrivals=Script(pairs=[[(0, 1)] * 3]),
        requests=qnexp.MixedRequests({"few": {"pairs": 3}}),
        slots=1,
        cooldown_slots=0,
        **settings,
    )
    assert Counter(result.paths["request"]) == {0: 3, 1: 2}


def test_ordinary_requests_of_a_long_route_are_not_starved():
    arrivals = Script(pairs=[[(0, 1), (1, 2), (0, 2)]] * 60)
    shares = [
        paths_of(qnexp.simulate(line(2), qnexp.MaxUtility(alpha=a), arrivals=arrivals, slots=60))
        for a in (0, 1)
    ]
    assert [each[0, 1, 2] for each in shares] == [0, 20]


def test_hopeless_requests_fail_rather_than_fill_the_queue():
    arrivals = Script(pairs=[[(0, 2)]] * 5)
    result = qnexp.simulate(
        line(2), qnexp.MaxUtility(), physics=HOPELESS, arrivals=arrivals, slots=5
    )
    assert result.summary["failed"] == 5


def test_it_can_be_used_again():
    scheduler, network = qnexp.MaxUtility(), qnexp.paper_network("ws10")
    first, second = (
        qnexp.simulate(network, scheduler, arrivals=qnexp.Flows(sites=[0, 3, 6]), slots=10)
        for _ in range(2)
    )
    assert first.paths.equals(second.paths)


@pytest.mark.parametrize("scheduler", [qnexp.MaxUtility(), qnexp.MaxSuccess()])
def test_a_run_that_is_pickled_goes_on_as_it_would_have(scheduler):
    scenario = qnexp.Scenario(
        network=qnexp.Grid(rows=3, columns=3, mean_link_km=20).build(),
        physics=qnexp.RepeaterPhysics(slot_us=5000, swap_success=0.8),
        arrivals=qnexp.Flows(sites=[0, 2, 7, 8]),
        dynamics=qnexp.Outages(link_up_slots=100, link_down_slots=20),
    )

    def go_on(simulation, scheduler):
        outcomes = [
            simulation.close_slot(scheduler.schedule(simulation.open_slot())) for _ in range(12)
        ]
        return [plain(dict(outcome.served)) for outcome in outcomes]

    scheduler.start(scenario)
    go_on(simulation := Simulation(scenario), scheduler)
    assert go_on(*pickle.loads(pickle.dumps((simulation, scheduler)))) == go_on(
        simulation, scheduler
    )


def test_a_route_whose_sample_shows_no_key_leaves_the_known_packings():
    # The first steps of a large α choose routes that only their rough figures give any key.
    sites = ["Amsterdam", "Delft", "Groningen", "Maastricht"]
    flows = qnexp.Flows(between=list(combinations(sites, 2))[:-1])
    surfnet = qnexp.TopoHub(name="topozoo/Surfnet")
    result = qnexp.simulate(surfnet, qnexp.MaxUtility(alpha=100), arrivals=flows, slots=400)
    # A linear program over each flow's 25 best routes gives every flow about 1 bit a second.
    assert result.summary["min_flow_key_bits_per_s"] > 0.7
