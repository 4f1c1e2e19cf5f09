import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.studies.coverage import DESIGNS, coverage
from qnexp.comparison.intervals import estimate, p_value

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


def test_crossed_seeds_add_their_students_intervals_in_squares():
    grid = np.random.default_rng(0).normal(size=(4, 6))
    ends = [stats.ttest_1samp(grid.mean(axis), 0).confidence_interval() for axis in (0, 1)]
    expected = np.hypot(*((high - low) / 2 for low, high in ends))
    assert estimate(np.ndenumerate(grid)) == pytest.approx((grid.mean(), expected))


@pytest.mark.parametrize(
    ("design", "spreads"),
    [
        ("2 × 20", (0.3, 1, 0.01)),
        ("2 × 10, 5 missing", (0.3, 1, 0.01)),
        ("a row and a column of 10", (1, 1, 0.01)),
        ("2 networks of 20 runs, 8 of one", (1, 0, 0.01)),
    ],
)
def test_intervals_cover_on_the_designs_that_are_hardest(design, spreads):
    assert coverage(DESIGNS[design], spreads, trials=1500) >= 0.93


def test_undefined_values_are_left_out_and_one_value_has_no_interval():
    assert estimate([]) == estimate([((0,), None)]) == (None, None)
    assert estimate([((0,), None), ((1,), 4)]) == (4, None)
    assert estimate([((0,), 4), ((1,), 4)]) == (4, 0)


def test_on_a_grid_of_seeds_a_mean_is_significant_just_when_its_interval_misses_0():
    rng = np.random.default_rng(0)
    runs = [((a, b), rng.normal()) for a in range(3) for b in range(6)]
    mean, ci95 = estimate(runs)
    at_the_edge = [(seeds, value - mean + ci95) for seeds, value in runs]
    assert p_value(at_the_edge) == pytest.approx(0.05, rel=0.01)
