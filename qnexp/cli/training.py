"""One training's directory: its policy, its learning curve, its record and its W&B run."""

from contextlib import chdir, suppress
from pathlib import Path

import polars as pl

from qnexp.errors import InputError
from qnexp.learning.own_code import name_of
from qnexp.learning.scheduler import Learned
from qnexp.learning.settings import PpoSettings
from qnexp.messages import note, warn
from qnexp.runs.directory import set_aside
from qnexp.runs.record import replacing, write_json
from qnexp.sweeps.order import Order, Reply
from qnexp.sweeps.preparing import Setup, exclusive, set_up, write_config
from qnexp.sweeps.tracking import wandb_run
from qnexp.tracking.tracker import Tracker

POLICY, FIGURE, CURVE = "policy.ckpt", "learning_curve.png", "learning_curve.csv"
RECORD = "training.json"
History = list[dict[str, float]]
_CLAIM = ".training"
"""Holds the hash of the training that the directory is for."""


def train(order: Order) -> Reply:
    settings, directory = _settings_of(setup := set_up(order)), order.directory

    from qnexp.learning import held_out, storage  # They load torch.

    with exclusive(order), chdir(order.cwd):
        _claim(order, policy_hash := storage.training_hash(setup.scenario, settings))
        heuristic = name_of(settings.heuristic)
        record = {"format_version": 1, "settings": setup.settings, "kinds": setup.description.kinds}
        write_json(directory / RECORD, record | {"heuristic": heuristic})
        if finished := storage.readable(directory / POLICY, settings):
            history, remark = finished.history, " (finished earlier)"
            _write_curve(history, directory, heuristic if setup.figures else None)
        else:
            write_config(setup)
            history, remark = _train(setup, settings, policy_hash)
    lines = [f"Policy: {order.shown(directory / POLICY)}{remark}"]
    lines += held_out.verdict(history[-1], heuristic)
    if not order.sweep:
        print(*lines, sep="\n")
    return Reply("\n".join(lines))


def _settings_of(setup: Setup) -> PpoSettings:
    if not isinstance(learner := setup.scheduler, Learned):
        option = setup.options["scheduler"]
        raise InputError(f"scheduler={option}: only scheduler=ppo, a2c or dqn is trained")
    if learner.checkpoint:
        raise InputError(
            "scheduler.checkpoint: a training goes on from a checkpoint with ppo.start_from=FILE. "
            "To resume an interrupted training, run its command again"
        )
    if setup.scenario.seed:
        warn("seed has no effect on training; ppo.seed gives independent trainings")
    learner.check_scenario(setup.scenario)
    return learner.training()


def _claim(order: Order, policy_hash: str) -> None:
    """Refuse a directory that holds anything else's files. A sweep sets another training aside."""
    directory, advice = order.directory, "choose another hydra.run.dir"
    if not (claim := directory / _CLAIM).exists():
        for name in (POLICY, FIGURE, CURVE, RECORD, "config.yaml"):
            if (directory / name).exists():
                raise InputError(f"training would overwrite {directory / name}; {advice}")
    elif claim.read_bytes() != policy_hash.encode() and (directory / POLICY).exists():
        if not order.sweep:
            raise InputError(f"{directory} already holds another policy; {advice}")
        kept = order.shown(set_aside(directory))
        note(f"An input has changed, so the old policy moves to {kept}")
        for name in (POLICY, FIGURE, CURVE):
            (directory / name).unlink(missing_ok=True)
    claim.write_bytes(policy_hash.encode())


def _train(setup: Setup, settings: PpoSettings, policy_hash: str) -> tuple[History, str]:
    """Returns the history, and a line with the W&B run's address if it is online."""
    from qnexp.learning.storage import policy_file, trained

    # A policy has one W&B run, whose id is kept beside it in the cache.
    id_file, run_id = policy_file(policy_hash).with_suffix(".wandb"), ""
    with suppress(OSError, ValueError):
        run_id = id_file.read_text("ascii")
    details, directory = wandb_run(setup, "training"), setup.order.directory
    with Tracker(**details, run_id=run_id if run_id.isalnum() else None, resume=True) as tracker:
        with suppress(OSError):  # Training itself reports a cache that cannot be written.
            id_file.parent.mkdir(parents=True, exist_ok=True)
            id_file.write_text(tracker.run_id or run_id, "ascii")

        def report(history: History, heuristic: str | None = None) -> None:
            _write_curve(history, directory, heuristic)
            tracker.log(dict(enumerate(history, start=1)), "train/")

        checkpoint = trained(setup.scenario, settings, report)
        checkpoint.save(directory / POLICY)  # It marks the directory as finished.
        report(checkpoint.history, name_of(settings.heuristic) if setup.figures else None)
        tracker.log_model(directory / POLICY, f"policy-{policy_hash}")
        tracker.log_images(list(directory.glob(FIGURE)))
    return checkpoint.history, f"\nW&B: {tracker.url}" if tracker.url else ""


def _write_curve(history: History, directory: Path, heuristic: str | None) -> None:
    """With the name of the heuristic, the curve is drawn too."""
    curve = (
        pl.DataFrame(history, infer_schema_length=None).with_row_index("epoch", 1).fill_nan(None)
    )
    with replacing(directory / CURVE) as partial:
        curve.write_csv(partial)
    if heuristic:
        from qnexp.figures.learning_curve import draw_learning_curve

        draw_learning_curve(curve, heuristic, directory / FIGURE)
