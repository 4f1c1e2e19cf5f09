"""Draws whole scenarios from every option. A new option gets a line here."""

from dataclasses import replace

import numpy as np

import qnexp
from qnexp.network.network import DemandTable
from qnexp.network.reshaping import with_repeaters
from tests.cases import random_network

GOOD = {"source_fidelity": 0.97, "depolarizing_rate_hz": 1, "dephasing_rate_hz": 1e4}


def one_of(rng, *options):
    return options[rng.integers(len(options))]


def some_network(rng, on_demand=True):
    if rng.random() < 0.2:
        ranges = {"channels": (1, 3), "memories": (2, 8), "seed": int(rng.integers(99))}
        network = one_of(
            rng,
            qnexp.Waxman(nodes=7, mean_degree=3, side_km=20, **ranges),
            qnexp.Line(nodes=4, hardware={"1": {"t2_ms": 5}}, **ranges),
            qnexp.Star(leaves=3, **ranges),
        ).build()
    else:
        network = random_network(rng, most_nodes=7, memories=True)
    nodes, links = len(network.nodes), len(network.links)
    demands = DemandTable(np.array([(0, 1), (1, 2), (2, 0)]), rng.uniform(1, 9, 3))
    network = replace(
        network,
        demands=demands,
        fidelity=one_of(rng, None, rng.choice([0.9, 0.98, np.nan], links)),
        relay_only=one_of(rng, None, np.arange(nodes) >= 3),
    )
    if rng.random() < 0.25:
        network = replace(
            network,
            node_attributes={
                "swap_success": rng.choice([0.6, 1, np.nan], nodes),
                "depolarizing_rate_hz": rng.choice([0, 200, np.nan], nodes),
            },
            link_attributes={"success_probability": rng.choice([0.2, 0.9, np.nan], links)},
        )
    if rng.random() < 0.2 and (on_demand or np.count_nonzero(network.links == 3) == 2):
        network = replace(network, passive=np.arange(nodes) == 3, patch_loss_db=0.5)
    return one_of(rng, network, network, with_repeaters(network, 7, memories=6))


def some_physics(rng, network, on_demand):
    has_room = network.memories[network.links].min(axis=1).max() > 1
    protocol = {
        "cutoff_us": one_of(rng, None, 60),
        "streaming": one_of(rng, False, True),
        "swap_order": one_of(rng, "asap", "sequential", "nested"),
        "purification_rounds": one_of(rng, 0, 0, 1),
        "purify": one_of(rng, "as_needed", "always" if has_room else "for_key", "for_key"),
        "purification_error": one_of(rng, 0, 0.01),
        "delays": one_of(rng, False, True),
        "ends": one_of(rng, "keep", "measure"),
        "swap_us": one_of(rng, 0, 20),
    }
    keys = {
        "slot_us": one_of(rng, 100, 400),
        "modes": one_of(rng, 1, 3),
        "swap_success": one_of(rng, 1, 0.7),
        "swap_error": one_of(rng, 0, 0.03),
        "fidelity_threshold": one_of(rng, 0.83, "for_key"),
        "error_correction": one_of(rng, 1, 1.16),
        "key_block_pairs": one_of(rng, None, None, 10**6),
    }
    keys |= one_of(
        rng,
        {"depolarizing_rate_hz": 100},
        {"memory_dephasing_rate_hz": 100},
        {"t2_ms": 5},
        {"t1_ms": 9, "t2_ms": 5},
    )
    keys |= one_of(
        rng,
        {},
        {"dark_count": 1e-3, "visibility": 0.97},
        {"detection_efficiency": 0.9, "bright_state": 0.05},
    )
    # As a preset, since some of these keys leave others idle.
    with_memory = qnexp.RepeaterPhysics.from_preset(keys | (protocol if on_demand else {}))
    one_shot = qnexp.OneShotPhysics(link_success=one_of(rng, None, 0.6))
    without = (
        qnexp.PaperPhysics(attempts=2, attempt_mode="parallel", swaps_can_fail=True),
        qnexp.PaperPhysics(**GOOD),
        qnexp.EnsemblePhysics(**GOOD, fidelity_threshold=0.93, purification_rounds=1),
    )
    return one_of(rng, with_memory, with_memory, one_shot, *(without if on_demand else ()))


def some_pairs(rng):
    stored = qnexp.StoredPairs(
        cutoff_slots=one_of(rng, None, 0, 2),
        use=one_of(rng, "newest", "oldest"),
        buffer=one_of(rng, None, None, 1, 4),
        refresh=one_of(rng, False, True),
    )
    return one_of(rng, qnexp.OnDemand(), qnexp.OnDemand(), stored, qnexp.ReservedPairs())


