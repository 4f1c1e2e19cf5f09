"""The figures on max_utility in docs/results/schedulers.md.

Name `alpha`, `ceiling` or `slots` on the command line to run only that part.
"""

import logging
import sys
from functools import partial
from itertools import combinations
from typing import Any

import qnexp
from benchmarks.studies.replicates import FIGURES, SEEDS, cell, of, summaries, summary, surfnet
from qnexp.figures.style import figure, scheduler_looks

ALPHAS = (0, 0.5, 1, 2, 4, 16)
SITES = ["Amsterdam", "Delft", "Groningen", "Maastricht"]
RATES = {
    "pairs": ("pairs_per_s", "min_flow_pairs_per_s", "Pairs"),
    "key": ("key_bits_per_s", "min_flow_key_bits_per_s", "Key bits"),
}


def alpha() -> None:
    """The total against the least rate, for pairs and for key."""
    with figure(FIGURES / "fairness.png", size=(8.4, 3.8)) as drawing:
        for axes, (utility, keys) in zip(drawing.subplots(1, 2), RATES.items(), strict=True):
            total, least, unit = keys
            # No route gives Groningen and Maastricht any key, which would make every least rate 0.
            between = list(combinations(SITES, 2))[: -1 if utility == "key" else None]
            flows = qnexp.Flows(between=between, want=utility)
            run = partial(summaries, surfnet, arrivals=flows, slots=400)
            most: Any = qnexp.capacity(surfnet(0), arrivals=flows)
            series = {
                "max_utility, by α": [run(qnexp.MaxUtility(alpha=a)) for a in ALPHAS],
                "dynamic_efficient": [run(qnexp.DynamicEfficient())],
            }
            for name, runs in series.items():
                x, x_margins = zip(*(of(each, least) for each in runs), strict=True)
                y, y_margins = zip(*(of(each, total) for each in runs), strict=True)
                style = scheduler_looks(each.partition(",")[0] for each in series)[
                    name.partition(",")[0]
                ]
                style |= {"linestyle": "-" if len(runs) > 1 else "none"}
                axes.errorbar(x, y, y_margins, x_margins, label=name, **style)
                print(utility, name, [f"{a:.1f}, {b:.0f}" for a, b in zip(x, y, strict=True)])
                for value, *point in zip(ALPHAS, x, y, strict=True) if len(runs) > 1 else ():
                    axes.annotate(f"{value:g}", point, (-2, -13), textcoords="offset points")
            ceiling = {"color": "grey", "linestyle": ":", "linewidth": 1}
            axes.axhline(getattr(most, total), label="ceilings", **ceiling)
            axes.axvline(getattr(most, least), **ceiling)
            print(utility, "ceilings", getattr(most, least), getattr(most, total))
            axes.set(
                xlabel=f"{unit} a second of the poorest flow", ylabel=f"{unit} a second in all"
            )
            axes.set(title=f"arrivals.want={utility}", ylim=(0, 1.1 * getattr(most, total)))
        drawing.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)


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
