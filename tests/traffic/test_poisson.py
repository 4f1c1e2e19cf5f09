from itertools import groupby

import numpy as np
import pytest
from scipy.stats import poisson

from qnexp import Bursty, Hotspot, InputError, Poisson
from tests.traffic.draws import assert_drawn_from, batches, counts, pair_counts


def test_the_networks_load_is_clipped_not_redrawn():
    law = poisson(2)
    weights = np.array([0, law.cdf(1), law.pmf(2), law.pmf(3), law.sf(3)])
    assert_drawn_from(np.bincount(counts(Poisson())), weights)


def test_a_rate_that_is_set_is_clipped_only_by_bounds_that_are_set():
    law = poisson(3)
    weights = np.append(law.pmf(range(9)), law.sf(8))
    assert_drawn_from(np.bincount(counts(Poisson(rate=3)).clip(max=9)), weights)
    assert set(counts(Poisson(rate=3, min=2, max=5), slots=500)) == {2, 3, 4, 5}
    assert not counts(Poisson(rate=0), slots=500).any()


def test_pairs_are_uniform_and_distinct():
    assert_drawn_from(pair_counts(Poisson()), 1 - np.eye(10))


@pytest.mark.parametrize("arrivals", [Poisson(), Hotspot(), Bursty()])
def test_a_longer_run_starts_with_the_same_requests(arrivals):
    short = batches(arrivals, 3000)
    assert batches(arrivals, 6000)[:3000] == short
    assert batches(arrivals, 3000, seed=1) != short


def test_bounds_that_cross_are_refused():
    with pytest.raises(InputError, match="min=3: must not exceed max"):
        Poisson(min=3, max=2)
    with pytest.raises(InputError, match=r"set arrivals\.max too"):
        batches(Poisson(min=5), 0)


@pytest.mark.parametrize(("rate", "mean"), [(5, 5), (None, 2)])
def test_rate_is_the_mean_over_all_slots(rate, mean):
    drawn = counts(Bursty(rate=rate, mean_on_slots=2, mean_off_slots=6), slots=40_000)
    assert drawn.mean() == pytest.approx(mean, rel=0.05)


def test_periods_have_their_mean_lengths():
    on = counts(Bursty(min=1, max=1, mean_on_slots=4, mean_off_slots=12), slots=80_000)
    periods = [(state, len(list(slots))) for state, slots in groupby(on)]
    means = [np.mean([length for state, length in periods if state == each]) for each in (1, 0)]
    assert means == pytest.approx([4, 12], rel=0.05)


def test_the_first_slot_is_on_as_often_as_any():
    arrivals = Bursty(rate=250, min=1, max=1, mean_on_slots=10, mean_off_slots=30)
    first = [len(batches(arrivals, 1, seed=seed)[0]) for seed in range(1000)]
    assert np.mean(first) == pytest.approx(0.25, abs=0.05)


def test_bursts_past_the_limit_are_refused():
    with pytest.raises(InputError, match="bursts would bring 20,020 requests a slot"):
        batches(Bursty(rate=20, mean_on_slots=1, mean_off_slots=1000), 0)
