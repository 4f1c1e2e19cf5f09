"""Runs over paired topology and traffic seeds, for the studies."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import qnexp
from qnexp.comparison.intervals import estimate

FIGURES = Path(__file__).parents[2] / "docs" / "figures"
SEEDS = range(5)

Summary = dict[str, Any]


def summary(network: qnexp.Network, scheduler: Any, **settings: Any) -> Summary:
    """A run's summary, with the percentage of requests `lost`."""
    figures = qnexp.simulate(network, scheduler, **settings).summary
    return figures | {"lost": 100 * (1 - figures["success_ratio"])}


def summaries(
    network: Callable[[int], qnexp.Network], scheduler: Any, **settings: Any
) -> list[Summary]:
    """One run per seed, on the network that this seed gives."""
    return [summary(network(seed), scheduler, seed=seed, **settings) for seed in SEEDS]


def interval(values: Iterable[float]) -> tuple[float, float]:
    """The mean, and half the width of its 95% interval."""
    mean, half_width = estimate(((seed,), value) for seed, value in enumerate(values))
    assert mean is not None and half_width is not None
    return mean, half_width


def cell(values: Iterable[float], style: str) -> str:
    mean, half_width = interval(values)
    return f"{mean:{style}} ± {half_width:{style.lstrip('+')}}"


def of(runs: list[Summary], key: str) -> tuple[float, float]:
    return interval(run[key] for run in runs)


def surfnet(seed: int) -> qnexp.Network:
    """At its true lengths, whatever the seed."""
    return qnexp.TopoHub(name="topozoo/Surfnet").build()


def plot_means(
    axes: Any, x: Sequence[float], runs: Sequence[list[Summary]], key: str, **style: Any
) -> None:
    """With 95% intervals. The means are printed too, for the manual's text."""
    means, margins = zip(*(of(each, key) for each in runs), strict=True)
    axes.errorbar(x, means, margins, **style)
    print(
        style.get("label"),
        key,
        {at: round(mean, 3) for at, mean in zip(x, means, strict=True)},
        flush=True,
    )
