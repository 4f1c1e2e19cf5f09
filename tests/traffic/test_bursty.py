from itertools import groupby

import numpy as np
import pytest

from qnexp import Bursty, InputError
from tests.traffic.draws import batches, counts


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
