from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qnexp.analysis.intervals import estimate

samples = st.lists(st.integers(-(10**6), 10**6), min_size=2, max_size=30, unique=True)


def student(values):
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    return pytest.approx((np.mean(values), (high - low) / 2))


@given(samples)
def test_one_varying_seed_gives_students_interval(values):
    assert estimate(((seed, 0, None), value) for seed, value in enumerate(values)) == student(
        values
    )


@given(samples)
def test_seeds_that_vary_together_count_as_one(values):
    assert estimate(((i, -i, i), value) for i, value in enumerate(values)) == student(values)


def test_runs_nested_in_networks_count_as_one_for_each_network():
    grid = np.random.default_rng(0).normal(size=(4, 5))
    runs = (((5 * network + i, network), grid[network, i]) for network, i in np.ndindex(4, 5))
    assert estimate(runs) == student(grid.mean(axis=1))


def test_crossed_seeds_combine_as_in_welchs_test():
    grid = np.random.default_rng(0).normal(size=(4, 6))
    welch = stats.ttest_ind(grid.mean(axis=0), grid.mean(axis=1), equal_var=False)
    low, high = welch.confidence_interval()
    assert estimate(np.ndenumerate(grid)) == pytest.approx((grid.mean(), (high - low) / 2))


@pytest.mark.parametrize("spreads", [(1, 0, 0.1), (1, 1, 1), (0, 0, 1)])
@pytest.mark.parametrize("missing", [0, 5])
def test_crossed_intervals_cover_the_true_mean(spreads, missing):
    rng, trials = np.random.default_rng(1), 600
    cells = list(product(range(4), range(5)))[: 20 - missing]
    covered = 0
    for _ in range(trials):
        shapes = ((4, 1), (1, 5), (4, 5))
        grid = sum(rng.normal(0, s, shape) for s, shape in zip(spreads, shapes, strict=True))
        mean, ci95 = estimate((cell, grid[cell]) for cell in cells)
        covered += abs(mean) <= ci95
    # Treating the runs as independent covers about 60% in the first case.
    assert covered / trials > 0.95 - 2.5 * np.sqrt(0.95 * 0.05 / trials)


def test_undefined_values_are_left_out_and_one_value_has_no_interval():
    assert estimate([]) == estimate([((0,), None)]) == (None, None)
    assert estimate([((0,), None), ((1,), 4)]) == (4, None)
    assert estimate([((0,), 4), ((1,), 4)]) == (4, 0)
