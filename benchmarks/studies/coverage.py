"""How often the 95% intervals hold the true mean, for runs whose seeds each add a normal effect."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from qnexp.comparison.intervals import estimate

Design = Sequence[tuple[int, ...]]
"""The seeds of each run."""


def grid(*counts: int) -> Design:
    return list(product(*map(range, counts)))


DESIGNS = {
    **{
        " × ".join(map(str, counts)): grid(*counts)
        for counts in [(2, 2), (2, 10), (2, 20), (3, 20), (5, 5), (2, 2, 10)]
    },
    "2 × 10, 5 missing": grid(2, 10)[:-5],
    "a row and a column of 10": [cell for cell in grid(10, 10) if 0 in cell],
    "2 networks of 20 runs, 8 of one": [
        (run % 2 if run < 40 else run - 38, run) for run in range(48)
    ],
}


def coverage(design: Design, spreads: Sequence[float], trials: int) -> float:
    """`spreads` are the standard deviations of each seed's effect, and then of a run's own."""
    rng, seeds = np.random.default_rng(0), np.array(design).T
    values = rng.normal(0, spreads[-1], (trials, len(design)))
    for labels, spread in zip(seeds, spreads[:-1], strict=True):
        values += rng.normal(0, spread, (trials, labels.max() + 1))[:, labels]
    estimates = (estimate(zip(design, row, strict=True)) for row in values)
    return sum(abs(mean) <= ci95 for mean, ci95 in estimates) / trials


def main() -> None:
    print("| Seeds | Least coverage | Most |\n|---|---|---|")
    for name, design in DESIGNS.items():
        mixtures = product(*[(0, 0.3, 1)] * len(design[0]), (0.01, 1))
        shares = [coverage(design, spreads, trials=4000) for spreads in mixtures]
        print(f"| {name} | {min(shares):.1%} | {max(shares):.1%} |", flush=True)


if __name__ == "__main__":
    main()
