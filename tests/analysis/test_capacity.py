import json
import math
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from scipy.optimize import linprog

import qnexp
from qnexp.analysis import linear_program
from qnexp.analysis.capacity import ceiling_of
from qnexp.routing.router import Router
from qnexp.runs.directory import save_run
from tests.cases import PERFECT, Script, network_of, random_network, rngs
from tests.commands import command

LINE = network_of([(0, 1), (1, 2)], db_km=0, channels=[1, 3])


def test_a_line_by_hand():
    """A third of the requests are for each pair, so two thirds cross the narrow link."""
    found = qnexp.capacity(LINE, physics=PERFECT, arrivals=qnexp.Poisson(rate=6))
    assert found[:2] == pytest.approx((1 + 2, 1.5))
    assert found.bottlenecks == [("link", "0–1", pytest.approx(1), pytest.approx(1.5))]


def test_a_star_by_hand():
    """Each path between leaves takes two of the hub's three memories."""
    star = network_of([(0, 1), (0, 2), (0, 3)], db_km=0, channels=9, memories=[3, 9, 9, 9])
    physics = PERFECT.model_copy(update={"attempts": 1, "swaps_can_fail": True})
    found = qnexp.capacity(
        star, physics=physics, arrivals=Script(pairs=[[(1, 2), (2, 3)]]), slots=1
    )
    assert found[:2] == pytest.approx((1.5 * 0.8, 1.5 * 0.8))
    assert found.bottlenecks == [("node", "0", pytest.approx(0.4), pytest.approx(0.4))]


def enumerated(network, rate):
    """Both programs over all paths, written out in full."""
    router, graph = Router(network, qnexp.PaperPhysics()), nx.Graph(network.links.tolist())
    graph.add_nodes_from(range(len(network.nodes)))
    pairs = [ends for pair in combinations(graph, 2) for ends in (pair, pair[::-1])]
    every = [
        (n, router.path_through(nodes))
        for n, ends in enumerate(pairs)
        for nodes in nx.all_simple_paths(graph, *ends)
    ]
    every = [
        (n, path) for n, path in every if (network.memories[list(path.nodes)] >= path.qubits).all()
    ]
    free = qnexp.Residual(router).counts()
    used, served = np.zeros((len(free), len(every) + 1)), np.zeros((len(pairs), len(every) + 1))
    for column, (n, path) in enumerate(every):
        served[n, column] = path.success_probability
        for place, amount in path.claims:
            used[place, column] = amount
    limits = np.concatenate([free, np.full(len(pairs), rate / len(pairs))])
    successes = -linprog(-served.sum(axis=0), np.vstack([used, served]), limits).fun
    served[:, -1], limits[len(free) :] = -1 / len(pairs), 0
    return successes, -linprog(-np.eye(len(every) + 1)[-1], np.vstack([used, -served]), limits).fun


@pytest.mark.parametrize(("most_to_list", "tolerance"), [(20_000, 1e-6), (0, 2e-3)])
@settings(max_examples=20)
@given(rng=rngs)
def test_equals_an_enumeration_of_all_paths(most_to_list, tolerance, rng):
    network, rate = random_network(rng, most_nodes=6, memories=True), rng.choice([3, 8, 30])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linear_program, "_MOST_TO_LIST", most_to_list)
        found = qnexp.capacity(network, arrivals=qnexp.Poisson(rate=rate))
    assert found[:2] == pytest.approx(enumerated(network, rate), rel=tolerance, abs=1e-7)


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [
        ({"physics": qnexp.RepeaterPhysics()}, 1 - (1 - 0.4 * 10**-1.6) ** 124),
        (
            {"physics": qnexp.RepeaterPhysics(), "pairs": qnexp.StoredPairs()},
            1 - (1 - 0.4 * 10**-1.6) ** 124,
        ),
        ({"physics": qnexp.PaperPhysics(slot_us=1)}, 0),
        (
            {
                "physics": qnexp.RepeaterPhysics(modes=10**6),
                "requests": qnexp.MixedRequests({"a": {"pairs": 4}}),
            },
            0.25,
        ),
        (
            {
                "physics": qnexp.RepeaterPhysics(modes=10**6),
                "arrivals": qnexp.Poisson(rate=0.5, max=1),
            },
            1 - math.exp(-0.5),
        ),
    ],
)
def test_one_link_under_each_mechanism(scenario, expected):
    assert qnexp.capacity(network_of([(0, 1)], km=80), **scenario)[0] == pytest.approx(expected)


def test_what_has_no_true_ceiling_is_refused_or_gets_a_looser_one():
    class Improves(qnexp.Static):
        pass

    class Rarely(qnexp.Physics):
        def law(self, chain):
            return qnexp.PathLaw((1.0,), (1.0 if len(chain.nodes) == 7 else 0.01,), (1.0,))

    with pytest.raises(qnexp.InputError, match="no true ceiling"):
        qnexp.capacity(LINE, dynamics=Improves())
    found = qnexp.capacity(qnexp.paper_network("ws10"), physics=Rarely())
    assert found.successes_per_slot == pytest.approx(found.requests_per_slot)
    assert "taken to succeed" in found.notes[0]


def test_the_command_and_a_stored_run_agree_with_python(tmp_path):
    command("capacity", "topology=ws10", "arrivals.rate=30", "hydra.run.dir=out", cwd=tmp_path)
    written = json.loads((tmp_path / "out/capacity.json").read_text())
    network, arrivals = qnexp.paper_network("ws10"), qnexp.Poisson(rate=30)
    found = qnexp.capacity(network, arrivals=arrivals)
    assert (written["successes_per_slot"], written["max_rate"]) == found[:2]
    assert written["bottlenecks"][0]["name"] == found.bottlenecks[0].name
    save_run(
        qnexp.simulate(network, qnexp.Edf(), arrivals=arrivals, slots=1), tmp_path / "run", False
    )
    assert ceiling_of(qnexp.load_run(tmp_path / "run"))[0] == found[0]
