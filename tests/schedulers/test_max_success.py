import math
from collections import Counter
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog
from scipy.sparse import coo_array

import qnexp
from tests.cases import HOPELESS, Script, network_of, plain, slot_of
from tests.optimum import optimum, small_slot, value_of

TRIANGLE = network_of([(0, 1), (1, 2), (0, 2)])
LINE = network_of([(0, 1), (1, 2)], km=5)


@pytest.mark.parametrize("link_price", [0, 0.05])
def test_is_close_to_the_exact_optimum(link_price):
    rng, scheduler = np.random.default_rng(0), qnexp.MaxSuccess(link_price=link_price)
    slots = [small_slot(rng) for _ in range(30)]
    best = np.array([optimum(slot, link_price) for slot in slots])
    found = np.array([value_of(scheduler, slot, link_price) for slot in slots])
    assert (found <= best + 1e-9).all()
    assert (found >= 0.95 * best).all()
    assert found.sum() >= 0.998 * best.sum()


def test_a_second_path_is_taken_only_if_it_earns_its_price():
    slot = slot_of(TRIANGLE, [(0, 2)])
    direct, relayed = (path.success_probability for path in slot.cheapest_paths(slot.queue[0], 2))
    gain_per_link = (1 - direct) * relayed / 2
    for price, paths in [(0.99 * gain_per_link, 2), (1.01 * gain_per_link, 1), (1.0, 0)]:
        assert len(plain(qnexp.MaxSuccess(link_price=price).schedule(slot)).get(0, [])) == paths


def test_prefers_a_likely_path_to_a_cheap_one_that_cannot_finish_in_time():
    network = network_of([(0, 2), (0, 1), (1, 2)], km=[90, 5, 5], db_km=[0.001, 0.2, 0.2])
    slot = slot_of(network, [(0, 2)])
    assert slot.cheapest_paths(slot.queue[0])[0].nodes == (0, 2)
    assert plain(qnexp.MaxSuccess().schedule(slot)) == {0: [[0, 1, 2]]}


def test_routes_beyond_its_candidates():
    slot = slot_of(TRIANGLE, [(0, 2)])
    assert plain(qnexp.MaxSuccess(candidates=1).schedule(slot)) == {0: [[0, 2], [0, 1, 2]]}


def test_hopeless_requests_fail_rather_than_fill_the_queue():
    arrivals = Script(pairs=[[(0, 2)]] * 5)
    result = qnexp.simulate(LINE, qnexp.MaxSuccess(), physics=HOPELESS, arrivals=arrivals, slots=5)
    assert result.summary["failed"] == 5


@pytest.mark.parametrize("link_price", [0, 5])
def test_fairness_serves_a_request_that_would_starve(link_price):
    arrivals = Script(pairs=[[(0, 2), (0, 1), (1, 2)]] + [[(0, 1), (1, 2)]] * 50)

    def long_request(fairness):
        scheduler = qnexp.MaxSuccess(fairness=fairness, link_price=link_price)
        return qnexp.simulate(LINE, scheduler, arrivals=arrivals, slots=50).requests.row(
            0, named=True
        )

    assert long_request(0)["status"] == "pending"
    assert long_request(0.01)["end_slot"] == 1


def test_under_overload_fairness_evens_out_pairs_and_waits():
    def run(fairness):
        return qnexp.simulate(
            qnexp.paper_network("ws10"),
            qnexp.MaxSuccess(fairness=fairness, candidates=8),
            arrivals=qnexp.Poisson(rate=30),
            slots=120,
            queue_limit=300,
        )

    greedy, fair = run(0), run(0.5)
    assert fair.summary["jain_fairness"] > greedy.summary["jain_fairness"]
    assert fair.summary["longest_wait_slots"] < greedy.summary["longest_wait_slots"] / 2
    assert fair.requests.filter(pl.col("arrival_slot") < 60, status="pending").is_empty()


def test_a_fair_scheduler_can_be_used_again():
    scheduler, network = qnexp.MaxSuccess(fairness=5), qnexp.paper_network("ws10")
    first, second = (qnexp.simulate(network, scheduler, slots=60) for _ in range(2))
    assert first.paths.equals(second.paths)


