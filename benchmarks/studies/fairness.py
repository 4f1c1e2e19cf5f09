"""The figures on max_utility in docs/schedulers.md.

Name `alpha` or `ceiling` on the command line to run only that part.
"""

import logging
import sys
from functools import partial
from typing import Any

import qnexp
from benchmarks.studies.replicates import FIGURES, SEEDS, cell, of, summaries, summary, surfnet
from qnexp.figures.style import figure, scheduler_look

ALPHAS = (0, 0.5, 1, 2, 4, 16)
SITES = qnexp.Flows(sites=["Amsterdam", "Delft", "Groningen", "Maastricht"])
REPEATERS = qnexp.RepeaterPhysics()
RATES = {
    "pairs": ("pairs_per_s", "min_flow_pairs_per_s", "Pairs"),
    "key": ("key_bits_per_s", "min_flow_key_bits_per_s", "Key bits"),
}


def alpha() -> None:
    """The total against the least rate, for pairs and for key."""
    run = partial(summaries, surfnet, physics=REPEATERS, arrivals=SITES, slots=200)
    most: Any = qnexp.capacity(surfnet(0), physics=REPEATERS, arrivals=SITES)
    baseline = run(qnexp.DynamicEfficient())
    with figure(FIGURES / "fairness.png", size=(8.4, 3.8)) as drawing:
        for axes, (utility, keys) in zip(drawing.subplots(1, 2), RATES.items(), strict=True):
            total, least, unit = keys
            series = {
                "max_utility, by α": [
                    run(qnexp.MaxUtility(alpha=a, utility=utility)) for a in ALPHAS
                ],
                "dynamic_efficient": [baseline],
            }
            for name, runs in series.items():
                x, x_margins = zip(*(of(each, least) for each in runs), strict=True)
                y, y_margins = zip(*(of(each, total) for each in runs), strict=True)
                style = scheduler_look(name.partition(",")[0])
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
            axes.set(title=f"utility={utility}", ylim=(0, 1.1 * getattr(most, total)))
        drawing.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)


def ceiling() -> None:
    """The share of the ceiling at α = 0."""
    germany = qnexp.TopoHub(name="sndlib/germany50", repeater_spacing_km=60).build()
    cases = {
        "SURFnet": (surfnet(0), SITES),
        "germany50": (germany, qnexp.Flows(count=10, redraw=False)),
    }
    for name, (network, flows) in cases.items():
        shares = []
        for seed in SEEDS:
            settings: dict[str, Any] = {"physics": REPEATERS, "arrivals": flows, "seed": seed}
            got = summary(network, qnexp.MaxUtility(alpha=0), slots=100, **settings)
            most: Any = qnexp.capacity(network, **settings)
            shares.append(100 * got["pairs_per_s"] / most.pairs_per_s)
        print(name, cell(shares, ".1f"), flush=True)


if __name__ == "__main__":
    logging.getLogger("qnexp").setLevel(logging.ERROR)  # Flows that starve at α = 0 are meant to.
    for part in (alpha, ceiling):
        if part.__name__ in sys.argv or not sys.argv[1:]:
            part()
