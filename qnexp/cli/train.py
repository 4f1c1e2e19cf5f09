"""`qnexp train`: get a policy through the cache, and write it out with its learning curve.

Heavy modules are imported late, so that --help and mistakes answer at once.
"""

import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from qnexp.cli.app import run_app
from qnexp.errors import InputError
from qnexp.messages import warn

if TYPE_CHECKING:
    from qnexp.learning.checkpoint import Checkpoint, History
    from qnexp.learning.settings import PpoSettings
    from qnexp.sweeps.job import Job

POLICY, FIGURE, CURVE = "policy.ckpt", "learning_curve.png", "learning_curve.csv"
RECORD = "training.json"
_CLAIM = ".training"
"""Holds the hash of the training that the directory is for."""


def main() -> None:
    # Hydra wants all overrides in one stretch, and lets a later one win.
    is_override = ["=" in each and not each.startswith("-") for each in sys.argv]
    first = is_override.index(True) if any(is_override) else len(sys.argv)
    sys.argv[first:first] = ["scheduler=ppo", "hydra/help=train"]
    run_app(train)


def train(config: DictConfig, directory: Path) -> None:
    from qnexp.runs.record import write_json
    from qnexp.sweeps.job import build_job, exclusive, write_config

    settings = _settings_of(job := build_job(config))

    from qnexp.learning.storage import readable, training_hash  # They load torch.

    with exclusive(directory):
        _claim(job, directory, policy_hash := training_hash(job.scenario, settings))
        record = {"settings": job.settings, "kinds": job.description.kinds}
        write_json(directory / RECORD, {"format_version": 1, "heuristic": "max_success"} | record)
        if finished := readable(directory / POLICY, settings):
            _write_results(job, finished, directory, " (finished earlier)")
        else:
            write_config(job, directory)
            _train(job, settings, policy_hash, directory)


def _settings_of(job: "Job") -> "PpoSettings":
    from qnexp.learning.scheduler import Learned

    if not isinstance(job.scheduler, Learned):
        raise InputError(
            f"scheduler={job.options['scheduler']}: only scheduler=ppo, a2c or dqn is trained"
        )
    if job.scheduler.checkpoint:
        raise InputError(
            "scheduler.checkpoint: a training goes on from a checkpoint with ppo.start_from=FILE. "
            "To resume an interrupted training, run its command again"
        )
    if job.scenario.seed:
        warn("seed has no effect on training; ppo.seed gives independent trainings")
    job.scheduler.check_scenario(job.scenario)
    return job.scheduler.training()


def _claim(job: "Job", directory: Path, policy_hash: str) -> None:
    """Refuse a directory that holds anything else's files. A sweep sets another training aside."""
    from qnexp.runs.directory import set_aside

    claim, advice = directory / _CLAIM, "choose another hydra.run.dir"
    if not claim.exists():
        for name in (POLICY, FIGURE, CURVE, RECORD, "config.yaml"):
            if (directory / name).exists():
                raise InputError(f"training would overwrite {directory / name}; {advice}")
    elif claim.read_bytes() != policy_hash.encode() and (directory / POLICY).exists():
        if not job.sweep:
            raise InputError(f"{directory} already holds another policy; {advice}")
        print(f"Its inputs have changed, so the old policy moves to {set_aside(directory)}")
        for name in (POLICY, FIGURE, CURVE):
            (directory / name).unlink(missing_ok=True)
    claim.write_bytes(policy_hash.encode())


def _train(job: "Job", settings: "PpoSettings", policy_hash: str, directory: Path) -> None:
    from qnexp.learning.storage import policy_file, trained
    from qnexp.sweeps.tracking import tracked_job

    # A policy has one W&B run, whose id is kept beside it in the cache.
    id_file, run_id = policy_file(policy_hash).with_suffix(".wandb"), ""
    with suppress(OSError, ValueError):
        run_id = id_file.read_text("ascii")
    with tracked_job(job, directory, "training", run_id if run_id.isalnum() else None) as tracker:
        with suppress(OSError):  # Training itself reports a cache that cannot be written.
            id_file.parent.mkdir(parents=True, exist_ok=True)
            id_file.write_text(tracker.run_id or run_id, "ascii")

        def report(history: "History") -> None:
            write_curve(history, directory / CURVE)
            tracker.log(dict(enumerate(history, start=1)), "train/")

        checkpoint = trained(job.scenario, settings, report)
        report(checkpoint.history)
        checkpoint.save(directory / POLICY)  # It marks the directory as finished.
        _write_results(job, checkpoint, directory)
        tracker.log_model(directory / POLICY, f"policy-{policy_hash}")
        tracker.log_images(list(directory.glob(FIGURE)))
    if tracker.url:
        print(f"W&B: {tracker.url}")


def _write_results(job: "Job", checkpoint: "Checkpoint", directory: Path, note: str = "") -> None:
    from qnexp.sweeps.job import shown

    print(f"Policy: {shown(directory / POLICY)}{note}", flush=True)
    curve = write_curve(checkpoint.history, directory / CURVE)
    if job.config["figures"]:
        from qnexp.figures.learning_curve import draw_learning_curve

        draw_learning_curve(curve, directory / FIGURE)


def write_curve(history: "History", file: Path) -> Any:
    import polars as pl

    from qnexp.runs.record import replacing

    curve = pl.DataFrame(history, infer_schema_length=None).with_row_index("epoch", 1)
    with replacing(file) as partial:
        (curve := curve.fill_nan(None)).write_csv(partial)
    return curve
