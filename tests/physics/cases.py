"""Random chains and hardware."""

import math

import networkx as nx
import numpy as np
from hypothesis import strategies as st

from qnexp import Chain, from_networkx
from qnexp.physics.delivery import Circuit, summed

GOOD = {"source_fidelity": 0.94, "depolarizing_rate_hz": 60, "dephasing_rate_hz": 1e4}
"""Hardware on which purification helps."""


def chain_of(*links, **more):
    """From (km, dB/km) pairs."""
    return Chain([str(node) for node in range(len(links) + 1)], *zip(*links, strict=True), **more)


def line_of(links, **settings):
    graph = nx.Graph()
    for node, (km, db_km) in enumerate(links):
        graph.add_edge(node, node + 1, length_km=km, attenuation_db_km=db_km)
    return from_networkx(graph, **settings)


def chains(most_links=4):
    link = st.tuples(st.floats(0, 20), st.floats(0, 0.4))
    return st.lists(link, min_size=1, max_size=most_links).map(lambda links: chain_of(*links))


hardware = st.fixed_dictionaries(
    {
        "slot_us": st.floats(100, 5000),
        "attempts": st.integers(1, 12),
        "attempt_mode": st.sampled_from(["sequential", "parallel"]),
        "source_fidelity": st.floats(0.5, 1) | st.floats(0, 1),
        "depolarizing_rate_hz": st.floats(0, 5e3),
        "dephasing_rate_hz": st.floats(0, 2e4) | st.floats(0, 2e6),
        "light_us_per_km": st.floats(3, 6),
        "swap_us": st.floats(0, 2),
        "gate_us": st.floats(0, 0.2),
        "coupling_loss": st.floats(0, 0.3),
        "swap_success": st.floats(0.5, 1),
        "swaps_can_fail": st.booleans(),
    }
)


def within_sampling_error(observed, chance, samples):
    """Five standard errors, and one count for the rare events."""
    return abs(observed - chance) <= 5 * math.sqrt(chance * (1 - chance) / samples) + 1 / samples


def assert_mean(values, expected, slack=0.0):
    error = values.std() / math.sqrt(len(values))
    assert abs(values.mean() - expected) <= 4 * error + slack * expected + 1e-12


def fibres(*lengths_km, **more):
    return chain_of(*[(km, 0.2) for km in lengths_km], **more)


def uniforms(seed=0):
    return iter(np.random.default_rng(seed).random, None)


def streamed(physics, chain, slots, width=1):
    """One circuit's pairs in each slot, and over all of them the mean fidelity and key."""
    sampler, circuit, draws = physics.compile(chain), Circuit(width), uniforms()
    got = [sampler.advance(circuit, math.inf, False, draws).deliveries for _ in range(slots)]
    pairs = np.array([sum(each.count for each in slot) for slot in got])
    for total in summed([each for slot in got for each in slot]):
        return pairs, total.fidelity, physics.key_fraction(total.error_x, total.error_z)
    return pairs, math.nan, 0.0
