"""Links against a model of their photons in QuTiP, and the key that their pairs give."""

import math
from itertools import product

import numpy as np
import pytest

import qnexp
from qnexp.physics import key
from qnexp.physics.hardware import double_click, single_click
from tests.physics.cases import chain_of, fibres

ION = {"detection_efficiency": 0.111, "visibility": 0.89, "dark_count": 1.4e-5}
NV = {"detection_efficiency": 5.1e-4, "visibility": 0.9, "dark_count": 1.5e-7, "bright_state": 0.1}


def one_attempt(chain, **keys):
    """The chance, the fidelity and the error rates on memories that do not decay."""
    physics = qnexp.RepeaterPhysics(
        **{"source_fidelity": 1, "depolarizing_rate_hz": 0, "fidelity_threshold": 0} | keys,
        **{"prepare_us": 1e6, "light_us_per_km": 0, "slot_us": 1e6},
    )
    sampler = physics.compile(chain)
    return sampler.rate().pairs, sampler.fidelity, *sampler.rate()[2:]


@pytest.mark.parametrize(
    ("keys", "km", "chance", "figures"),
    [
        (ION, 1, 5.82127e-3, (0.944332, 0.055424, 0.000489)),
        (ION, 50, 3.47866e-4, (0.942106, 0.056849, 0.002090)),
        (ION, 200, 8.20376e-8, (0.771881, 0.165843, 0.124552)),
        (NV, 25, 4.99700e-5, (0.872195, 0.075650, 0.104311)),
        (NV, 100, 6.03587e-6, (0.837797, 0.094310, 0.135785)),
    ],
)
def test_the_links_of_squidasms_examples(keys, km, chance, figures):
    stated = {name: [value] for name, value in keys.items()}
    by_key, by_link = (
        one_attempt(chain_of((km, 0.25)), **keys),
        one_attempt(chain_of((km, 0.25), link_attributes=stated)),
    )
    assert by_key[0] == pytest.approx(chance, rel=1e-5) and by_link == pytest.approx(by_key)
    assert by_key[1:] == pytest.approx(figures, abs=1e-6)


@pytest.fixture(scope="module")
def station():
    """From the photons that the nodes send to the chance and state of the two memories.

    Each memory has a photon in one of its modes, or none, for each of its two basis states. The
    second node's photon is in the first one's temporal mode with the amplitude √V. Loss mixes a
    mode with an empty one on a beam splitter, and so does the station with the two nodes' modes.
    """
    qt = pytest.importorskip("qutip")
    # The modes are the two detectors' in each of two temporal modes, and each arm's lost one.
    size = [3] * 4 + [2] * 2
    create = [qt.expand_operator(qt.create(n), size, mode) for mode, n in enumerate(size)]
    vacuum = qt.basis(size, [0] * 6)
    counts = np.array(list(product(*map(range, size))))
    lit = [counts[:, detector] + counts[:, detector + 2] > 0 for detector in (0, 1)]

    def one_bin(sent, a, b, visibility, dark):
        """For a click of each detector alone, a matrix by the photons sent in the ket and bra."""
        same, other = (create[0] - create[1]) / 2**0.5, (create[2] - create[3]) / 2**0.5
        photons = (
            a**0.5 * (create[0] + create[1]) / 2**0.5 + (1 - a) ** 0.5 * create[4],
            b**0.5 * (visibility**0.5 * same + (1 - visibility) ** 0.5 * other)
            + (1 - b) ** 0.5 * create[5],
        )
        kets = []
        for first, second in sent:
            ket = photons[0] @ vacuum if first else vacuum
            kets.append((photons[1] @ ket if second else ket).full().ravel())
        clicks = [np.where(each, 1, dark) for each in lit]
        kets, alone = np.array(kets), [clicks[n] * (1 - clicks[1 - n]) for n in (0, 1)]
        return [(kets * each) @ kets.conj().T for each in alone]

    def figures(amplitudes, outcomes):
        """Each outcome is a matrix, and the sign of the Bell state that it heralds."""
        chance = x = z = 0
        for matrix, sign in outcomes:
            state = qt.Qobj(np.outer(amplitudes, amplitudes) * matrix, dims=[[2, 2]] * 2)
            chance += state.tr().real
            x += sign * qt.expect(qt.tensor(qt.sigmax(), qt.sigmax()), state).real
            z -= qt.expect(qt.tensor(qt.sigmaz(), qt.sigmaz()), state).real
        return chance, x / chance, z / chance

    return one_bin, figures


