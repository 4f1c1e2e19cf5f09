"""The three learners beside random picks, `milp` and `max_success`, for docs/training.md."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

import qnexp
from benchmarks.studies.replicates import FIGURES, SEEDS, summary
from benchmarks.studies.trainings import LEARNERS, TRAINING_SEEDS, over_seeds, policy, results
from qnexp.figures.charts import logarithmic
from qnexp.figures.style import figure
from qnexp.learning.picking import Mask, Matrix

NETWORKS = {"ws20": "ws20, trained on", "ws30": "ws30, never seen"}


class RandomPicks:
    """Any of the graph agent's choices, stopping among them."""

    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)

    def __call__(self, observation: Matrix, mask: Mask) -> int:
        return int(self._rng.choice(mask.nonzero()[0]))


def contenders() -> Iterator[tuple[dict[str, Any], Any]]:
    training = qnexp.Scenario(network=qnexp.paper_network("ws20"))
    graph = qnexp.PpoSettings.preset("graph")
    yield {"scheduler": "milp"}, qnexp.Milp()
    yield {"scheduler": "random picks"}, qnexp.PolicyScheduler(RandomPicks(0), ppo=graph)
    for name, kind in LEARNERS.items():
        for seed in TRAINING_SEEDS:
            learned, cpu_s = policy(training, kind(ppo=graph.preset("graph", seed=seed)))
            yield {"scheduler": name, "training_seed": seed, "training_cpu_s": cpu_s}, learned
    yield {"scheduler": "max_success"}, qnexp.MaxSuccess()


def measure() -> Iterator[dict[str, Any]]:
    for row, scheduler in contenders():
        for name in NETWORKS:
            for seed in SEEDS:
                network = qnexp.paper_network(name, seed=0 if name == "ws20" else seed)
                lost = summary(network, scheduler, seed=seed)["lost"]
                yield row | {"network": name, "seed": seed, "lost": lost}


def main() -> None:
    runs = results("learners", measure)
    by_name = {name: own for (name,), own in runs.group_by("scheduler", maintain_order=True)}
    for name, own in by_name.items():
        cells = [over_seeds(own.filter(network=each), "lost") for each in NETWORKS]
        shown = " | ".join(f"{mean:.2f} ± {margin:.2f}" for mean, margin in cells)
        seconds = own["training_cpu_s"]
        print(f"| {name} | {shown} | {seconds.min()} to {seconds.max()} |")
    with figure(FIGURES / "learners.png", size=(7.5, 2.8)) as drawing:
        panels = drawing.subplots(1, 2, sharex=True, sharey=True)
        for axes, (network, title) in zip(panels, NETWORKS.items(), strict=True):
            for place, own in enumerate(by_name.values()):
                own = own.filter(network=network)
                mean, margin = over_seeds(own, "lost")
                axes.errorbar(mean, place, xerr=margin, marker="o", color="C0", capsize=3)
                each = own.drop_nulls().group_by("training_seed").agg(pl.mean("lost"))["lost"]
                axes.plot(each, [place + 0.25] * len(each), "|", color="C1")
            logarithmic(axes, "x")
            axes.set(title=title, xlabel="Requests lost (%)", ylim=(len(by_name) - 0.5, -0.5))
            axes.set_yticks(range(len(by_name)), list(by_name))


if __name__ == "__main__":
    main()
