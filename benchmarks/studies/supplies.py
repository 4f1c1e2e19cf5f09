"""The sketch of docs/choosing.md: one slot of the path A–R–B under each supply."""

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from benchmarks.studies.replicates import FIGURES
from qnexp.figures.style import COLOURS, figure

PAIR, DECISION, DELIVERY = COLOURS[0], COLOURS[4], COLOURS[2]
FAILED = {"marker": "x", "color": "0.55", "linestyle": "", "markersize": 5}
MADE = {"marker": "o", "color": PAIR, "linestyle": "", "markersize": 7}
HELD = {"color": PAIR, "linewidth": 3, "alpha": 0.35, "solid_capstyle": "butt"}
DELIVERED = {"marker": "*", "color": DELIVERY, "linestyle": "", "markersize": 13}
DECIDES = {"color": DECISION, "linestyle": "--", "linewidth": 1.2}

# Times are in slots. A row has its failed attempts, and its pairs as (made, used or discarded).
SUPPLIES = {
    "On demand: the path is chosen first, and then makes its own pairs": (
        {
            "A–R": ([0.08, 0.48, 0.56], [(0.16, 0.4), (0.64, 0.8), (0.88, 1)]),
            "R–B": ([0.2, 0.6, 1], [(0.4, 0.4), (0.8, 0.8)]),
        },
        {0: "schedule"},
        [0.4, 0.8],
    ),
    "Stored: links make pairs all the time, and keep them": (
        {"A–R": ([], [(-0.12, 0.97)]), "R–B": ([-0.2, 0.2, 0.4], [(0.6, 0.97)])},
        {0.9: "schedule"},
        [0.97],
    ),
    "Reserved: reserved channels attempt, and any two pairs can be joined": (
        {
            "A–R, channel 1": ([], [(0.45, 0.97)]),
            "A–R, channel 2": ([0.45], []),
            "R–B, channel 1": ([0.45], []),
            "R–B, channel 2": ([], [(0.45, 0.97)]),
        },
        {0: "reserve", 0.9: "schedule"},
        [0.97],
    ),
}


def draw(axes: Axes, title: str, rows: dict, decisions: dict, deliveries: list[float]) -> None:
    axes.axvspan(0, 1, color="0.95")
    for row, (failures, pairs) in enumerate(rows.values()):
        axes.plot(failures, [row] * len(failures), **FAILED)
        for made, gone in pairs:
            axes.plot([made, gone], [row, row], **HELD)
            axes.plot([made], [row], **MADE)
    axes.plot(deliveries, [len(rows)] * len(deliveries), **DELIVERED)
    for time, method in decisions.items():
        axes.axvline(time, **DECIDES)
        axes.text(time - 0.01, len(rows), method, color=DECISION, ha="right", va="center")
    axes.set(xlim=(-0.25, 1.05), ylim=(len(rows) + 0.6, -0.6))
    axes.set_yticks(range(len(rows) + 1), [*rows, "delivered"])
    axes.set_xticks([0, 1], ["slot starts", "slot ends"])
    axes.set_title(title, loc="left")
    axes.grid(visible=False)


def main() -> None:
    with figure(FIGURES / "supplies.png", size=(7.5, 5.6)) as drawing:
        panels = drawing.subplots(3, 1, height_ratios=(3, 3, 5))
        for axes, (title, parts) in zip(panels, SUPPLIES.items(), strict=True):
            draw(axes, title, *parts)
        looks = {
            "attempt fails": FAILED,
            "pair made": MADE,
            "pair waits": HELD,
            "swapped into an A–B pair": DELIVERED,
            "scheduler called": DECIDES,
        }
        handles = [Line2D([], [], label=label, **look) for label, look in looks.items()]
        drawing.legend(handles=handles, loc="outside lower center", ncols=3)


if __name__ == "__main__":
    main()