HARDWARE = [(0.3, 0.3, 1, 0), (0.6, 0.2, 0.8, 0.02), (0.01, 0.9, 0.3, 0.2)]
BASIS = list(product((0, 1), repeat=2))


@pytest.mark.parametrize("hardware", HARDWARE)
def test_a_single_click_against_its_photons(station, hardware):
    (one_bin, figures), bright = station, 0.3
    amplitudes = np.kron(*[[(1 - bright) ** 0.5, bright**0.5]] * 2)
    outcomes = zip(one_bin(BASIS, *hardware), (1, -1), strict=True)
    assert single_click(*hardware, bright) == pytest.approx(figures(amplitudes, outcomes))


@pytest.mark.parametrize("hardware", HARDWARE)
def test_a_double_click_against_its_photons(station, hardware):
    """A memory in state 1 sends its photon early, and one in state 0 late."""
    one_bin, figures = station
    early, late = one_bin(BASIS, *hardware), one_bin([(1 - a, 1 - b) for a, b in BASIS], *hardware)
    outcomes = [(early[i] * late[j], 1 if i == j else -1) for i, j in BASIS]
    assert double_click(*hardware) == pytest.approx(figures([0.5] * 4, outcomes))


def test_the_arms_share_a_links_loss():
    chain = fibres(50, link_attributes={"longer_arm_km": [40]})
    chance, x, z = single_click(0.5 * 10**-0.8, 0.5 * 10**-0.2, 1, 0, 0.1)
    found = one_attempt(chain, detection_efficiency=0.5, bright_state=0.1, source_fidelity=0.85)
    assert (found[0], *found[2:]) == pytest.approx((chance, (1 - 0.8 * x) / 2, (1 - 0.8 * z) / 2))


def test_dark_counts_leave_a_long_link_no_key():
    noisy, clean = (
        qnexp.RepeaterPhysics(dark_count=dark, fidelity_threshold="for_key") for dark in (1e-3, 0)
    )
    assert noisy.expected_yield(fibres(200)).key_bits == 0 < clean.expected_yield(fibres(200))[1]


def test_a_link_may_state_its_error_rates():
    chain = fibres(15, link_attributes={"error_x": [0.1], "error_z": [0]})
    physics = qnexp.RepeaterPhysics(source_fidelity=1, ends="measure", slot_us=1e6)
    _, bits, *errors = physics.expected_yield(chain)
    assert errors == pytest.approx([0.1, 0]) and bits == pytest.approx(1401, abs=1)
    both = fibres(1, link_attributes={"error_x": [0.1], "error_z": [0.2]})
    assert one_attempt(both)[1] == pytest.approx(0.9 * 0.8)


def test_key_pays_for_correcting_the_smaller_error_rate():
    def h(p):
        return -p * math.log2(p) - (1 - p) * math.log2(1 - p)

    for kind in (qnexp.PaperPhysics, qnexp.RepeaterPhysics):
        exact = pytest.approx(1 - h(0.08) - 1.16 * h(0.01))
        assert kind().key_fraction(0.08, 0.01) == exact == kind().key_fraction(0.01, 0.08)


@pytest.mark.parametrize("pairs", [10**3, 10**4, 10**5, 10**7, 10**12])
@pytest.mark.parametrize("error", [0, 0.02, 0.07])
def test_a_block_takes_the_best_number_of_test_bits(pairs, error):
    tests = np.geomspace(1, pairs / 4, 3000)
    most = max(key.block_bits((pairs**0.5 - k**0.5) ** 2, k, error, error, 1.16) for k in tests)
    fraction = qnexp.RepeaterPhysics(key_block_pairs=pairs).key_fraction(error, error)
    assert fraction == pytest.approx(max(most, 0) / pairs, rel=1e-3)
    assert fraction < qnexp.RepeaterPhysics().key_fraction(error, error)
