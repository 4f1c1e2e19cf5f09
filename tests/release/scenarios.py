"""Small scenarios that between them use every part of the simulator."""

from pathlib import Path

import qnexp

STORED = Path(__file__).parent / "stored"
INPUTS = STORED / "0.1.0/project"
GOOD = {"source_fidelity": 0.97, "depolarizing_rate_hz": 1, "dephasing_rate_hz": 1e4}


def ws(name="ws10", **settings):
    return qnexp.paper_network(name, **settings)


def repeaters(**more):
    network = qnexp.Grid(rows=2, columns=3, channels=2).build()
    return {"network": network, "physics": qnexp.RepeaterPhysics(slot_us=2000)} | more


SCENARIOS = {
    "default": lambda: {"network": ws("ws20")},
    "capacity": lambda: {
        "network": ws(channels=2, memories=5, duplex=True),
        "arrivals": qnexp.Poisson(rate=8),
        "queue_limit": 20,
        "max_wait_slots": 3,
        "retries": 2,
    },
    "purified": lambda: {
        "network": ws(),
        "physics": qnexp.EnsemblePhysics(**GOOD, fidelity_threshold=0.95, purification_rounds=2),
        "arrivals": qnexp.Bursty(rate=3),
        "dynamics": qnexp.Drift(correlation_slots=5),
    },
    "trace": lambda: {
        "network": qnexp.FileTopology(path=INPUTS / "ring.csv").build(),
        "physics": qnexp.PaperPhysics(),
        "arrivals": qnexp.Trace(path=INPUTS / "trace.csv"),
        "dynamics": qnexp.Outages(path=INPUTS / "outages.csv"),
    },
    "repeater": lambda: repeaters(arrivals=qnexp.Hotspot(rate=2)),
    "classes": lambda: repeaters(arrivals=qnexp.Poisson(rate=2), requests=qnexp.MixedRequests()),
    "stored": lambda: repeaters(arrivals=qnexp.Poisson(rate=2), pairs=qnexp.StoredPairs()),
    "reserved": lambda: {
        "network": ws(channels=3),
        "physics": qnexp.OneShotPhysics(link_success=0.6),
        "arrivals": qnexp.Flows(count=3),
        "pairs": qnexp.ReservedPairs(),
    },
    "flows": lambda: repeaters(arrivals=qnexp.Flows(count=3, redraw=False)),
}
