"""The figure of one training."""

from pathlib import Path

import polars as pl
from matplotlib.figure import FigureBase
from matplotlib.ticker import EngFormatter, MaxNLocator

from qnexp.figures.style import figure

_HELD_OUT = {"reward": "Reward per slot", "pairs_per_slot": "Pairs per slot"}
_TRAINING = {
    "reward": "Reward per slot",
    "agreement": "Chance of the teacher's pick",
    "q_value": "Q-value of the picks",
    "td_error": "Temporal-difference error",
    "epsilon": "Share of random picks",
    "entropy": "Entropy of a pick (nats)",
    "explained_variance": "Explained variance",
    "value_loss": "Value loss",
    "kl": "KL divergence of an update",
    "clip_fraction": "Share of picks clipped",
}


def draw_learning_curve(curve: pl.DataFrame, heuristic: str, file: Path) -> None:
    """`curve` has the columns of learning_curve.csv."""
    curve = curve.cast(pl.Float64)
    evaluated = curve.drop_nulls("lead_reward") if "lead_reward" in curve else curve.clear()
    with figure(file, size=(9, 7.5 if evaluated.height else 5)) as drawing:
        if evaluated.height:
            areas = drawing.add_gridspec(2, 1, height_ratios=(3, 5))
            _draw_held_out(drawing.add_subfigure(areas[0]), evaluated, heuristic)
            _draw_training(drawing.add_subfigure(areas[1]), curve)
        else:
            _draw_training(drawing, curve)
        for axes in drawing.axes:
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _draw_held_out(area: FigureBase, evaluated: pl.DataFrame, heuristic: str) -> None:
    panels = area.subplots(1, 2)
    for axes, (name, label) in zip(panels, _HELD_OUT.items(), strict=True):
        lead, margin = evaluated[f"lead_{name}"], evaluated[f"lead_{name}_ci95"]
        axes.errorbar(evaluated["steps"], lead, margin, fmt="o-", capsize=3, label="The policy")
        axes.axhline(0, color="C1", ls="--", label=heuristic)
        axes.set(xlabel="Environment steps", ylabel=f"Lead in {label.lower()}")
    panels[0].legend()
    area.suptitle("On held-out seeds, with paired 95% intervals")


def _draw_training(area: FigureBase, curve: pl.DataFrame) -> None:
    shown = [(column, label) for column, label in _TRAINING.items() if column in curve][:6]
    window = max(1, curve.height // 10)
    panels = area.subplots(2, len(shown) // 2, sharex=True)
    for axes, (column, label) in zip(panels.flat, shown, strict=False):
        axes.plot(curve["steps"], curve[column], ".", color="C0", alpha=0.35, markersize=3)
        axes.plot(curve["steps"], curve[column].rolling_mean(window, center=True), color="C0")
        axes.set(ylabel=label)
    for axes in panels[1]:
        axes.set(xlabel="Environment steps")
    area.suptitle(f"In training: each epoch, and the mean over {window:,}")