def test_loses_far_fewer_requests_than_the_milp():
    def losses(scheduler):
        summary = qnexp.simulate(qnexp.paper_network("ws20"), scheduler, slots=400).summary
        return summary["arrived"] - summary["succeeded"]

    assert 5 * losses(qnexp.MaxSuccess()) <= losses(qnexp.Milp())


def test_a_request_waits_rather_than_fail_on_a_path_without_a_chance():
    def successes(link_price):
        return qnexp.simulate(
            qnexp.paper_network("ws20"),
            qnexp.MaxSuccess(link_price=link_price),
            physics=qnexp.EnsemblePhysics(),
            arrivals=qnexp.Poisson(rate=24),
            max_wait_slots=20,
            slots=200,
        ).summary

    free, priced = successes(0), successes(1e-6)
    assert free["succeeded"] >= 0.99 * priced["succeeded"]
    assert free["succeeded"] >= 0.95 * (
        free["arrived"] - free["cause.low_fidelity"] - free["pending"] - free["dropped"]
    )


def test_it_waits_for_a_link_that_is_down(tmp_path):
    (tmp_path / "down.csv").write_text("source,target,start_slot,end_slot\n0,2,0,3\n")
    settings = {"dynamics": qnexp.Outages(path=tmp_path / "down.csv"), "slots": 9}
    physics, arrivals = qnexp.EnsemblePhysics(), Script(pairs=[[(0, 2)]])
    for scheduler in (qnexp.MaxSuccess(), qnexp.MaxSuccess(fairness=1), qnexp.MaxWeight()):
        result = qnexp.simulate(TRIANGLE, scheduler, physics=physics, arrivals=arrivals, **settings)
        assert result.paths["nodes"].to_list() == [["0", "2"]]


def test_it_loses_a_fraction_of_the_value_that_edf_loses():
    classes = {
        "now": {"value": 4, "deadline_slots": 0},
        "later": {"share": 3, "deadline_slots": 20},
    }
    settings = {"requests": qnexp.MixedRequests(classes), "retries": 20, "slots": 300}
    ours, edf = (
        qnexp.simulate(
            qnexp.paper_network("ws20"), each, arrivals=qnexp.Poisson(rate=24), **settings
        )
        for each in (qnexp.MaxSuccess(), qnexp.Edf())
    )
    assert 3 * (1 - ours.summary["value_ratio"]) <= 1 - edf.summary["value_ratio"]


def test_a_request_takes_its_best_path_on_several_channels():
    network = network_of([(0, 1), (1, 2), (0, 2)], km=[5, 30, 30], channels=3)
    slot = slot_of(network, [(0, 2)])
    direct = slot.cheapest_path(slot.queue[0]).success_probability
    price = 0.99 * (1 - direct) ** 2 * direct
    assert plain(qnexp.MaxSuccess(link_price=price).schedule(slot)) == {0: [[0, 2]] * 3}


@pytest.mark.parametrize(("channels", "requests"), [(10, 240), (10, 1000), (100, 2400)])
def test_with_many_channels_it_is_close_to_a_linear_program(channels, requests):
    rng = np.random.default_rng(0)
    pairs = [tuple(rng.choice(20, 2, replace=False).tolist()) for _ in range(requests)]
    slot = slot_of(qnexp.paper_network("ws20", channels=channels), pairs)
    bound = relaxed_optimum(slot, candidates=4, most_paths=4)
    assert value_of(qnexp.MaxSuccess(), slot, 0) >= 0.995 * bound