def some_needs(rng):
    return {
        "min_fidelity": one_of(rng, None, 0.85, 0.96),
        "deadline_slots": one_of(rng, None, 0, 3),
        "value": one_of(rng, None, 0, 5),
        "pairs": one_of(rng, None, 3),
        "window_us": one_of(rng, None, None, 500, np.inf),
    }


def written(rng, folder, lines):
    file = folder / f"{rng.integers(2**62)}.csv"
    file.write_text("\n".join(",".join(map(str, line)) for line in lines).replace("None", ""))
    return file


def some_flows(rng, folder):
    rows = [("source", "destination", "min_fidelity", "value"), (0, 1, 0.9, 2), (2, 0, None, None)]
    keys = one_of(
        rng,
        {},
        {"count": 1, "redraw": False},
        {"sites": ["0", "1", "2"]},
        {"path": written(rng, folder, rows)},
    )
    return qnexp.Flows(**keys, want=one_of(rng, "key", "pairs"))


def some_jobs(rng):
    keys = {"rate": 0.5, "min_fidelity": one_of(rng, None, 0.85)}
    window = one_of(rng, None, 500)
    rows = [
        some_needs(rng)
        | {"job": job, "task": task, "after": one_of(rng, None, *range(task))}
        | {"slot": 2 * job, "deadline_slots": (None, 5)[job % 2], "value": job}
        | {"source": task % 3, "destination": (task + 1) % 3, "delay_us": one_of(rng, 0, 900)}
        for job in range(3)
        for task in range(4)
    ]
    return one_of(
        rng,
        qnexp.Trace([*rows, (1, 0, 1)]),
        qnexp.Periodic(**keys, period_slots=3, periods=3, min_share=0.6, window_us=window),
        qnexp.Programs(
            **keys,
            examples=["qft_4", "ghz_6"],
            qubits=2,
            gate_us=one_of(rng, 0, 300),
            deadline_slots=one_of(rng, None, 6),
        ),
    )


def some_traffic(rng, folder, with_jobs):
    rate, kind = one_of(rng, 1, 4), rng.integers(9 if with_jobs else 7)
    if kind > 6:
        return {"arrivals": some_jobs(rng)}
    if kind > 4:
        return {"arrivals": some_flows(rng, folder)}
    if kind == 4:
        rows = [
            [slot, *rng.choice(3, 2, replace=False), *some_needs(rng).values()]
            for slot in sorted(rng.integers(12, size=12 * rate))
        ]
        lines = [["slot", "source", "destination", *some_needs(rng)], *rows]
        return {"arrivals": qnexp.Trace(path=written(rng, folder, lines))}
    classes = {"a": some_needs(rng), "b": some_needs(rng) | {"nodes": ["0", "1"]}}
    return {
        "arrivals": (qnexp.Poisson, qnexp.Bursty, qnexp.Hotspot, qnexp.Demands)[kind](rate=rate),
        "requests": one_of(rng, qnexp.SingleRequests(), qnexp.MixedRequests(classes)),
    }


def some_dynamics(rng, network, folder):
    ends = [network.nodes[node] for node in network.links[0]]
    changes = [("slot", "source", "target", "loss_db"), (0, *ends, 90), (5, *ends, 0.5)]
    return one_of(
        rng,
        qnexp.Static(),
        qnexp.Drift(spread=0.5, correlation_slots=2),
        qnexp.Outages(link_up_slots=6, link_down_slots=2, node_up_slots=15, node_down_slots=2),
        qnexp.Schedule(path=written(rng, folder, changes)),
    )


def some_scenario(rng, folder, with_jobs=False):
    """The keywords of `simulate`."""
    on_demand = isinstance(pairs := some_pairs(rng), qnexp.OnDemand)
    network = some_network(rng, on_demand)
    physics, dynamics = some_physics(rng, network, on_demand), some_dynamics(rng, network, folder)
    is_idle = isinstance(dynamics, qnexp.Drift) and physics.ignores_fibre(network)
    traffic = some_traffic(rng, folder, with_jobs)
    patience = {
        "retries": one_of(rng, None, 0, 1, 2),
        "max_wait_slots": one_of(rng, None, 2),
        "cooldown_slots": one_of(rng, 0, 3),
    }
    return {
        "network": network if on_demand else replace(network, duplex=False),
        "physics": physics,
        "pairs": pairs,
        "dynamics": qnexp.Static() if is_idle else dynamics,
        **traffic,
        **(dict.fromkeys(patience) if traffic["arrivals"].are_flows else patience),
        "slots": 12,
        "seed": int(rng.integers(1000)),
        "queue_limit": one_of(rng, 3, 12),
    }
