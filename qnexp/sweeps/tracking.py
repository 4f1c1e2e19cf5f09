"""A run in W&B: named by its settings, with the sweep as its group."""

from pathlib import Path
from typing import Any

import yaml

from qnexp.identity import REPLICATE_KEYS, identity
from qnexp.identity.description import FINGERPRINT
from qnexp.runs.record import config_text, provenance_of
from qnexp.runs.result import Result
from qnexp.sweeps.job import Job, in_shell_directory
from qnexp.tracking.tracker import Tracker
from qnexp.tracking.upload import Report
from qnexp.traffic.poisson import Poisson


def tracked_job(job: Job, directory: Path, job_type: str, run_id: str | None = None) -> Tracker:
    """With the `run_id` of an earlier tracker, it goes on with that run."""
    with in_shell_directory():  # W&B looks for a settings file there.
        return Tracker(**_details(job, directory, job_type), run_id=run_id, resume=True)


def wandb_report(job: Job, result: Result, directory: Path) -> Report:
    details = _details(job, directory, "simulation")
    pictures = sorted(filter(Path.is_file, directory.glob("*.png")))
    return Report(details, result.windows.to_dicts(), pictures, result.summary)


def _details(job: Job, directory: Path, job_type: str) -> dict[str, Any]:
    logged = {"name": job.name, "config": _config(job), "group": job.sweep and job.sweep.name}
    places = {"settings": job.wandb, "directory": directory, "sweep_directory": job.sweep}
    # As in config.yaml, a secret from the environment is only named.
    return {**yaml.safe_load(config_text(logged)), **places, "job_type": job_type}


def _config(job: Job) -> dict[str, Any]:
    """What ran: no key that the run does not use, and no null that stands for another value."""
    made = provenance_of(job.description, job.scheduler, ())
    config, settings = dict(made.config), job.settings
    used = settings | made.training
    policy = {key: value for key, value in config.pop("ppo").items() if f"ppo.{key}" in used}
    config["scheduler"] = scheduler = {
        key: used.get(f"scheduler.{key}") if value is None else value
        for key, value in config["scheduler"].items()
        if key in job.nodes["scheduler"] or f"scheduler.{key}" in used
    }
    if policy:
        config["ppo"] = policy
    if "ppo" in scheduler and policy:
        scheduler["ppo"] = policy
    if isinstance(arrivals := job.scenario.arrivals, Poisson):
        load = zip(("rate", "min", "max"), arrivals.load_on(job.scenario.network), strict=True)
        unset = {key: value for key, value in load if getattr(arrivals, key) is None}
        config["arrivals"] = config["arrivals"] | unset
    shared = {key: value for key, value in settings.items() if key not in REPLICATE_KEYS}
    return config | {
        "option": job.options,
        "identity": identity(settings, made.kinds),
        "identity_without_seeds": identity(shared, made.kinds),
        # W&B reads a dot in a key as a level.
        "inputs": {
            key.replace(".", "_"): value
            for key, value in settings.items()
            if FINGERPRINT.fullmatch(str(value)) or key.endswith(".definition")
        },
    }