def relaxed_optimum(slot, candidates, most_paths):
    """A linear program, in which each node pair mixes small bundles of its cheapest paths."""
    alike = Counter((request.source, request.destination) for request in slot.queue)
    examples = {(request.source, request.destination): request for request in slot.queue}
    links, values, entries = len(slot.network.links), [], []
    for row, ends in enumerate(alike, links):
        paths = slot.cheapest_paths(examples[ends], candidates)
        for size in range(1, most_paths + 1):
            for bundle in combinations_with_replacement(paths, size):
                rows = [row, *(link for path in bundle for link in path.links)]
                entries += [(each, len(values)) for each in rows]
                values.append(1 - math.prod(1 - path.success_probability for path in bundle))
    use = coo_array((np.ones(len(entries)), tuple(np.array(entries).T)))
    return -linprog(-np.array(values), use, [*slot.network.channels, *alike.values()]).fun


def test_a_million_channels_do_not_mean_a_million_paths():
    long_odds = slot_of(network_of([(0, 1)], km=20, db_km=2.5, channels=10**6), [(0, 1)])
    assert len(plain(qnexp.MaxSuccess().schedule(long_odds))[0]) == 1000

    result = qnexp.simulate(
        network_of([(0, 1)], km=1, channels=10**6),
        qnexp.MaxSuccess(),
        requests=qnexp.MixedRequests({"bulk": {"pairs": 10**9}}),
        arrivals=Script(pairs=[[(0, 1)]]),
        slots=1,
    )
    assert len(result.paths) == 10_001


DECAYING = qnexp.RepeaterPhysics(slot_us=5000, depolarizing_rate_hz=30)


def barely_or_well(cheap_routes):
    """From 0 to 1: short routes whose fresh pairs only just pass, and one long, clean one."""
    links = [(end, relay) for relay in range(2, 3 + cheap_routes) for end in (0, 1)]
    network = network_of(links, km=[20, 20] + [15, 17] * cheap_routes)
    return replace(network, fidelity=np.array([0.99, 0.99] + [0.9145, 0.9145] * cheap_routes))


def success_ratio(network, scheduler, min_fidelity=None, **settings):
    requests = qnexp.MixedRequests({"all": {"min_fidelity": min_fidelity}})
    settings = {"physics": DECAYING, "requests": requests, "retries": 0} | settings
    return qnexp.simulate(network, scheduler, **settings).summary["success_ratio"]


@pytest.mark.parametrize("scheduler", [qnexp.MaxSuccess(link_price=0.2), qnexp.DynamicFifo()])
def test_it_finds_the_good_path_behind_many_that_barely_pass(scheduler):
    network, arrivals = barely_or_well(3), Script(pairs=[[(0, 1)]] * 60)
    assert 0 < slot_of(network, [(0, 1)], DECAYING).path([0, 3, 1]).success_probability < 0.5
    assert success_ratio(network, scheduler, arrivals=arrivals, slots=60) > 0.9


@pytest.mark.parametrize("fairness", [0, 1])
def test_a_stricter_min_fidelity_adds_no_successes(fairness):
    bursts = {"arrivals": Script(pairs=[[(0, 1)] * 3, [], [], []] * 40), "slots": 160}
    usual, strict = (
        success_ratio(barely_or_well(1), qnexp.MaxSuccess(fairness=fairness), least, **bursts)
        for least in (None, 0.85)
    )
    assert strict > 0.95
    assert usual >= strict - 0.02


@pytest.mark.parametrize("settings", [{"max_wait_slots": 0}, {"retries": 5}])
def test_a_poor_path_is_taken_where_there_is_nothing_to_lose(settings):
    arrivals = Script(pairs=[[(0, 1)] * 2])
    result = qnexp.simulate(
        barely_or_well(1),
        qnexp.MaxSuccess(),
        physics=DECAYING,
        arrivals=arrivals,
        slots=1,
        cooldown_slots=0,
        **settings,
    )
    assert result.slots["served"].to_list() == [2]


def finished(chance, channels, pairs, deadline, arrivals_a_slot, slots, **settings):
    needs = {"pairs": pairs, "deadline_slots": deadline}
    result = qnexp.simulate(
        network_of([(0, 1)], channels=channels),
        qnexp.MaxSuccess(),
        physics=qnexp.OneShotPhysics(link_success=chance),
        requests=qnexp.MixedRequests({"several": needs}),
        arrivals=Script(pairs=[[(0, 1)] * arrivals_a_slot] * slots),
        retries=100,
        slots=slots,
        **settings,
    )
    return result.summary["succeeded"]


