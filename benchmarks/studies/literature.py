"""The figure of docs/literature.md: pairs a slot against p, q and the number of flows."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

import qnexp
from benchmarks.studies.replicates import FIGURES, SEEDS, Summary, cell, plot_means
from qnexp.figures.style import figure, look

SLOTS = 40
SCHEDULERS = {
    "Max Utility, rerouting": qnexp.MaxUtility(alpha=0, reroute=True),
    "Max Utility": qnexp.MaxUtility(alpha=0),
    "Q-CAST": qnexp.QCast(),
    "Q-CAST without recovery": qnexp.QCast(recovery=False),
    "Q-PASS": qnexp.QPass(),
    "Greedy Hops": qnexp.GreedyHops(),
}
DEFAULTS = {"p": 0.6, "q": 0.9, "flows": 10}
PANELS: dict[str, tuple[str, Sequence[float]]] = {
    "p": ("Mean chance of a link's attempt, p", (0.2, 0.4, 0.6, 0.8)),
    "q": ("Chance of a swap, q", (0.7, 0.8, 0.9, 1.0)),
    "flows": ("Flows in a slot", (2, 5, 10, 20)),
}


def run(scheduler: Any, seed: int, slots: int, **changes: Any) -> qnexp.Result:
    """`experiment=qcast` on the network of this seed, with other values of p, q or the flows."""
    p, q, flows = (DEFAULTS | changes).values()
    return qnexp.simulate(
        qnexp.Waxman(mean_link_success=p, channels=(3, 7), memories=(10, 14), seed=seed),
        scheduler,
        physics=qnexp.OneShotPhysics(swap_success=q),
        pairs=qnexp.ReservedPairs(),
        arrivals=qnexp.Flows(count=flows),
        slots=slots,
        seed=seed,
    )


@cache
def runs(label: str, **point: float) -> list[Summary]:
    return [run(SCHEDULERS[label], seed, SLOTS, **point).summary for seed in SEEDS]


def main() -> None:
    with figure(FIGURES / "literature.png", size=(10, 3.9)) as drawing:
        panels = drawing.subplots(1, len(PANELS), sharey=True)
        for axes, (key, (name, values)) in zip(panels, PANELS.items(), strict=True):
            for number, label in enumerate(SCHEDULERS):
                each = [runs(label, **DEFAULTS | {key: value}) for value in values]
                plot_means(axes, values, each, "pairs_per_slot", label=label, **look(number))
            axes.set(xlabel=name, xticks=values)
        panels[0].set(ylabel="Pairs delivered a slot", ylim=(0, None))
        drawing.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    pairs = {
        label: np.array([each["pairs_per_slot"] for each in runs(label, **DEFAULTS)])
        for label in SCHEDULERS
    }
    for label, each in pairs.items():
        print(label, cell(each, ".1f"))
    for ours, theirs in [
        ("Max Utility", "Q-CAST without recovery"),
        ("Max Utility, rerouting", "Q-CAST"),
    ]:
        print(ours, "over", theirs, cell(100 * (pairs[ours] / pairs[theirs] - 1), "+.0f"), "%")


if __name__ == "__main__":
    main()
