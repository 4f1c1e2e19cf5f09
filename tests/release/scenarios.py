"""Seeded runs whose tables a release fixed. Only the public API of 0.1.0 is used.

`python -m tests.release.scenarios` prints the records that stored/runs.jsonl holds.
"""

import hashlib
import json
from pathlib import Path

import qnexp

STORED = Path(__file__).parent / "stored"
INPUTS = STORED / "project"
POLICIES = Path(__file__).parents[1] / "learning/stored/format1"
COLUMNS = {
    "requests": "request source destination arrival_slot tries status end_slot delay_us fidelity",
    "paths": "slot request nodes success",
    "slots": "slot arrived queued served succeeded links_used total_delay_us",
}
GOOD = {"source_fidelity": 0.97, "depolarizing_rate_hz": 1, "dephasing_rate_hz": 1e4}

SCHEDULERS = {
    "dynamic_efficient": qnexp.DynamicEfficient,
    "dynamic_fifo": qnexp.DynamicFifo,
    "static_efficient": qnexp.StaticEfficient,
    "static_stopping": lambda: qnexp.StaticEfficient(on_conflict="stop"),
    "static_fifo": qnexp.StaticFifo,
    "success_enhancement": qnexp.SuccessEnhancement,
    "milp": qnexp.Milp,
    "max_success": qnexp.MaxSuccess,
    "ppo": lambda: qnexp.Ppo(checkpoint=POLICIES / "graph.ckpt"),
}


def ws(name="ws20", **settings):
    return qnexp.paper_network(name, **settings)


def ring():
    return qnexp.FileTopology(path=INPUTS / "ring.csv").build()


SCENARIOS = {
    "default": lambda: {"network": ws()},
    "duplex": lambda: {"network": ws("rgg20", duplex=True), "retries": 2},
    "capacity": lambda: {
        "network": ws("ws10", channels=2, memories=5),
        "arrivals": qnexp.Poisson(rate=8),
        "queue_limit": 20,
        "max_wait_slots": 3,
    },
    "parallel": lambda: {
        "network": ws("ws10", memories=12),
        "physics": qnexp.PaperPhysics(attempt_mode="parallel", attempts=3, swaps_can_fail=True),
    },
    "ensemble": lambda: {"network": ws(seed=2), "physics": qnexp.EnsemblePhysics(), "retries": 1},
    "purified": lambda: {
        "network": ws("ws10"),
        "physics": qnexp.EnsemblePhysics(**GOOD, fidelity_threshold=0.95, purification_rounds=2),
    },
    "hotspot": lambda: {"network": qnexp.Grid().build(), "arrivals": qnexp.Hotspot(rate=3)},
    "bursty": lambda: {"network": ws("ws10"), "arrivals": qnexp.Bursty(rate=3)},
    "trace": lambda: {
        "network": ring(),
        "arrivals": qnexp.Trace(path=INPUTS / "trace.csv"),
        "dynamics": qnexp.Outages(path=INPUTS / "outages.csv"),
    },
    "outages": lambda: {"network": ws("ws10"), "dynamics": qnexp.Outages(link_up_slots=40)},
    "drift": lambda: {"network": ws("ws10"), "dynamics": qnexp.Drift(correlation_slots=5)},
    "topohub": lambda: {"network": qnexp.TopoHub(name="sndlib/polska", mean_link_km=10).build()},
}


def run(scenario, scheduler):
    parts = SCENARIOS[scenario]()
    return qnexp.simulate(parts.pop("network"), SCHEDULERS[scheduler](), slots=40, seed=7, **parts)


def digest(result):
    """Of the columns that 0.1.0 had. Reals are rounded, so that other platforms agree."""
    rows = [
        [f"{cell:.6f}" if isinstance(cell, float) else cell for cell in row]
        for table, columns in COLUMNS.items()
        for row in getattr(result, table).select(columns.split()).rows()
    ]
    return hashlib.sha256(json.dumps(rows).encode()).hexdigest()[:16]


def record(result):
    succeeded = result.summary["succeeded"]
    return {"tables": digest(result), "succeeded": succeeded, "settings": result.settings}


if __name__ == "__main__":
    for scenario in SCENARIOS:
        for scheduler in SCHEDULERS:
            print(json.dumps({"run": [scenario, scheduler], **record(run(scenario, scheduler))}))
