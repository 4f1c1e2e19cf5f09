"""Runs over paired topology and traffic seeds, for the studies."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import qnexp
from qnexp.results.intervals import estimate

FIGURES = Path(__file__).parents[2] / "docs" / "figures"
SEEDS = range(5)

Summary = dict[str, Any]


def summaries(
    network: Callable[[int], qnexp.Network], scheduler: Any, **settings: Any
) -> list[Summary]:
    """One run per seed, on the network that this seed gives."""
    runs = (qnexp.simulate(network(seed), scheduler, seed=seed, **settings) for seed in SEEDS)
    return [run.summary | {"lost": 100 * (1 - run.summary["success_ratio"])} for run in runs]


def interval(values: Iterable[float]) -> tuple[float, float]:
    """The mean, and half the width of its 95% interval."""
    mean, half_width = estimate(((seed,), value) for seed, value in enumerate(values))
    assert mean is not None and half_width is not None
    return mean, half_width


def of(runs: list[Summary], key: str) -> tuple[float, float]:
    return interval(run[key] for run in runs)
