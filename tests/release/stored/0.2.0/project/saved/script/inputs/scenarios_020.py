"""Seeded runs of what 0.2.0 added. Only the public API of that release is used.

Run under qnexp 0.2.0, this file wrote all of stored/0.2.0 but the user's own files in project/.
"""

import hashlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import qnexp

STORED = Path(__file__).parent / "stored" / "0.2.0"
TABLES = ("requests", "paths", "slots")
NOT_PINNED = ("scheduling_ms_per_slot", "warnings", "format_version")


def grid(**settings):
    return qnexp.Grid(rows=2, columns=3, **{"mean_link_km": 20, "channels": 2} | settings)


def repeaters(**settings):
    return {"network": grid().build(), "physics": qnexp.RepeaterPhysics(slot_us=2000, **settings)}


def busy():
    return {"arrivals": qnexp.Poisson(rate=3), "retries": 1}


SCENARIOS = {
    "repeater": lambda: repeaters() | busy(),
    "noisy": lambda: repeaters(
        modes=3, swap_success=0.8, swap_error=0.01, memory_dephasing_rate_hz=40, cutoff_us=900
    ),
    "spaced": lambda: {
        "network": grid(mean_link_km=70, repeater_spacing_km=40, memories=4).build(),
        "physics": qnexp.RepeaterPhysics(),
        "dynamics": qnexp.Outages(link_up_slots=15, link_down_slots=3),
    },
    "stored": lambda: repeaters(swap_success=0.9) | busy() | {"pairs": qnexp.StoredPairs()},
    "oldest": lambda: (
        repeaters(depolarizing_rate_hz=10)
        | {"network": grid(memories=4).build(), "requests": qnexp.MixedRequests()}
        | {"pairs": qnexp.StoredPairs(cutoff_slots=3, use="oldest"), "dynamics": qnexp.Drift()}
    ),
    "classes": lambda: repeaters() | busy() | {"requests": qnexp.MixedRequests()},
    "paper_classes": lambda: {
        "network": qnexp.paper_network("ws10"),
        "requests": qnexp.MixedRequests(
            {"a": {"deadline_slots": 1, "value": 3}, "b": {"pairs": 2, "nodes": ["0", "1", "2"]}}
        ),
        "arrivals": qnexp.Poisson(rate=6),
    },
    "demands": lambda: {
        "network": qnexp.TopoHub(name="sndlib/polska", mean_link_km=10).build(),
        "arrivals": qnexp.Demands(rate=3),
    },
}
CEILINGS = ("repeater", "spaced", "stored", "classes", "paper_classes", "demands")

LEARNERS = {"ppo": qnexp.Ppo, "a2c": qnexp.A2c, "dqn": qnexp.Dqn}
TRAININGS = {
    "ppo": ("stored", {"slot_discount": 0.5}),
    "a2c": ("paper_classes", {}),
    "dqn": ("paper_classes", {}),
}
SCHEDULERS = {
    "dynamic_efficient": qnexp.DynamicEfficient,
    "static_fifo": qnexp.StaticFifo,
    "success_enhancement": qnexp.SuccessEnhancement,
    "edf": qnexp.Edf,
    "max_weight": qnexp.MaxWeight,
    "milp": qnexp.Milp,
    "max_success": qnexp.MaxSuccess,
}
RUNS = [
    *((scenario, scheduler) for scenario in SCENARIOS for scheduler in SCHEDULERS),
    *((scenario, learner) for scenario in ("classes", "oldest") for learner in ("a2c", "dqn")),
    ("stored", "ppo"),
]
SWEEP = [
    *("-m", "--config-dir", "mine", "scheduler=edf,inner", "physics=repeater", "requests=mixed"),
    *("pairs=on_demand,stored", "topology=ws10", "slots=10", "figures=false"),
    "hydra.sweep.dir=sweep",
]


def run(scenario, scheduler):
    if scheduler in LEARNERS:
        made = LEARNERS[scheduler](checkpoint=STORED / f"{scheduler}.ckpt")
    else:
        made = SCHEDULERS[scheduler]()
    return qnexp.simulate(scheduler=made, slots=20, seed=7, **SCENARIOS[scenario]())


