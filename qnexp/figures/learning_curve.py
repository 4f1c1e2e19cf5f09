"""The figure of one training."""

from pathlib import Path

import polars as pl
from matplotlib.ticker import EngFormatter, MaxNLocator

from qnexp.figures.style import figure

_LEADS = {"lead_reward": "Lead in reward per slot", "lead_pairs_per_slot": "Lead in pairs per slot"}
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
    """`curve` has the columns of learning_curve.csv. Two panels stand side by side."""
    curve, window = curve.cast(pl.Float64), max(1, curve.height // 10)
    shown = [(key, label) for key, label in (_LEADS | _TRAINING).items() if key in curve][:8]
    with figure(file, size=(9, 1.1 * len(shown))) as drawing:
        panels = drawing.subplots(len(shown) // 2, 2, sharex=True).flat
        for axes, (key, label) in zip(panels, shown, strict=False):
            steps, values = curve.select("steps", key).drop_nulls()
            if key in _LEADS:
                margins = curve[f"{key}_ci95"].drop_nulls()
                axes.errorbar(steps, values, margins, fmt="o-", capsize=3)
                axes.axhline(0, color="C1", ls="--")
                drawing.suptitle(f"Held-out lead over {heuristic}, with paired 95% intervals")
            else:
                axes.plot(steps, values, ".", color="C0", alpha=0.35, markersize=3)
                axes.plot(steps, values.rolling_mean(window, center=True), color="C0")
            axes.set(ylabel=label)
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        drawing.supxlabel(
            f"Environment steps. In training, dots are epochs and lines means of {window:,}."
        )
