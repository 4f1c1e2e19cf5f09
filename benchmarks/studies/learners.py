"""Policies that start from a heuristic, beside that heuristic, for docs/results/learners.md.

The seeds were fixed before any training. Settings were chosen on seeds 100 and 101, which neither
these trainings nor these runs have.
"""

import sys
import time
from collections.abc import Iterator
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import polars as pl

import qnexp
from benchmarks.studies.replicates import FIGURES
from qnexp.comparison.intervals import estimate

TRAINING_SEEDS = range(1)


class Study(NamedTuple):
    scenario: str
    heuristic: str
    training: str
    metric: str
    seeds: range
    has_new_networks: bool = False


STUDIES = {
    "ws20": Study("topology=ws20", "max_success", "ppo.epochs=40", "lost", range(1000, 1005)),
    "qcast": Study(
        "experiment=qcast slots=50",
        "max_utility",
        "ppo.epochs=20 ppo.networks=64",
        "pairs_per_slot",
        range(1000, 1005),
        has_new_networks=True,
    ),
    "deadlines": Study(
        "experiment=deadlines slots=200",
        "max_success",
        "ppo.epochs=30 ppo.imitation_epochs=10 ppo.candidates=4",
        "value_ratio",
        range(1000, 1005),
    ),
}


def measure(name: str, directory: str) -> Iterator[dict[str, Any]]:
    study = STUDIES[name]
    learner = f"scheduler=ppo ppo=graph ppo.imitate={study.heuristic} {study.training}"
    schedulers: dict[int | None, str] = {None: f"scheduler={study.heuristic}"}
    schedulers |= {n: f"{learner} ppo.seed={n} ppo.evaluation_slots=0" for n in TRAINING_SEEDS}
    for training_seed, scheduler in schedulers.items():
        for seed in study.seeds:
            words = f"{study.scenario} {scheduler} seed={seed} figures=false wandb.mode=disabled"
            network = f"topology.seed={seed if study.has_new_networks else 0}"
            started, place = time.process_time(), f"hydra.sweep.dir={directory}"
            (result,) = qnexp.sweep(*words.split(), network, place, progress=False)
            figures = result.summary | {"lost": 100 * (1 - result.summary["success_ratio"])}
            row = {"study": name, "training_seed": training_seed, "seed": seed}
            yield row | {"value": figures[study.metric], "cpu_s": time.process_time() - started}


def cell(runs: pl.DataFrame, column: str) -> str:
    """The mean and its 95% interval, over the grid of run seeds and training seeds."""
    rows = runs.select("seed", pl.col("training_seed").fill_null(0), column).rows()
    return "{:.4g} ± {:.2g}".format(*estimate(((a, b), value) for a, b, value in rows))


def main() -> None:
    """Name the studies to measure again. The others are read from the table."""
    file = FIGURES / "learners.csv"
    for name in sys.argv[1:]:
        with TemporaryDirectory() as directory:
            new = pl.DataFrame(list(measure(name, directory)))
        kept = [pl.read_csv(file).filter(pl.col("study") != name)] if file.exists() else []
        pl.concat([*kept, new], how="vertical_relaxed").write_csv(file, float_precision=4)
    for (name,), runs in pl.read_csv(file).group_by("study", maintain_order=True):
        theirs = runs.filter(pl.col("training_seed").is_null())
        ours = runs.drop_nulls().join(theirs.select("seed", theirs="value"), on="seed")
        ours = ours.with_columns(lead=pl.col("value") - pl.col("theirs"))
        ratio = sum(ours["value"]) / sum(ours["theirs"])
        cells = cell(theirs, "value"), cell(ours, "value"), cell(ours, "lead"), f"{ratio:.3f}"
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
