"""What one seed gives today, which guards changes that should move code and nothing else.

After a change that is meant to alter results, `make snapshot` writes the file again.
"""

import hashlib
import json
from pathlib import Path

import qnexp
from tests.release.scenarios import SCENARIOS

FILE = Path(__file__).with_name("snapshot.json")
SCHEDULERS = {
    "default": ["DynamicEfficient", "StaticFifo", "SuccessEnhancement", "Milp", "MaxSuccess"],
    "capacity": ["DynamicFifo", "StaticEfficient", "MaxSuccess"],
    "purified": ["DynamicEfficient", "MaxSuccess"],
    "trace": ["DynamicFifo", "RandomOrder"],
    "repeater": ["DynamicEfficient", "MaxSuccess"],
    "classes": ["Edf", "MaxSuccess"],
    "stored": ["DynamicFifo", "MaxWeight"],
    "reserved": ["QCast", "QPass", "GreedyHops", "MaxUtility"],
    "flows": ["DynamicEfficient", "MaxUtility"],
}
RUNS = [f"{scenario} {name}" for scenario, names in SCHEDULERS.items() for name in names]


def outcome(run):
    """Reals are rounded, so that other platforms agree."""
    scenario, name = run.split()
    scheduler = getattr(qnexp, name)()
    result = qnexp.simulate(scheduler=scheduler, slots=40, seed=7, **SCENARIOS[scenario]())
    rows = [
        [f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row]
        for table in (result.requests, result.paths, result.slots)
        for row in table.rows()
    ]
    tables = hashlib.sha256(json.dumps(rows).encode()).hexdigest()[:16]
    return f"{result.requests['pairs_delivered'].sum()} pairs, tables {tables}"


if __name__ == "__main__":
    FILE.write_text(json.dumps({run: outcome(run) for run in RUNS}, indent=1) + "\n")
