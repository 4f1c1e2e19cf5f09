"""The hardware of single nodes and links, in every format that can state it."""

import json

import networkx as nx
import numpy as np
import pytest

import qnexp
from qnexp import InputError, from_networkx
from tests.network.readers.samples import SAMPLES, collection, feature

NODE = {"depolarizing_rate_kHz": 0.5, "T2": "250 ms", "swap_success": "90%", "swap_error": 0.01}
LINK = {"link_efficiency": 0.3, "modes": 8, "prepare_ns": 500, "success_probability": 0.05}
NODE_READ = {
    "depolarizing_rate_hz": 500,
    "memory_dephasing_rate_hz": 4,
    "swap_success": 0.9,
    "swap_error": 0.01,
}
LINK_READ = {"link_efficiency": 0.3, "modes": 8, "prepare_us": 0.5, "success_probability": 0.05}
WRITERS = {
    "net.gml": lambda graph: "\n".join(nx.generate_gml(graph)),
    "net.graphml": lambda graph: "\n".join(nx.generate_graphml(graph)),
    "net.json": lambda graph: json.dumps(nx.node_link_data(graph, edges="edges")),
    "net.geojson": lambda graph: collection(
        *(feature("Point", [0, 0], id=name, **each) for name, each in graph.nodes(data=True)),
        *(
            feature("LineString", [[0, 0], [0, 0]], source=a, target=b, **each)
            for a, b, each in graph.edges(data=True)
        ),
    ),
}


def chain(node=NODE, link=LINK):
    graph = nx.Graph([("a", "b", {"length_km": 10, **link}), ("b", "c", {"length_km": 20})])
    graph.nodes["b"].update(node)
    return graph


def stated(columns, place):
    assert all(np.isnan(np.delete(values, place)).all() for values in columns.values())
    return {name: values[place] for name, values in columns.items()}


@pytest.mark.parametrize("name", [*WRITERS, "networkx"])
def test_hardware_is_read_in_its_unit(load, name):
    network = load(name, WRITERS[name](chain())) if name in WRITERS else from_networkx(chain())
    assert stated(network.node_attributes, 1) == NODE_READ
    assert stated(network.link_attributes, 0) == LINK_READ
    assert (network.origin["topology.revision"], network.warnings) == (1, ())


def test_a_table_states_the_hardware_of_links(load):
    text = "from;to;km;Link efficiency (%);modes;Prepare [ns];success_probability\n"
    network = load("links.csv", text + "a;b;10;30;8;500;0,05\nb;c;20;;NA;;\n")
    assert stated(network.link_attributes, 0) == LINK_READ


@pytest.mark.parametrize(
    ("values", "rate_hz"),
    [
        ({"coherence_time": 50}, 0.02),
        ({"t2_us": 100}, 1e4),
        ({"t2": 100, "t2_unit": "ms"}, 10),
        ({"t2": "inf"}, 0),
        ({"t2": 0.5, "memory_dephasing_rate_hz": 2}, 2),
    ],
)
def test_a_coherence_time_is_one_over_the_dephasing_rate(values, rate_hz):
    network = from_networkx(chain(values, {}))
    assert stated(network.node_attributes, 1) == {"memory_dephasing_rate_hz": rate_hz}


@pytest.mark.parametrize(
    ("node", "link", "message"),
    [
        ({"swap_success": 1.2}, {}, "node 'b': swap_success is 1.2; it must be from 0 to 1"),
        ({"t2": 0}, {}, "t2 is 0; it must be at least"),
        ({"t2": "3 km"}, {}, "t2 is in 'km'"),
        ({"t2": 1, "memory_dephasing_rate_hz": 5}, {}, "contradicts"),
        ({}, {"modes": 1.5}, "modes is 1.5; it must be a whole number"),
        ({}, {"longer_arm_km": 3}, "'a–b' has a longer arm of 3 km"),
    ],
)
def test_impossible_hardware_is_refused(node, link, message):
    with pytest.raises(InputError, match=message):
        from_networkx(chain(node, link))


def test_hardware_that_is_not_read_gets_a_warning_and_no_revision():
    network = from_networkx(chain({"T1": 3, "memory": {"t2": 1}}, {"swap_success": 0.5}))
    (warning,) = network.warnings
    assert "does not use: 'T1', 'memory.t2', 'swap_success'" in warning
    assert "topology.revision" not in network.origin
    assert "topology.revision" not in qnexp.TopoHub().build().origin


