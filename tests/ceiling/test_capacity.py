import json
import math
from dataclasses import replace
from itertools import combinations, pairwise

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from scipy.optimize import linprog

import qnexp
from qnexp.ceiling import linear_program, paths
from qnexp.ceiling.capacity import ceiling_of
from qnexp.physics.backend import top_of_interval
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
        patch.setattr(paths, "_MOST_TO_LIST", most_to_list)
        found = qnexp.capacity(network, arrivals=qnexp.Poisson(rate=rate))
    assert found[:2] == pytest.approx(enumerated(network, rate), rel=tolerance, abs=1e-7)


@pytest.mark.parametrize("memories", [None, 14])
def test_the_shortcut_for_large_networks_finds_the_same_ceiling(monkeypatch, memories):
    network = qnexp.WattsStrogatz(nodes=14, neighbors=4, channels=2, memories=memories).build()
    plain = qnexp.capacity(network)
    monkeypatch.setattr(linear_program, "_DEMANDS_FOR_SIMPLEX", 0)
    found = qnexp.capacity(network)
    assert found.max_rate == pytest.approx(plain.max_rate, rel=2e-3)
    assert found.bottlenecks[0].max_rate == pytest.approx(plain.bottlenecks[0].max_rate, rel=0.1)


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [
        ({"physics": qnexp.RepeaterPhysics()}, 1 - (1 - 0.4 * 10**-1.6) ** 124),
        (
            {"physics": qnexp.RepeaterPhysics(slot_us=50_000), "pairs": qnexp.StoredPairs()},
            1 - (1 - 0.4 * 10**-1.6) ** 124,
        ),
        ({"physics": qnexp.PaperPhysics(slot_us=1)}, 0),
        (
            {
                "physics": qnexp.RepeaterPhysics(modes=10**6, streaming=False),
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


def line(links, km=1.0, **options):
    return network_of(list(pairwise(range(links + 1))), km=km, **options)


def ends_of(network):
    return qnexp.Flows(between=[(network.nodes[0], network.nodes[-1])])


def test_a_physics_of_the_users_is_heeded_where_its_paths_are_too_many_to_list():
    class Never(qnexp.RepeaterPhysics):
        def outcome_sampler(self, chain):
            return lambda uniform: (math.inf, math.nan, 1)

    class Copy(qnexp.PaperPhysics):
        def law(self, chain):
            return super().law(chain)

    network, arrivals = qnexp.paper_network("ws10"), qnexp.Poisson(rate=30)
    ours, theirs = (
        qnexp.capacity(network, physics=physics, arrivals=arrivals)
        for physics in (qnexp.PaperPhysics(), Copy())
    )
    assert theirs[:2] == pytest.approx(ours[:2], rel=5e-3)
    assert qnexp.capacity(line(1), physics=Never()).successes_per_slot < 1e-3


def test_a_rare_path_is_bounded_by_its_links_and_not_by_its_sample():
    network, heralds = line(3, km=200, db_km=0.2), 1 - (1 - 0.4e-4) ** 49
    found = qnexp.capacity(
        network, physics=qnexp.RepeaterPhysics(), arrivals=Script(pairs=[[(0, 3)]]), slots=1
    )
    assert found.max_rate == pytest.approx(heralds**3, rel=1e-4)
    assert found.successes_per_slot == pytest.approx(found.max_rate)


def test_a_path_that_never_succeeded_is_sampled_further_and_reported():
    """Its links nearly always herald, but its pairs decay at once."""
    physics = qnexp.RepeaterPhysics(depolarizing_rate_hz=1e7, slot_us=300, delays=False)
    network = network_of([(0, 1), (1, 2)], km=[1, 1.234567], db_km=0.2)
    found = qnexp.capacity(network, physics=physics)
    assert 0 < found.max_rate < 3 * top_of_interval(0, 50_000) / 4
    assert "max_rate rests on paths that succeed too rarely" in found.notes[-1]


@pytest.mark.parametrize(
    ("network", "cutoff", "tightness"),
    [(line(4), 0, 0.85), (line(4), 1, 0.35), (qnexp.Grid(rows=5, columns=4).build(), 0, 0.2)],
)
def test_the_ceiling_of_stored_pairs_counts_their_cutoff(network, cutoff, tightness):
    scenario = {
        "physics": qnexp.OneShotPhysics(link_success=0.3, swap_success=1),
        "pairs": qnexp.StoredPairs(cutoff_slots=cutoff),
        "arrivals": ends_of(network),
    }
    found = qnexp.capacity(network, **scenario)
    run = qnexp.simulate(network, qnexp.DynamicFifo(), slots=12_000, **scenario)
    assert tightness * 0.8 < run.summary["pairs_per_slot"] / found.pairs_per_slot < 1.3
    assert "pairs.cutoff_slots" in found.notes[-1]
    assert len(network.links) > 4 or cutoff or found.pairs_per_slot == pytest.approx(0.3**4)


def test_the_cutoff_counts_also_where_other_links_always_have_a_pair(monkeypatch):
    network = line(4, channels=[1, 9, 1, 1])
    scenario = {"physics": qnexp.OneShotPhysics(link_success=0.3, swap_success=1)}
    scenario |= {"pairs": qnexp.StoredPairs(cutoff_slots=0), "arrivals": ends_of(network)}
    monkeypatch.setattr(paths, "_MOST_TO_LIST", 0)
    assert qnexp.capacity(network, **scenario).pairs_per_slot == pytest.approx(0.3**3, rel=1e-5)


def test_patched_fibres_store_their_pairs_as_one_link():
    patched = replace(line(3, km=[25, 25, 50]), passive=np.array([False, True, False, False]))
    scenario = {"physics": qnexp.RepeaterPhysics(slot_us=1000)}
    scenario["pairs"] = qnexp.StoredPairs(cutoff_slots=0)
    ours, plain = (
        qnexp.capacity(each, arrivals=ends_of(each), **scenario).pairs_per_slot
        for each in (patched, line(2, km=50))
    )
    assert ours == pytest.approx(plain)
    assert plain == pytest.approx((1 - (1 - 0.04) ** 3) ** 2, rel=1e-4)


def test_a_buffer_leaves_the_ceiling_at_the_links_rates():
    physics, pairs = (
        qnexp.OneShotPhysics(link_success=0.2),
        qnexp.StoredPairs(buffer=5, refresh=True),
    )
    found = qnexp.capacity(
        line(2, channels=2), physics=physics, pairs=pairs, arrivals=ends_of(line(2))
    )
    assert found.pairs_per_slot == pytest.approx(2 * 0.2 * 0.9)


@pytest.mark.parametrize(
    ("pairs", "memories", "expected"),
    [
        (qnexp.OnDemand(), 9, 3 * 0.6**3 * 0.9**2),
        (qnexp.ReservedPairs(), 9, 3 * 0.6 * 0.9**2),
        (qnexp.ReservedPairs(), 4, 2 * 0.6 * 0.9**2),
    ],
)
def test_the_literatures_line_by_hand(pairs, memories, expected):
    network, physics = (
        line(3, channels=3, memories=memories),
        qnexp.OneShotPhysics(link_success=0.6),
    )
    found = qnexp.capacity(network, physics=physics, pairs=pairs, arrivals=ends_of(network))
    assert found.pairs_per_slot == pytest.approx(expected)
    assert found.key_bits_per_s == pytest.approx(found.pairs_per_s)


def test_a_split_fibre_is_one_bottleneck(tmp_path):
    (file := tmp_path / "net.csv").write_text("source,target,length_km\nA,B,90\n")
    network = qnexp.FileTopology(path=file, repeater_spacing_km=30)
    found = qnexp.capacity(network, arrivals=qnexp.Poisson(rate=6))
    gain = pytest.approx(found.successes_per_slot)
    assert found.bottlenecks == [("link", "A–B", gain, gain)]


def test_flows_on_a_line_by_hand():
    """Each link streams one pair a slot. The long flow needs both, and its swap works by half."""
    flows = qnexp.Flows(between=[(0, 1), (1, 2), (0, 2)])
    physics = qnexp.OneShotPhysics(link_success=1, swap_success=0.5, slot_us=1e5)
    found = qnexp.capacity(line(2), physics=physics, arrivals=flows)
    assert found[:5] == pytest.approx((20, 20, 10 / 3, 10 / 3, 2))
    assert found.bottlenecks[0].pairs_per_s == pytest.approx(10)


def test_flows_that_change_get_the_mean_of_their_slots(tmp_path):
    (file := tmp_path / "flows.csv").write_text("slot,source,target\n0,0,1\n0,1,2\n1,0,2\n3,0,1\n")
    physics = qnexp.OneShotPhysics(link_success=1, swap_success=0.5)
    found = qnexp.capacity(line(2), physics=physics, arrivals=qnexp.Flows(path=file), slots=4)
    assert found.pairs_per_slot == pytest.approx((2 + 0.5 + 0 + 1) / 4)
    assert found.min_flow_pairs_per_s is None


def test_a_flow_without_a_path_is_named_and_the_others_get_their_share():
    physics, flows = qnexp.RepeaterPhysics(source_fidelity=0.87), [(0, 1), (0, 2)]
    arrivals = qnexp.Flows(between=flows, want="pairs")
    found = qnexp.capacity(line(2, km=50), physics=physics, arrivals=arrivals)
    assert found.min_flow_pairs_per_s == 0 < found.pairs_per_s
    assert (
        f"to '0–2'; the other flows can each get {found.pairs_per_s:,.4g} pairs" in found.notes[0]
    )


@pytest.mark.parametrize("slot_us", [1e3, 1e6])
@pytest.mark.parametrize(
    ("km", "width", "keys", "pairs_per_s", "key_bits_per_s"),
    [
        ([40, 55, 20], 1, {}, 104, 55.3),
        ([25] * 4, 1, {"swap_success": 0.5, "swap_order": "sequential"}, 70.4, 36.4),
        ([25] * 4, 8, {"swap_success": 0.5}, 925, 562),
    ],
)
def test_one_flows_ceiling_is_its_circuits_rate(
    slot_us, km, width, keys, pairs_per_s, key_bits_per_s
):
    """The rates are those of two separate simulations. Eight lanes give ten times what one does."""
    network = line(len(km), km=km, db_km=0.2, channels=width)
    physics = qnexp.RepeaterPhysics(slot_us=slot_us, fidelity_threshold=0, ends="keep", **keys)
    found = qnexp.capacity(network, physics=physics, arrivals=ends_of(network))
    assert found[:2] == pytest.approx((pairs_per_s, key_bits_per_s), rel=0.04)


class Widest:
    """Gives one request all lanes. Every `period` slots it swaps sides, which restarts it."""

    def __init__(self, routes, period=math.inf):
        self.routes, self.period = routes, period

    def schedule(self, slot):
        route = self.routes[int(slot.index // self.period) % len(self.routes)]
        width = int(slot.network.channels.min())
        return {each: [slot.path(route)] * width for each in list(slot.queue)[:1]}


def test_the_ceiling_bounds_a_scheduler_that_restarts_its_circuits():
    """Memories last a tenth of a link's wait, so a restart does what a cutoff would."""
    ring = network_of([(0, 1), (1, 2), (0, 3), (3, 2)], km=60)
    physics = qnexp.RepeaterPhysics(slot_us=2500, t2_ms=4, fidelity_threshold=0.83)
    scenario = {"physics": physics, "arrivals": qnexp.Flows(between=[(0, 2)]), "slots": 12_000}
    steady, restarting = (
        qnexp.simulate(ring, Widest([(0, 1, 2), (0, 3, 2)], period), **scenario).summary
        for period in (math.inf, 1)
    )
    of_one_route = qnexp.capacity(ring, **scenario).pairs_per_s / 2
    assert 1.1 * steady["pairs_per_s"] < restarting["pairs_per_s"]
    assert 0.7 < restarting["pairs_per_s"] / of_one_route < 1.15


@pytest.mark.parametrize(("slot_us", "width"), [(300, 1), (3000, 1), (3000, 4), (50_000, 4)])
def test_the_ceiling_bounds_requests_whose_circuits_go_on(slot_us, width):
    """In the shortest slot, no pair could come from a cold start."""
    network, slots = line(3, km=40, channels=width), 1000
    arrivals = Script(pairs=[[(0, 3)] * width] * slots)
    scenario = {"physics": qnexp.RepeaterPhysics(slot_us=slot_us), "arrivals": arrivals}
    scenario |= {"slots": slots, "cooldown_slots": 0}
    most = qnexp.capacity(network, **scenario).successes_per_slot
    runs = (
        qnexp.simulate(network, s, **scenario) for s in (Widest([range(4)]), qnexp.DynamicFifo())
    )
    assert 0.5 < max(run.summary["succeeded"] for run in runs) / slots / most < 1.001


@pytest.mark.parametrize("retries", [1, 3])
def test_the_ceiling_bounds_requests_that_keep_a_circuit_for_a_few_slots(retries):
    network, slots = line(3, km=40), 3000
    scenario = {"physics": qnexp.RepeaterPhysics(slot_us=4000), "slots": slots, "cooldown_slots": 0}
    scenario["arrivals"] = Script(pairs=[[(0, 3)]] * slots)
    most = qnexp.capacity(network, retries=retries, **scenario).successes_per_slot
    run = qnexp.simulate(network, qnexp.DynamicFifo(), retries=retries, **scenario)
    assert 0.5 < run.summary["succeeded"] / slots / most < 1.05


def test_a_passive_node_makes_one_long_link():
    network = replace(line(2, km=25), passive=np.array([False, True, False]), patch_loss_db=1)
    found = qnexp.capacity(network, arrivals=ends_of(network))
    assert found.pairs_per_s == pytest.approx(0.4 * 10**-1.1 / 251e-6)


def test_the_search_among_passive_nodes_finds_what_listing_all_paths_does(monkeypatch):
    grid = qnexp.Grid(rows=3, columns=3, lengths_km=[20, 30, 50], seed=2).build()
    network = replace(grid, passive=np.isin(np.arange(9), [1, 3, 5, 6]))
    listed = qnexp.capacity(network, arrivals=qnexp.Flows(sites=[0, 2, 8]))
    monkeypatch.setattr(paths, "_MOST_TO_SAMPLE", 0)
    found = qnexp.capacity(network, arrivals=qnexp.Flows(sites=[0, 2, 8]))
    assert found[:4] == pytest.approx(listed[:4], rel=0.01)


@pytest.mark.parametrize(("want", "name"), [("key", "1–2"), ("pairs", "0–1")])
def test_bottlenecks_are_those_of_what_the_flows_want(want, name):
    """The short link gives many pairs, which are too noisy for key."""
    network = replace(line(2, km=[5, 40]), fidelity=np.array([0.84, 0.99]))
    found = qnexp.capacity(network, arrivals=qnexp.Flows(between=[(0, 1), (1, 2)], want=want))
    first = found.bottlenecks[0]
    assert first.name == name
    assert first.key_bits_per_s == pytest.approx(found.key_bits_per_s if want == "key" else 0)


def test_jobs_have_no_ceiling():
    with pytest.raises(qnexp.InputError, match="no ceiling for jobs"):
        qnexp.capacity(LINE, arrivals=qnexp.Periodic(rate=0.1))


def test_the_search_for_flows_finds_what_listing_all_paths_does(monkeypatch):
    network = qnexp.Grid(rows=3, columns=3, lengths_km=[10, 30, 70], seed=1).build()
    physics, flows = qnexp.RepeaterPhysics(source_fidelity=0.98), qnexp.Flows(sites=[0, 2, 8])
    listed = qnexp.capacity(network, physics=physics, arrivals=flows)
    monkeypatch.setattr(paths, "_MOST_TO_SAMPLE", 0)
    assert qnexp.capacity(network, physics=physics, arrivals=flows)[:4] == pytest.approx(
        listed[:4], rel=0.01
    )


def test_requests_that_stream_can_succeed_once_for_each_use():
    scenario = {
        "requests": qnexp.MixedRequests({"a": {"pairs": 4}}),
        "arrivals": qnexp.Poisson(rate=5),
    }
    found = qnexp.capacity(line(1), physics=qnexp.RepeaterPhysics(streaming=True), **scenario)
    assert found.successes_per_slot == pytest.approx(1)


def test_the_command_shows_and_writes_the_ceiling_of_flows(tmp_path):
    keys = ("topology=line", "topology.nodes=3", "physics=one_shot", "physics.link_success=0.5")
    done = command(
        "capacity",
        *keys,
        "arrivals=flows",
        "arrivals.sites=[0,2]",
        "hydra.run.dir=out",
        cwd=tmp_path,
    )
    written = json.loads((tmp_path / "out/capacity.json").read_text())
    assert written["pairs_per_slot"] == pytest.approx(0.25 * 0.9)
    assert f"{written['min_flow_key_bits_per_s']:.4g}" in done.stdout
    assert "scheduler=" not in done.stderr


def test_the_command_and_a_stored_run_agree_with_python(tmp_path):
    command("capacity", "topology=ws10", "arrivals.rate=30", "hydra.run.dir=out", cwd=tmp_path)
    written = json.loads((tmp_path / "out/capacity.json").read_text())
    network, arrivals = qnexp.paper_network("ws10"), qnexp.Poisson(rate=30)
    found = qnexp.capacity(network, arrivals=arrivals)
    assert (written["successes_per_slot"], written["max_rate"]) == found[:2]
    assert written["bottlenecks"][0]["name"] == found.bottlenecks[0].name
    save_run(
        qnexp.simulate(network, qnexp.DynamicFifo(), arrivals=arrivals, slots=1),
        tmp_path / "run",
        False,
    )
    assert ceiling_of(qnexp.load_run(tmp_path / "run"))[0] == found[0]
