"""Trainings, read so that a comparison pools and labels them as it does runs."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from qnexp import migrations
from qnexp.comparison.intervals import estimate
from qnexp.comparison.metrics import TRAINING_METRICS
from qnexp.comparison.runs import Replicate, StoredRun, unless_damaged
from qnexp.errors import InputError
from qnexp.identity import REPLICATE_KEYS
from qnexp.runs.record import Provenance, config_of

CURVE = "learning_curve.csv"
HEURISTIC = "heuristic"
"""The setting that names the scheduler beside which a training was evaluated."""
_RECORD = "training.json"


def is_training(directory: Path, files: Sequence[str]) -> bool:
    return CURVE in files and (_RECORD in files or (directory / CURVE).stat().st_size > 0)


def read_training(directory: Path) -> StoredRun:
    """Its last scores are its metrics, and its curve is its windows."""
    with unless_damaged(directory):
        record = _record(directory)
        settings = record["settings"] | {HEURISTIC: record.get("heuristic")}
        text = (directory / CURVE).read_bytes()
        # A training that is still going may be in the middle of a line.
        curve = pl.read_csv(text[: text.rfind(b"\n") + 1], infer_schema=False).cast(pl.Float64)
        if curve.is_empty():
            raise InputError(f"{directory} is a training that has not finished an epoch")
        if "steps" not in curve.columns:
            curve = curve.with_columns(steps=pl.col("epoch") * settings["ppo.rollout_picks"])
        scores = {name: curve[name].drop_nulls() for name in TRAINING_METRICS if name in curve}
        seed, network, policy = (settings.pop(key, None) for key in REPLICATE_KEYS)
        return StoredRun(
            kind="training",
            settings=settings,
            replicate=Replicate(seed or 0, str(network), policy),
            metrics={name: values[-1] for name, values in scores.items() if len(values)},
            provenance=Provenance(kinds=record.get("kinds", {}), directory=directory),
            windows=curve.fill_nan(None),
        )


def mean_curve(trainings: Sequence[StoredRun]) -> pl.DataFrame:
    """For each epoch: the mean `steps`, scores with their intervals, and the heuristic's scores."""
    names = [*TRAINING_METRICS, "steps", "heuristic_pairs_per_slot", "heuristic_reward"]
    by_epoch = [each.windows.rows_by_key("epoch", named=True, unique=True) for each in trainings]
    rows = []
    for epoch in sorted({epoch for curve in by_epoch for epoch in curve}):
        there = [
            (t.replicate, c[epoch]) for t, c in zip(trainings, by_epoch, strict=True) if epoch in c
        ]
        row: dict[str, Any] = {"epoch": epoch, "trainings": len(there)}
        for name in names:
            row[name], ci95 = estimate((seeds, values.get(name)) for seeds, values in there)
            row |= {f"{name}_ci95": ci95} if name in TRAINING_METRICS else {}
        rows.append(row)
    table = pl.DataFrame(rows, schema=dict.fromkeys(rows[0], pl.Float64))
    return table.cast({"epoch": pl.Int64, "trainings": pl.Int64})


def _record(directory: Path) -> Any:
    if (directory / _RECORD).exists():
        return json.loads((directory / _RECORD).read_text("utf-8"))
    return migrations.training_record(config_of(Provenance(directory=directory)))
