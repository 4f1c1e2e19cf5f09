"""The figures on max_utility in docs/results/schedulers.md.

Name `alpha`, `ceiling` or `slots` on the command line to run only that part.
"""

import logging
import sys
from itertools import combinations
from typing import Any

import qnexp
from benchmarks.studies.replicates import SEEDS, cell, of, summaries, summary, surfnet

ALPHAS = (0, 1, 4, 16)
SITES = ["Amsterdam", "Delft", "Groningen", "Maastricht"]


def alpha() -> None:
    """The total key rate and the least, as α grows."""
    # No route gives Groningen and Maastricht any key, which would make every least rate 0.
    flows = qnexp.Flows(between=list(combinations(SITES, 2))[:-1])
    keys = "key_bits_per_s", "min_flow_key_bits_per_s"
    for scheduler in (*(qnexp.MaxUtility(alpha=a) for a in ALPHAS), qnexp.DynamicEfficient()):
        runs = summaries(surfnet, scheduler, arrivals=flows, slots=400)
        print(repr(scheduler), *(f"{of(runs, key)[0]:.1f}" for key in keys), flush=True)
    most = qnexp.capacity(surfnet(0), arrivals=flows)
    print("ceilings", *(getattr(most, key) for key in keys))
    settings = {"arrivals": flows, "physics": qnexp.RepeaterPhysics(cutoff_us=25_000)}
    runs = summaries(surfnet, qnexp.MaxUtility(alpha=16), slots=400, **settings)
    print("with a cutoff", *(f"{of(runs, key)[0]:.1f}" for key in keys))


def ceiling() -> None:
    """The share of the ceiling at α = 0."""
    germany = qnexp.TopoHub(name="sndlib/germany50", repeater_spacing_km=60).build()
    cases = {
        "SURFnet": (surfnet(0), qnexp.Flows(sites=SITES, want="pairs")),
        "germany50": (germany, qnexp.Flows(count=10, redraw=False, want="pairs")),
    }
    for name, (network, flows) in cases.items():
        shares = []
        for seed in SEEDS:
            settings: dict[str, Any] = {"arrivals": flows, "seed": seed}
            got = summary(network, qnexp.MaxUtility(alpha=0), slots=100, **settings)
            most: Any = qnexp.capacity(network, **settings)
            shares.append(100 * got["pairs_per_s"] / most.pairs_per_s)
        print(name, cell(shares, ".1f"), flush=True)


def slots() -> None:
    """Each flow's key rate in 1,000 simulated seconds, as the slot grows."""
    for slot_us in (1e4, 5e4, 1e6):
        physics, flows = qnexp.RepeaterPhysics(slot_us=slot_us), qnexp.Flows(sites=SITES)
        result = qnexp.simulate(
            surfnet(0), physics=physics, arrivals=flows, slots=int(1e9 / slot_us)
        )
        rates = result.node_pairs.sort("source", "destination")["key_bits_per_s"]
        print(f"{slot_us / 1000:g} ms: {rates.sum():.1f} in all;", rates.round(2).to_list())


if __name__ == "__main__":
    logging.getLogger("qnexp").setLevel(logging.ERROR)  # Flows that starve at α = 0 are meant to.
    for part in (alpha, ceiling, slots):
        if part.__name__ in sys.argv or not sys.argv[1:]:
            part()
