"""The figure of docs/results/schedulers.md: losses against links used."""

from typing import Any

import qnexp
from benchmarks.studies.replicates import FIGURES, of, summaries
from qnexp.figures.charts import logarithmic
from qnexp.figures.style import figure, scheduler_looks

PRICES = (0.06, 0.04, 0.02, 0.01, 0.003, 0.001, 0)


def main() -> None:
    network = qnexp.paper_network("ws20")
    series: dict[str, list[Any]] = {
        "dynamic_efficient": [qnexp.DynamicEfficient()],
        "dynamic_fifo": [qnexp.DynamicFifo()],
        "static_efficient": [qnexp.StaticEfficient()],
        "static_fifo": [qnexp.StaticFifo()],
        "success_enhancement": [qnexp.SuccessEnhancement()],
        "milp": [qnexp.Milp()],
        "max_success, by link_price": [qnexp.MaxSuccess(link_price=price) for price in PRICES],
    }
    with figure(FIGURES / "losses_and_links.png", size=(7.5, 4.2)) as drawing:
        axes = drawing.add_subplot()
        for name, schedulers in series.items():
            runs = [summaries(lambda _: network, scheduler) for scheduler in schedulers]
            links = [100 * of(each, "capacity_utilization")[0] for each in runs]
            lost, margins = zip(*(of(each, "lost") for each in runs), strict=True)
            style = scheduler_looks(each.partition(",")[0] for each in series)[
                name.partition(",")[0]
            ]
            style |= {"linestyle": "-" if len(runs) > 1 else "none"}
            axes.errorbar(links, lost, margins, label=name, **style)
            print(
                name,
                [f"{x:.1f}% of links, {y:.2f}% lost" for x, y in zip(links, lost, strict=True)],
            )
            if len(runs) > 1:
                for price, point in zip(PRICES, zip(links, lost, strict=True), strict=True):
                    axes.annotate(
                        f"{price:g}", point, (-5, -9), textcoords="offset points", ha="right"
                    )
        logarithmic(axes, "x")
        logarithmic(axes, "y")
        axes.set(xlabel="Links in use (%)", ylabel="Requests lost (%)")
        drawing.legend(loc="outside right center")


if __name__ == "__main__":
    main()
