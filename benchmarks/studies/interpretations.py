"""The evidence in docs/reproduction.md: what each other reading of the paper would give."""

import logging
from statistics import fmean
from typing import NamedTuple

from scipy.stats import poisson

import qnexp
from qnexp.studies.reproduction.paper import (
    DELAY,
    HANDLING,
    SUCCESSES,
    UTILIZATION,
    Case,
    Cell,
    published,
)

SEEDS = range(10)


class Reading(NamedTuple):
    """Where it does not say otherwise, `experiment=paper`."""

    scheduler: qnexp.Scheduler = qnexp.DynamicEfficient()
    physics: qnexp.Physics = qnexp.PaperPhysics()
    duplex: bool = True

    def mean(self, cell: Cell) -> float:
        networks = (
            qnexp.paper_network(cell.case.topology, seed=seed, duplex=self.duplex) for seed in SEEDS
        )
        return fmean(
            qnexp.simulate(network, self.scheduler, physics=self.physics, seed=seed).summary[
                cell.metric
            ]
            for seed, network in zip(SEEDS, networks, strict=True)
        )


WS20 = Case("ws20")
STOPPING = qnexp.StaticEfficient(on_conflict="stop")
READINGS = {
    Cell(SUCCESSES, WS20, "dynamic_efficient"): {
        "as chosen": Reading(),
        "80 µs slots": Reading(physics=qnexp.PaperPhysics(slot_us=80)),
        "fidelity of the mean state": Reading(physics=qnexp.EnsemblePhysics()),
        "swaps can fail": Reading(physics=qnexp.PaperPhysics(swaps_can_fail=True)),
        "noise rates exchanged": Reading(
            physics=qnexp.PaperPhysics(depolarizing_rate_hz=1e5, dephasing_rate_hz=1e3)
        ),
    },
    Cell(DELAY, WS20, "dynamic_efficient"): {
        "as chosen": Reading(),
        "parallel attempts": Reading(physics=qnexp.PaperPhysics(attempt_mode="parallel")),
    },
    Cell(HANDLING, WS20, "static_fifo"): {
        "as chosen": Reading(qnexp.StaticFifo()),
        "whole links": Reading(qnexp.StaticFifo(), duplex=False),
    },
    Cell(HANDLING, WS20, "static_efficient"): {
        "as chosen": Reading(qnexp.StaticEfficient()),
        "stop at a conflict": Reading(STOPPING),
        "stop at a conflict, whole links": Reading(STOPPING, duplex=False),
    },
    Cell(UTILIZATION, WS20, "milp"): {
        "as chosen": Reading(qnexp.Milp(similarity=0.2)),
        "any second path": Reading(qnexp.Milp()),
    },
}


def main() -> None:
    logging.getLogger("qnexp").setLevel(logging.ERROR)  # Some readings overload the network.
    for cell, readings in READINGS.items():
        print(f"{cell.metric} of {cell.scheduler} on {cell.case}; published: {published()[cell]:g}")
        for name, reading in readings.items():
            print(f"  {name}: {reading.mean(cell):.4g}")
    arrivals = poisson(6)
    clipped = arrivals.expect(lambda count: count.clip(1, 8))
    redrawn = arrivals.expect(lb=1, ub=8, conditional=True)
    print(f"arrivals a slot on ws20: {clipped:.2f} clipped, {redrawn:.2f} redrawn")
    links = fmean(len(qnexp.Geometric(seed=seed).build().links) for seed in range(1000))
    print(f"links of a geometric network, on average: {links:.0f}")


if __name__ == "__main__":
    main()
