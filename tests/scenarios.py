"""Draws whole scenarios from every option. A new option gets a line here."""

from dataclasses import replace

import numpy as np

import qnexp
from qnexp.network.network import DemandTable
from qnexp.network.topology import with_repeaters
from tests.cases import random_network

GOOD = {"source_fidelity": 0.97, "depolarizing_rate_hz": 1, "dephasing_rate_hz": 1e4}


def one_of(rng, *options):
    return options[rng.integers(len(options))]


def some_network(rng):
    network = random_network(rng, most_nodes=7, memories=True)
    nodes, links = len(network.nodes), len(network.links)
    demands = DemandTable(np.array([(0, 1), (1, 2), (2, 0)]), rng.uniform(1, 9, 3))
    network = replace(
        network,
        demands=demands,
        fidelity=one_of(rng, None, rng.choice([0.9, 0.98, np.nan], links)),
        relay_only=one_of(rng, None, np.arange(nodes) >= 3),
    )
    return one_of(rng, network, network, with_repeaters(network, 7, memories=6))


def some_physics(rng, stored):
    with_memory = qnexp.RepeaterPhysics(
        slot_us=one_of(rng, 100, 400),
        modes=one_of(rng, 1, 3),
        depolarizing_rate_hz=one_of(rng, 1, 100),
        memory_dephasing_rate_hz=one_of(rng, 0, 100),
        swap_success=one_of(rng, 1, 0.7),
        swap_error=one_of(rng, 0, 0.03),
        cutoff_us=None if stored else one_of(rng, None, 60),
    )
    without = (
        qnexp.PaperPhysics(attempts=2, attempt_mode="parallel", swaps_can_fail=True),
        qnexp.PaperPhysics(**GOOD),
        qnexp.EnsemblePhysics(**GOOD, fidelity_threshold=0.93, purification_rounds=1),
    )
    return with_memory if stored else one_of(rng, with_memory, *without)


def some_needs(rng):
    return {
        "min_fidelity": one_of(rng, None, 0.85, 0.96),
        "deadline_slots": one_of(rng, None, 0, 3),
        "value": one_of(rng, None, 0, 5),
        "pairs": one_of(rng, None, 3),
    }


def some_traffic(rng, folder):
    rate, kind = one_of(rng, 1, 4), rng.integers(5)
    if kind == 4:
        rows = [
            [slot, *rng.choice(3, 2, replace=False), *some_needs(rng).values()]
            for slot in sorted(rng.integers(12, size=12 * rate))
        ]
        lines = [["slot", "source", "destination", *some_needs(rng)], *rows]
        file = folder / f"{rng.integers(2**62)}.csv"
        file.write_text("\n".join(",".join(map(str, line)) for line in lines).replace("None", ""))
        return {"arrivals": qnexp.Trace(path=file)}
    classes = {"a": some_needs(rng), "b": some_needs(rng) | {"nodes": ["0", "1"]}}
    return {
        "arrivals": (qnexp.Poisson, qnexp.Bursty, qnexp.Hotspot, qnexp.Demands)[kind](rate=rate),
        "requests": one_of(rng, qnexp.SingleRequests(), qnexp.MixedRequests(classes)),
    }


def some_scenario(rng, folder):
    """The keywords of `simulate`."""
    network, stored = some_network(rng), rng.random() < 0.35
    kept = qnexp.StoredPairs(
        cutoff_slots=one_of(rng, None, 0, 2), use=one_of(rng, "newest", "oldest")
    )
    outages = qnexp.Outages(link_up_slots=6, link_down_slots=2, node_up_slots=15, node_down_slots=2)
    return {
        "network": replace(network, duplex=False) if stored else network,
        "physics": some_physics(rng, stored),
        "pairs": kept if stored else qnexp.OnDemand(),
        "dynamics": one_of(
            rng, qnexp.Static(), qnexp.Drift(spread=0.5, correlation_slots=2), outages
        ),
        **some_traffic(rng, folder),
        "retries": int(rng.integers(3)),
        "slots": 12,
        "seed": int(rng.integers(1000)),
        "queue_limit": one_of(rng, 3, 12),
        "max_wait_slots": one_of(rng, None, 2),
    }
