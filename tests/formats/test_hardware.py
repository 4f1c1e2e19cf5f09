"""The hardware of single nodes and links, in every format that can state it."""

import json

import networkx as nx
import numpy as np
import pytest

from qnexp import InputError, from_networkx
from tests.formats.samples import SAMPLES, collection, feature

DETECTORS = {
    "detection_efficiency": 0.2,
    "dark_count": 1e-5,
    "visibility": 0.9,
    "bright_state": 0.1,
}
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
    assert network.warnings == ()


def test_detectors_error_rates_and_times(load):
    network = from_networkx(chain({"t1_us": 500, "t2_ms": 1, "swap_time_ns": 300}, DETECTORS))
    assert stated(network.link_attributes, 0) == DETECTORS
    assert stated(network.node_attributes, 1) == {
        "t1_ms": 0.5,
        "memory_dephasing_rate_hz": 1000,
        "swap_us": 0.3,
    }
    text = "from,to,km,Dark count probability,error_x (%),error_z\na,b,1,1e-3,,\nb,c,1,,0.5,0\n"
    columns = load("links.csv", text).link_columns()
    assert [columns[name] for name in ("dark_count", "error_x", "error_z")] == [
        [1e-3, None],
        [None, 0.005],
        [None, 0],
    ]


def test_an_endless_t1_means_no_depolarizing():
    network = from_networkx(chain({"t1": "inf", "t2": "inf"}, {}))
    assert stated(network.node_attributes, 1) == {
        "depolarizing_rate_hz": 0,
        "memory_dephasing_rate_hz": 0,
    }


def test_gml_keeps_an_exponent_without_a_point(load):
    text = (
        "graph [ node [ id 0 ] node [ id 1 ] edge [ source 1 target 0 km 1e2 dark_count 1e-05 ] ]"
    )
    network = load("net.gml", text)
    assert (network.length_km[0], network.link_attributes["dark_count"][0]) == (100, 1e-5)


def test_a_table_states_the_hardware_of_links(load):
    text = "from;to;km;Link efficiency (%);modes;Prepare [ns];success_probability\n"
    network = load("links.csv", text + "a;b;10;30;8;500;0,05\nb;c;20;;NA;;\n")
    assert stated(network.link_attributes, 0) == LINK_READ
    network = load("links.csv", "from;to;km;Dämpfung (dB/km)\na;b;10;0,3\n")
    assert network.attenuation_db_km.tolist() == [0.3]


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
        ({"swap_success": 1.2}, {}, "node 'b': swap_success is 1.2; it must be at most 1"),
        ({"t2": 0}, {}, "t2 is 0; it must be at least"),
        ({"t2": "3 km"}, {}, "t2 is in 'km'"),
        ({"t2": 1, "memory_dephasing_rate_hz": 5}, {}, "contradicts"),
        ({"t1_ms": 1, "t2_ms": 2.1}, {}, "node 'b': T2 cannot be more than twice T1"),
        ({"cost": -1}, {}, "cost is -1; it must be at least 0"),
        ({}, {"link_efficiency": 0.1, "detection_efficiency": 0.5}, "two ways"),
        ({}, {"error_x": 0.1, "visibility": 0.5}, "two ways"),
        ({}, {"modes": 1.5}, "modes is 1.5; it must be a whole number"),
        ({}, {"longer_arm_km": 3}, "'a–b': longer_arm_km is 3"),
    ],
)
def test_impossible_hardware_is_refused(node, link, message):
    with pytest.raises(InputError, match=message):
        from_networkx(chain(node, link))


def test_hardware_that_is_not_read_gets_a_warning():
    network = from_networkx(chain({"gate_error": 3, "memory": {"t2": 1}}, {"swap_success": 0.5}))
    (warning,) = network.warnings
    assert "is not used: 'gate_error', 'memory.t2', 'swap_success'" in warning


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
                "MemoryArray": {
                    "fidelity": 0.9,
                    "coherence_time": 4,
                    "efficiency": 0.5,
                    "frequency": 2e3,
                },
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
    assert "is not used: 'MemoryArray.frequency';" in warning
    # Both photons must arrive. A detector that states nothing has SeQUeNCe's 0.9.
    squared = network.link_attributes["detection_efficiency"] ** 2
    assert squared == pytest.approx([0.5 * 0.9 * 0.9, 0.5 * 0.8 * 0.9])