@pytest.mark.parametrize(
    ("chance", "channels", "pairs", "deadline", "share"),
    [(1, 1, 4, 10, 0.98), (0.8, 1, 4, 10, 0.88), (0.5, 8, 10, 4, 0.75), (1, 3, 7, None, 0.95)],
)
def test_under_overload_most_pairs_go_to_requests_that_finish(
    chance, channels, pairs, deadline, share
):
    most = 200 * chance * channels / pairs
    assert finished(chance, channels, pairs, deadline, 2, 200, max_wait_slots=5) >= share * most


def test_links_are_not_spread_so_thinly_that_no_request_finishes():
    # Shared evenly, each of three requests has four channels, and finishes with chance 1/16.
    assert finished(0.5, 12, 4, 0, 3, 100) >= 55


def test_a_request_that_cannot_finish_gets_no_link():
    result = qnexp.simulate(
        network_of([(0, 1)], km=1),
        qnexp.MaxSuccess(),
        requests=qnexp.MixedRequests({"late": {"pairs": 4, "deadline_slots": 2}}),
        slots=5,
    )
    assert result.paths.is_empty()


@pytest.mark.parametrize(("value", "served"), [(1, {1, 2}), (1000, {0})])
def test_a_flows_path_weighs_its_value_times_its_pairs(value, served, tmp_path):
    (table := tmp_path / "flows.csv").write_text(
        f"source,target,value\n0,2,{value}\n0,1,1\n1,2,1\n"
    )
    network = network_of([(0, 1), (1, 2)], km=20, channels=3)
    settings = {"physics": qnexp.RepeaterPhysics(), "arrivals": qnexp.Flows(path=table)}
    paths = qnexp.simulate(network, qnexp.MaxSuccess(), slots=1, **settings).paths
    assert Counter(paths["request"]) == dict.fromkeys(served, 3)


def test_it_works_out_the_figures_of_few_paths_that_it_does_not_choose():
    slot = qnexp.make_slot(
        qnexp.Grid(rows=4, columns=4), [(0, 15)], physics=qnexp.RepeaterPhysics()
    )
    (chosen,) = qnexp.MaxSuccess().schedule(slot).values()
    asked = [p for p in slot.cheapest_paths(slot.queue[0], 16) if "rough_probability" in vars(p)]
    assert len(chosen) == 2
    assert 1 <= len(asked) <= 4


def windowed(pairs, channels, window_us, **settings):
    needs = qnexp.Needs(pairs=pairs, window_us=window_us)
    slot = qnexp.make_slot(
        network_of([(0, 1)], km=25, channels=channels), [(0, 1, needs)] * 3, **settings
    )
    return [len(paths) for paths in qnexp.MaxSuccess().schedule(slot).values()]


def test_a_window_gets_enough_width_or_none():
    # A lane makes half a pair in the window, so four pairs take eight lanes.
    settings = {"physics": qnexp.OneShotPhysics(link_success=0.5)}
    assert windowed(4, 12, 1, **settings) == [12]
    assert windowed(4, 16, 1, **settings) == [8, 8]
    # A circuit of 25 km makes a pair a millisecond.
    assert windowed(4, 8, 1000, physics=qnexp.RepeaterPhysics()) == [4, 4]
    assert windowed(4, 2, 1000, physics=qnexp.RepeaterPhysics()) == [2]


def test_windows_fill_sooner_than_with_one_lane_each():
    def succeeded(scheduler):
        return qnexp.simulate(
            network_of([(0, 1)], km=25, channels=6),
            scheduler,
            physics=qnexp.RepeaterPhysics(slot_us=1000),
            requests=qnexp.MixedRequests(
                {"w": {"pairs": 6, "window_us": 1000, "deadline_slots": 9}}
            ),
            arrivals=Script(pairs=[[(0, 1)]] * 100),
            slots=100,
        ).summary["succeeded"]

    assert succeeded(qnexp.MaxSuccess()) > 40 > 4 * succeeded(qnexp.Edf())
