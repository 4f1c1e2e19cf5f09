"""The table of docs/results/schedulers.md on the literature's model."""

from typing import Any

import numpy as np

import qnexp
from benchmarks.studies.replicates import SEEDS, cell

SLOTS = 40
SCHEDULERS = {
    "Max Utility, rerouting": qnexp.MaxUtility(alpha=0, reroute=True),
    "Max Utility": qnexp.MaxUtility(alpha=0),
    "Q-CAST": qnexp.QCast(),
    "Q-CAST without recovery": qnexp.QCast(recovery=False),
    "Q-PASS": qnexp.QPass(),
    "Greedy Hops": qnexp.GreedyHops(),
}


def run(scheduler: Any, seed: int, slots: int) -> qnexp.Result:
    """`experiment=qcast` on the network of this seed."""
    return qnexp.simulate(
        qnexp.Waxman(mean_link_success=0.6, channels=(3, 7), memories=(10, 14), seed=seed),
        scheduler,
        physics=qnexp.OneShotPhysics(swap_success=0.9),
        pairs=qnexp.ReservedPairs(),
        arrivals=qnexp.Flows(count=10),
        slots=slots,
        seed=seed,
    )


def main() -> None:
    pairs = {}
    for label, scheduler in SCHEDULERS.items():
        runs = [run(scheduler, seed, SLOTS).summary["pairs_per_slot"] for seed in SEEDS]
        pairs[label] = np.array(runs)
        print(label, cell(runs, ".1f"), flush=True)
    for ours, theirs in [
        ("Max Utility", "Q-CAST without recovery"),
        ("Max Utility, rerouting", "Q-CAST"),
    ]:
        print(ours, "over", theirs, cell(100 * (pairs[ours] / pairs[theirs] - 1), "+.0f"), "%")


if __name__ == "__main__":
    main()
