"""The pictures in a run's directory."""

from pathlib import Path

from qnexp.runs.result import Result

FIGURES = ("network.png", "metrics.png")


def draw_pictures(result: Result, directory: Path) -> None:
    from qnexp.figures.run import draw_metrics, draw_network

    draw_network(result.network, directory / FIGURES[0])
    draw_metrics(result.windows, directory / FIGURES[1])
