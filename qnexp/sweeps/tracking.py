"""A run in W&B: named by its settings, with the sweep as its group."""

from pathlib import Path
from typing import Any

import yaml

from qnexp.identity.description import FINGERPRINT, REPLICATE_KEYS, identity
from qnexp.runs.record import config_text, provenance_of
from qnexp.runs.result import Result
from qnexp.sweeps.preparing import Setup
from qnexp.tracking.upload import Report
from qnexp.traffic.poisson import Poisson


def wandb_report(setup: Setup, result: Result, directory: Path) -> Report:
    steps = {row["first_slot"] + row["slots"]: row for row in result.windows.to_dicts()}
    images = sorted(filter(Path.is_file, directory.glob("*.png")))
    return wandb_run(setup, "simulation"), {
        "steps": steps,
        "images": images,
        "summary": result.summary,
    }


def wandb_run(setup: Setup, job_type: str) -> dict[str, Any]:
    """The arguments of its `Tracker`. As in config.yaml, a secret is only named."""
    sweep = setup.order.sweep
    logged = {"name": setup.name, "config": _config(setup), "group": sweep and sweep.name}
    masked: dict[str, Any] = yaml.safe_load(config_text(logged))
    places = {"directory": setup.order.directory, "sweep_directory": sweep}
    return {"settings": setup.wandb, "job_type": job_type} | places | masked


def _config(setup: Setup) -> dict[str, Any]:
    """What ran: no key that the run does not use, and no null that stands for another value."""
    made = provenance_of(setup.description, setup.scheduler, ())
    config, settings = dict(made.config), setup.settings
    used = settings | made.training
    if policy := {k: value for k, value in config.pop("ppo", {}).items() if f"ppo.{k}" in used}:
        config |= {"ppo": policy, "scheduler": config["scheduler"] | {"ppo": policy}}
    if isinstance(arrivals := setup.scenario.arrivals, Poisson):
        load = zip(("rate", "min", "max"), arrivals.load_on(setup.scenario.network), strict=True)
        config["arrivals"] = config["arrivals"] | dict(load)
    shared = {key: value for key, value in settings.items() if key not in REPLICATE_KEYS}
    hashes = (k for k, v in settings.items() if FINGERPRINT.fullmatch(str(v)) or "definition" in k)
    return config | {
        "option": setup.options,
        "identity": identity(settings, made.kinds),
        "identity_without_seeds": identity(shared, made.kinds),
        "inputs": {key.replace(".", "_"): settings[key] for key in hashes},  # A dot is a level.
    }
