"""The figure of one training."""

from pathlib import Path

import polars as pl
from matplotlib.ticker import MaxNLocator

from qnexp.figures.style import figure

_PANELS = {
    "reward": "Reward per slot",
    "entropy": "Entropy of a pick (nats)",
    "explained_variance": "Explained variance",
    "value_loss": "Value loss",
    "kl": "KL divergence of an update",
    "clip_fraction": "Share of picks clipped",
    "q_value": "Q-value of the picks",
    "td_error": "Temporal-difference error",
    "epsilon": "Share of random picks",
}


def draw_learning_curve(history: pl.DataFrame, file: Path) -> None:
    """`history` has a row for each `epoch`, and its learner's columns."""
    shown = {column: label for column, label in _PANELS.items() if column in history.columns}
    window = max(1, history.height // 10)
    with figure(file, size=(1.5 * len(shown), 5)) as drawing:
        panels = drawing.subplots(2, len(shown) // 2, sharex=True)
        for axes, (column, label) in zip(panels.flat, shown.items(), strict=True):
            values = history[column].cast(pl.Float64)
            axes.plot(history["epoch"], values, ".", color="C0", alpha=0.35, markersize=3)
            axes.plot(history["epoch"], values.rolling_mean(window, center=True), color="C0")
            axes.set(ylabel=label)
        for axes in panels[1]:
            axes.set(xlabel="Epoch")
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        drawing.suptitle(f"Training: each epoch, and the mean over {window:,}")
