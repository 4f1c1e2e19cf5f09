"""One training's directory: its policy, its learning curve, its record and its W&B run."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl

from qnexp.errors import InputError
from qnexp.learning.own_code import name_of
from qnexp.learning.scheduler import Learned
from qnexp.learning.settings import PpoSettings
from qnexp.messages import note, warn
from qnexp.runs.directory import CURVE, POLICY, TRAINING, set_aside
from qnexp.storing import replacing, write_json
from qnexp.sweeps.order import Order, Reply
from qnexp.sweeps.preparing import Setup, exclusive, write_config
from qnexp.sweeps.tracking import wandb_run
from qnexp.tracking.tracker import Tracker

FIGURE = "learning_curve.png"
_CLAIM = ".training"
"""Holds the hash of the training that the directory is for."""


def train(order: Order) -> Reply:
    settings, directory = _settings_of(setup := Setup(order)), order.directory
    heuristic = name_of(settings.heuristic)
    drawn_against = heuristic if setup.figures else None

    from qnexp.learning import cache  # It loads torch.

    def report(history: list[Any], drawn_against: str | None = None) -> None:
        _write_curve(history, directory, drawn_against)
        tracker.log(dict(enumerate(history, start=1)))

    with exclusive(order):
        cached = cache.policy_file(setup.scenario, settings)
        _claim(order, cached.stem)
        record = {"format_version": 1, "settings": setup.settings, "kinds": setup.description.kinds}
        write_json(directory / TRAINING, record | {"heuristic": heuristic})
        if stored := cache.readable(directory / POLICY, settings):
            _write_curve(stored.history, directory, drawn_against)
            remark = " (finished earlier)"
        else:
            write_config(setup)
            with _tracker(setup, cached) as tracker:
                stored = cache.trained(setup.scenario, settings, report)
                stored.save(directory / POLICY)  # It marks the directory as finished.
                report(stored.history, drawn_against)
                models = {f"policy-{cached.stem}": directory / POLICY}
                tracker.log(images=list(directory.glob(FIGURE)), models=models)
            remark = f"\nW&B: {tracker.url}" if tracker.url else ""
    lines = [f"Policy: {order.shown(directory / POLICY)}{remark}"]
    lines += stored.verdict(heuristic)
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
        for name in (POLICY, FIGURE, CURVE, TRAINING, "config.yaml"):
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


def _tracker(setup: Setup, cached_policy: Path) -> Tracker:
    """A policy has one W&B run, whose id is kept beside it in the cache."""
    id_file, run_id = cached_policy.with_suffix(".wandb"), ""
    with suppress(OSError, ValueError):
        run_id = id_file.read_text("ascii")
    tracker = Tracker(**wandb_run(setup, "training"), run_id=run_id if run_id.isalnum() else None)
    with suppress(OSError):  # Training itself reports a cache that cannot be written.
        id_file.parent.mkdir(parents=True, exist_ok=True)
        id_file.write_text(tracker.run.id if tracker.run else run_id, "ascii")
    return tracker


def _write_curve(history: list[Any], directory: Path, heuristic: str | None) -> None:
    """With the name of the heuristic, the curve is drawn too."""
    table = pl.DataFrame(history, infer_schema_length=None).fill_nan(None)
    curve = table.with_row_index("epoch", 1)
    with replacing(directory / CURVE) as file:
        curve.write_csv(file)
    if heuristic:
        from qnexp.figures.learning_curve import draw_learning_curve

        draw_learning_curve(curve, heuristic, directory / FIGURE)