@pytest.mark.parametrize("errors", [None, [0, 0, 1], [0.4, 0.4, 0.2]])
def test_sequences_bell_diagonal_memories_decay_as_its_pauli_channel(load, errors):
    memory = {"coherence_time": 2} | ({"decoherence_errors": errors} if errors else {})
    tree = json.loads(with_templates(kit={"MemoryArray": memory})) | {"formalism": "bell_diagonal"}
    node = stated(load("sequence.json", json.dumps(tree)).node_attributes, 0)
    # The generator of the channel, applied to the Pauli matrices, gives each axis's rate.
    paulis = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    x_hz, _, z_hz = (
        sum(
            p / 2 * (1 - np.trace(e @ a @ e @ a).real / 2)
            for p, e in zip(errors or [1 / 3] * 3, paulis, strict=True)
        )
        for a in paulis
    )
    if "t1_ms" in node:
        assert (1000 / node["t1_ms"], node["memory_dephasing_rate_hz"]) == pytest.approx(
            (z_hz, x_hz)
        )
    else:
        assert (node["depolarizing_rate_hz"], sum(node.values())) == pytest.approx((z_hz, x_hz))


def test_only_unequal_arms_are_kept(load):
    unequal = load("sequence.json", SAMPLES["sequence.json"])
    assert stated(unequal.link_attributes, 1) == {"longer_arm_km": 0.25}
    equal = load("sequence.json", SAMPLES["sequence.json"].replace(": 100", ": 250"))
    assert not equal.link_attributes


def test_squidasms_devices_and_heralded_links(load):
    network = load("squidasm.yaml", SAMPLES["squidasm.yaml"])
    assert network.memories.tolist() == [6, 6, 3]
    np.testing.assert_equal(network.node_attributes["memory_dephasing_rate_hz"], [5, 0, 1 / 1.5])
    assert network.attenuation_db_km == pytest.approx([0.35, 0.07 / 0.35])
    assert network.link_attributes["longer_arm_km"][1] == 0.25
    assert network.link_attributes["visibility"].tolist() == [0.9, 1]
    assert network.warnings == ()


def test_squidasms_detectors_gates_and_defaults(load):
    network = load(
        "ions.yaml",
        "stacks:\n- {name: A}\n- name: B\n  qdevice_cfg: {T1: 2e9, T2: 5e7, init_time: 9,\n"
        "    two_qubit_gate_depolar_prob: 0.1, two_qubit_gate_time: 100_000, measure_time: 2e4}\n"
        "links:\n- stack1: A\n  stack2: B\n  typ: heralded\n  cfg: {length: 8,\n"
        "    p_loss_init: 0.8, detector_efficiency: 0.5, dark_count_probability: 1e-5}\n",
    )
    assert (network.memories.tolist(), network.attenuation_db_km.tolist()) == ([2, 2], [0.25])
    assert stated(network.node_attributes, 1) == pytest.approx(
        {"t1_ms": 2000, "memory_dephasing_rate_hz": 20, "swap_us": 120, "swap_error": 0.13}
    )
    assert stated(network.link_attributes, 0) == pytest.approx(
        {"detection_efficiency": 0.1, "dark_count": 1e-5, "visibility": 1}
    )
    assert network.fidelity.tolist() == [1]
    assert "is not used: 'init_time';" in network.warnings[0]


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
        (LAUGHS, "with its aliases expanded, passes the limit"),
        (f"a: &a {'x' * 200_000}\nb: [{'*a, ' * 600}]", "with its aliases expanded"),
        ("stacks: &a [*a]", "is nested more"),
        (f"a: &a {'[' * 60}{']' * 60}\nb: {'[' * 60}*a{']' * 60}", "is nested more"),
        ("stacks: !!python/object/apply:os.getcwd []", "not plain data"),
        ("stacks:\n- name: A\n name: B", "(?s)is not valid YAML.* line 3"),
        ("stacks: []\nhubs: [{name: H}]", "'hubs' are not read"),
    ],
    ids=lambda value: value[:12],
)
def test_yaml_is_plain_data_of_a_limited_size(load, text, message):
    with pytest.raises(InputError, match=message):
        load("config.yaml", text)