def ceiling(scenario):
    found = qnexp.capacity(**SCENARIOS[scenario]())
    return [found.successes_per_slot, found.max_rate, found.requests_per_slot]


def train(learner):
    """Leaves the policy in the cache."""
    scenario, changes = TRAININGS[learner]
    sizes = {"hidden": 4, "candidates": 2, "rollout_picks": 32, "environments": 2, "batch_size": 16}
    settings = qnexp.PpoSettings.preset("graph", epochs=3, seed=5, **sizes, **changes)
    return qnexp.simulate(scheduler=LEARNERS[learner](ppo=settings), slots=1, **SCENARIOS[scenario]())


def digests(result, columns):
    """One for each column. Reals are rounded, so that other platforms agree."""
    found = {}
    for name in columns:
        table, column = name.split(".")
        cells = getattr(result, table)[column].to_list()
        text = json.dumps([f"{cell:.6f}" if isinstance(cell, float) else cell for cell in cells])
        found[name] = hashlib.sha256(text.encode()).hexdigest()[:6]
    return found


def _record(result):
    columns = [f"{table}.{each}" for table in TABLES for each in getattr(result, table).columns]
    summary = {key: value for key, value in result.summary.items() if key not in NOT_PINNED}
    return {"tables": digests(result, columns), "summary": summary, "settings": result.settings}


def _save_objects(folder):
    """Runs whose parts `Result.save` pickles: by name, and by value as those of a script are."""
    import lab

    class Scripted(qnexp.RepeaterPhysics):
        lab: str = "Delft"

    class Eager(qnexp.DynamicEfficient):
        def schedule(self, slot):
            return super().schedule(slot)

    chain = qnexp.Chain("ABC", [5, 6], [0.2, 0.2])
    others = {
        "chain": chain,
        "law": qnexp.PaperPhysics().law(chain),
        "topology": grid(),
        "options": [
            *(each() for each in SCHEDULERS.values()),
            *(qnexp.EnsemblePhysics(), qnexp.Hotspot(), qnexp.Bursty(), qnexp.Outages()),
            *(qnexp.WattsStrogatz(), qnexp.Geometric(), qnexp.PpoSettings(), qnexp.OnDemand()),
        ],
    }
    held = qnexp.Scenario(**SCENARIOS["stored"](), requests=qnexp.MixedRequests())
    runs = {
        "subclasses": {
            "scheduler": lab.Heavy(),
            "physics": lab.Repeaters(slot_us=2000),
            "arrivals": lab.Reversed(rate=2),
            "pairs": lab.Fresh(cutoff_slots=2),
            "dynamics": lab.Calm(),
        },
        "holder": {
            "scheduler": lab.Holder([qnexp.Edf(), qnexp.MaxWeight()], held, others),
            "physics": lab.Detectors(),
        },
        "paper": {"scheduler": qnexp.Edf(), "physics": lab.Lucky()},
        "script": {"scheduler": Eager(), "physics": Scripted(slot_us=2000)},
    }
    for name, parts in runs.items():
        qnexp.simulate(grid(), slots=10, seed=3, **parts).save(folder / name)
        for picture in (folder / name).glob("*.png"):
            picture.unlink()


def _write():
    assert qnexp.__version__ == "0.2.0"
    pins = {"policies": {}, "ceilings": {each: ceiling(each) for each in CEILINGS}}
    for learner in LEARNERS:
        with TemporaryDirectory() as cache:
            os.environ["QNEXP_CACHE_DIR"] = cache
            settings = train(learner).settings
            [file] = Path(cache).rglob("*.ckpt")
            pins["policies"][learner] = [file.relative_to(cache).as_posix(), settings]
            shutil.copy(file, STORED / f"{learner}.ckpt")
    (STORED / "pins.json").write_text(json.dumps(pins) + "\n")
    records = (json.dumps({"run": each, **_record(run(*each))}) + "\n" for each in RUNS)
    (STORED / "runs.jsonl").write_text("".join(records))
    os.chdir(STORED / "project")
    sys.path.insert(0, ".")
    _save_objects(Path("saved"))
    subprocess.run([sys.executable, "-m", "qnexp", *SWEEP, "seed=0"], check=True)


if __name__ == "__main__":
    _write()