def test_of_parallel_links_the_likeliest_stays():
    links = [("a", "b", {"km": km, "success_probability": p}) for km, p in ((1, 0.1), (5, 0.4))]
    assert from_networkx(nx.MultiGraph(links)).length_km.tolist() == [5]


def with_templates(**templates):
    tree = json.loads(SAMPLES["sequence.json"]) | {"templates": templates}
    for node, name in zip(tree["nodes"], templates, strict=False):
        node["template"] = name
    return json.dumps(tree)


def test_sequences_templates(load):
    network = load(
        "sequence.json",
        with_templates(
            good={"MemoryArray": {"fidelity": 0.97, "coherence_time": -1}},
            poor={
                "MemoryArray": {"fidelity": 0.9, "coherence_time": 4, "efficiency": 0.5},
                "EntanglementSwapping": {"swapping_success_prob": 0.6},
            },
            bare={},
            station={"SingleHeraldedBSM": {"detectors": [{"efficiency": 0.8}]}},
        ),
    )
    assert network.fidelity.tolist() == [0.9, 0.9]
    np.testing.assert_equal(network.node_attributes["memory_dephasing_rate_hz"], [0, 0.25, np.nan])
    assert network.node_attributes["swap_success"][1] == 0.6
    (warning,) = network.warnings
    assert "'MemoryArray.efficiency', 'SingleHeraldedBSM.detectors.0.efficiency'." in warning


def test_only_unequal_arms_and_templates_revise_a_sequence_file(load):
    unequal = load("sequence.json", SAMPLES["sequence.json"])
    assert stated(unequal.link_attributes, 1) == {"longer_arm_km": 0.25}
    assert unequal.origin["topology.revision"] == 1
    equal = load("sequence.json", SAMPLES["sequence.json"].replace(": 100", ": 250"))
    assert not equal.link_attributes
    assert "topology.revision" not in equal.origin
    text = with_templates(lab={"MemoryArray": {"fidelity": 0.9}}).replace(": 100", ": 250")
    assert load("sequence.json", text).origin["topology.revision"] == 1


def test_squidasms_devices_and_heralded_links(load):
    network = load("squidasm.yaml", SAMPLES["squidasm.yaml"])
    assert network.memories.tolist() == [6, 6, 3]
    np.testing.assert_equal(network.node_attributes["memory_dephasing_rate_hz"], [5, 0, np.nan])
    assert network.attenuation_db_km == pytest.approx([0.35, 0.07 / 0.35])
    assert stated(network.link_attributes, 1) == {"longer_arm_km": 0.25}
    (warning,) = network.warnings
    assert "does not use: 'carbon_T2', 'visibility'." in warning


def test_squidasms_links_without_fibre(load):
    network = load(
        "config.yml",
        "processing_nodes: [{name: no}, {name: B}, {name: C}]\nlinks:\n"
        "- {node1: no, node2: B, typ: depolarise,\n"
        "   cfg: {fidelity: 0.9, prob_success: 0.3, t_cycle: 1e5}}\n"
        "- {node1: B, node2: C, typ: perfect, cfg: {dummy: null}}\n",
    )
    assert network.nodes == ("no", "B", "C")
    assert (network.length_km.tolist(), network.fidelity.tolist()) == ([0, 0], [0.9, 1])
    assert network.link_attributes["success_probability"].tolist() == [0.3, 1]
    assert network.link_attributes["prepare_us"][0] == 100


LAUGHS = "a0: &a0 [x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 10)}]\n" for n in range(1, 12)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LAUGHS, "line 7: with its aliases expanded, passes the limit"),
        (f"a: &a {'x' * 200_000}\nb: [{'*a, ' * 600}]", "line 2: with its aliases expanded"),
        ("stacks: &a [*a]", "the alias 'a' names nothing that is complete"),
        (f"a: &a {'[' * 60}{']' * 60}\nb: {'[' * 60}*a{']' * 60}", "line 2: is nested more"),
        ("stacks: !!python/object/apply:os.getcwd []", "not plain data"),
        ("stacks:\n- name: A\n name: B", "line 3: is not valid YAML"),
        ("stacks: []\nhubs: [{name: H}]", "'hubs' are not read"),
    ],
    ids=lambda value: value[:12],
)
def test_yaml_is_plain_data_of_a_limited_size(load, text, message):
    with pytest.raises(InputError, match=message):
        load("config.yaml", text)
