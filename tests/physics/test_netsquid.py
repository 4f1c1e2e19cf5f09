from importlib.util import find_spec

import pytest

from qnexp import NetSquidPhysics, PaperPhysics
from tests.commands import refusal
from tests.physics.cases import chain_of, within_sampling_error

INSTALLED = find_spec("netsquid") is not None
needs_netsquid = pytest.mark.skipif(not INSTALLED, reason="NetSquid is not installed")
LINKS = [(8, 0.2), (6, 0.25), (5, 0.15)]


@pytest.mark.skipif(INSTALLED, reason="NetSquid is installed")
def test_without_netsquid_the_option_says_how_to_get_it(tmp_path):
    message = refusal("physics=netsquid", cwd=tmp_path)
    assert "Register at https://netsquid.org" in message
    assert not list(tmp_path.rglob("summary.json"))


@needs_netsquid
@pytest.mark.parametrize("links", [1, 2, 3])
@pytest.mark.parametrize(
    "values",
    [
        {},
        {"attempt_mode": "parallel", "attempts": 2, "coupling_loss": 0.1, "swaps_can_fail": True},
        # Each kind of noise alone, and strong enough to show.
        {"source_fidelity": 1, "dephasing_rate_hz": 0, "depolarizing_rate_hz": 1e4},
        {"source_fidelity": 1, "depolarizing_rate_hz": 0, "swap_us": 3},
        {"source_fidelity": 1, "depolarizing_rate_hz": 0, "swap_us": 0.01, "gate_us": 2},
    ],
)
def test_netsquid_agrees_with_the_embedded_engine(links, values):
    chain, samples = chain_of(*LINKS[:links]), 2000
    exact = PaperPhysics(**values).law(chain)
    sampled = NetSquidPhysics(**values, samples=samples).law(chain)
    assert (sampled.times_us, sampled.pairs_held) == (exact.times_us, exact.pairs_held)
    for observed, chance in zip(sampled.cumulative, exact.cumulative, strict=True):
        assert within_sampling_error(observed, chance, samples)
    delivered_at_least = samples * sampled.success_probability
    assert within_sampling_error(sampled.fidelities[0], exact.fidelities[0], delivered_at_least)


@needs_netsquid
def test_the_seed_decides_the_law():
    from qnexp.physics.netsquid import _sampled_law

    def law(seed):
        _sampled_law.cache_clear()
        return NetSquidPhysics(samples=200, seed=seed).law(chain_of(*LINKS))

    assert law(0) == law(0) != law(1)
