"""The closed forms that stand in for samples, on random chains and hardware."""

import numpy as np
import pytest

import qnexp
from tests.physics.cases import fibres


def random_cases(count, seed=0, **keys):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        longest_km = rng.choice([15, 40, 80])
        km = (longest_km * rng.uniform(rng.choice([0.1, 0.9]), 1, rng.integers(1, 10))).tolist()
        hardware = {
            "modes": int(rng.choice([1, 100])),
            "slot_us": rng.choice([5e3, 5e4, 1e6]),
            "source_fidelity": rng.choice([0.95, 0.99]),
            "depolarizing_rate_hz": rng.choice([0.1, 1, 5]),
            "swap_success": rng.choice([1, 1, 0.9, 0.5]),
            "ends": str(rng.choice(["keep", "measure"])),
        }
        yield qnexp.RepeaterPhysics(**hardware | keys), fibres(*km)


def test_the_rough_chance_is_near_the_sampled_one():
    samplers = [physics.compile(chain) for physics, chain in random_cases(150)]
    errors = np.abs([each.rough_probability - each.success_probability for each in samplers])
    assert 0 < errors.max() < 0.1


def test_the_rough_yield_is_near_the_sampled_one():
    samplers = [physics.compile(chain) for physics, chain in random_cases(150, swap_success=1)]
    ratios = [each.rough_yield.pairs / each.rate().pairs for each in samplers if each.can_deliver]
    assert np.quantile(np.abs(np.log(ratios)), 0.9) < np.log(1.25)


@pytest.mark.parametrize(("purify", "figure"), [("as_needed", 0), ("for_key", 1)])
def test_the_chosen_rounds_do_about_as_well_as_the_best_equal_ones(purify, figure):
    shares = []
    for physics, chain in random_cases(40, swap_success=1, purification_rounds=2, purify=purify):
        equal = (physics.with_typed(purify="always", purification_rounds=r) for r in range(3))
        if most := max(each.expected_yield(chain)[figure] for each in equal):
            shares.append(physics.expected_yield(chain)[figure] / most)
    assert len(shares) > 25 and min(shares) > 0.75 and np.quantile(shares, 0.1) > 0.9


def test_no_pair_is_better_than_the_best_state():
    for physics, chain in random_cases(60, fidelity_threshold=0, swap_us=100, slot_us=1e5):
        pairs, _ = physics.stream_sampler(chain)(0.5, 200)
        best = max((pair[1] for pair in pairs), default=0)
        assert physics.for_min_fidelity(best).compile(chain).can_deliver
