import math
from dataclasses import replace
from functools import cache
from itertools import combinations, pairwise

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linprog
from tqdm import tqdm

import qnexp
from qnexp.ceiling.demand import flows_by_slot
from qnexp.planning.circuits import Circuits
from qnexp.planning.search import Search
from qnexp.routing.router import Router
from qnexp.runs.defaults import scenario_of
from tests.cases import network_of

# Two flows, 0–1 and 0–2, share the fibre 0–3–4–5. The second has a way of its own, 0–8–2.
LINKS = [(0, 3), (3, 4), (4, 5), (5, 6), (6, 1), (5, 7), (7, 2), (0, 8), (8, 2)]
FLOWS = [(0, 1), (0, 2)]
PHYSICS = qnexp.RepeaterPhysics(swap_success=0.8, ends="keep", fidelity_threshold=0)


def search_on(network, physics, flows, wanted):
    scenario = scenario_of(network, physics=physics, arrivals=qnexp.Flows(between=flows))
    circuits = Circuits(scenario, flows_by_slot(scenario)[0], in_key=True)
    return Search(circuits, wanted, 600, tqdm(disable=True))


def test_a_line_gets_the_rates_of_a_separate_simulation():
    """The rates are good to about 3%, and are the best among the nearly even placements."""
    line = qnexp.Line(nodes=2, lengths_km=200, attenuations_db_km=0.2, repeater_spacing_km=20)
    physics = qnexp.RepeaterPhysics(
        depolarizing_rate_hz=0, swap_success=0.9, ends="keep", fidelity_threshold=0
    )
    search = search_on(line, physics, [(0, 1)], 10)
    rates = [10 * search.most(budget).scale for budget in range(7)]
    assert rates == pytest.approx([0.035, 3.7, 13.5, 29, 61, 61, 62], rel=0.05)
    assert (search.cheapest().cost, search.cheapest().bound) == pytest.approx((2, 2))


def shared_fibre(seed):
    rng = np.random.default_rng(seed)
    km = np.append(rng.uniform(20, 45, 7), rng.uniform(70, 90, 2))
    cost = np.append([1, 1, 1], rng.choice([1, 1, 2, 3.5], 6))
    return replace(network_of(LINKS, km=km), cost=cost)


@cache
def brute_force(seed):
    """Each set of sites' cost, and the most key that both flows get, by a program in full."""
    network, graph, found = shared_fibre(seed), nx.Graph(LINKS), []
    routes = [(n, r) for n, ends in enumerate(FLOWS) for r in nx.all_simple_paths(graph, *ends)]
    for sites in (each for n in range(7) for each in combinations(range(3, 9), n)):
        passive = np.array([node > 2 and node not in sites for node in range(9)])
        router = Router(replace(network, passive=passive), PHYSICS)
        rows = np.zeros((len(LINKS) + 2, len(routes) + 1))
        rows[-2:, -1] = 1
        for column, (flow, route) in enumerate(routes):
            path = router.path_through(route)
            rows[list(path.links), column] = 1
            rows[len(LINKS) + flow, column] = -path.expected_key_bits * 1e6 / PHYSICS.slot_us
        limits = [1] * len(LINKS) + [0, 0]
        rate = -linprog(-np.eye(len(routes) + 1)[-1], rows, limits).fun
        found.append((network.cost[list(sites)].sum(), rate))
    return found


@pytest.mark.parametrize("seed", range(4))
def test_it_finds_what_brute_force_over_all_sets_of_sites_does(seed):
    plans = brute_force(seed)
    best = {cost: max(rate for its, rate in plans if its <= cost) for cost, _ in sorted(plans)}
    steps = [(a, b) for a, b in pairwise(best) if best[b] > 1.3 * best[a] and best[b] > 1]
    assert len(steps) >= 2
    for cheaper, cost in steps:
        wanted = max(math.sqrt(best[cheaper] * best[cost]), best[cost] / 2)
        search = search_on(shared_fibre(seed), PHYSICS, FLOWS, wanted)
        assert search.cheapest().cost == cost
        assert wanted * search.most(cost).scale == pytest.approx(best[cost], rel=0.08)


def test_sites_that_are_built_or_forbidden_are_not_chosen():
    cost = np.array([1, np.inf, 1, 0, 1, 1])
    line = replace(network_of(list(pairwise(range(6))), km=[20, 20, 40, 50, 50]), cost=cost)
    plan = search_on(line, PHYSICS, [(0, 5)], 1).most(math.inf)
    assert (plan.sites, plan.cost) == ({2, 4}, 2)


def test_a_site_needs_memories_only_if_it_is_built():
    line = network_of(list(pairwise(range(5))), km=30, memories=[1, 2, 0, 2, 1])
    assert search_on(line, PHYSICS, [(0, 4)], 1).most(math.inf).sites == {1, 3}
