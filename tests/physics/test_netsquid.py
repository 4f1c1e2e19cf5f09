"""NetSquid cannot be installed without a registration, so most of this runs on stand-ins."""

import math
import sys
from bisect import bisect
from functools import partial
from importlib.util import find_spec
from itertools import accumulate, count
from types import SimpleNamespace

import numpy as np
import pytest
import stim

from qnexp import InputError, NetSquidPhysics
from qnexp.cli import check_netsquid
from qnexp.physics import netsquid
from tests.commands import command, refusal
from tests.physics.cases import chain_of

INSTALLED = find_spec("netsquid") is not None
needs_netsquid = pytest.mark.skipif(not INSTALLED, reason="NetSquid is not installed")
LINKS = [(8, 0.2), (6, 0.25), (5, 0.15)]


@pytest.mark.skipif(INSTALLED, reason="NetSquid is installed")
@pytest.mark.parametrize("argument", ["physics=netsquid", "check-netsquid"])
def test_without_netsquid_the_option_says_how_to_get_it(tmp_path, argument):
    message = refusal(argument, cwd=tmp_path)
    assert "No module named 'netsquid'" in message and "Register at https://netsquid.org" in message
    assert not list(tmp_path.rglob("summary.json"))


@pytest.mark.parametrize(
    ("code", "reason"),
    [("raise TypeError('old dtype')", "TypeError.*old dtype"), ("import pydyn_aa", "pydyn_aa")],
)
def test_a_netsquid_that_fails_to_import_is_refused_with_the_reason(
    tmp_path, monkeypatch, code, reason
):
    (tmp_path / "netsquid.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "netsquid", raising=False)
    with pytest.raises(InputError, match=f"fails to import .*{reason}"):
        NetSquidPhysics()


def stand_in(extra_loss):
    """The calls that qnexp makes, as NetSquid documents them, on Stim's stabilizer simulator."""
    state = SimpleNamespace(made=count())

    def seeded(seed):
        state.random, state.qubits = np.random.RandomState(seed), stim.TableauSimulator(seed=seed)

    def operate(targets, gate):
        if gate != "i":
            getattr(state.qubits, gate)(*(targets if gate == "cnot" else [targets]))

    def assign_qstate(pair, ket):
        state.qubits.reset(*pair)
        operate(pair[0], "h")
        operate(pair, "cnot")

    def pauli_noise(qubit, weights):
        operate(qubit, "ixyz"[bisect([*accumulate(weights[:3])], state.random.random_sample())])

    def measure(qubit, observable):
        operate(qubit, "h" if observable == "x" else "i")
        return int(state.qubits.measure(qubit)), 0.5

    def fidelity(pair, ket, squared):
        operate(pair, "cnot")
        return not (measure(pair[0], "x")[0] or measure(pair[1], "z")[0])

    def noise_model(*shares):
        def strike(rate_hz, qubits, delta_time):
            chance = -math.expm1(-rate_hz * delta_time * 1e-9)
            pauli_noise(qubits[0], [1 - chance * sum(shares), *(chance * each for each in shares)])

        return lambda rate_hz: SimpleNamespace(error_operation=partial(strike, rate_hz))

    def lose(coupling_loss, db_km, qubits, length):
        arrives = (1 - extra_loss) * (1 - coupling_loss) * 10 ** (-length * db_km / 10)
        qubits[0] = qubits[0] if state.random.random_sample() < arrives else None

    models = SimpleNamespace(
        DephaseNoiseModel=noise_model(0, 0, 1),
        DepolarNoiseModel=noise_model(0.25, 0.25, 0.25),
        FibreLossModel=lambda *keys: SimpleNamespace(error_operation=partial(lose, *keys)),
    )
    api = SimpleNamespace(
        create_qubits=lambda number, no_state: [next(state.made) % 8 for _ in range(number)],
        **{"assign_qstate": assign_qstate, "apply_pauli_noise": pauli_noise},
        **{"operate": operate, "measure": measure, "fidelity": fidelity},
    )
    root = SimpleNamespace(
        **{gate.upper(): gate for gate in ("i", "x", "z", "cnot")},
        **{"qubits": api, "b00": None, "QFormalism": SimpleNamespace(KET=None)},
        **{"set_qstate_formalism": id, "set_random_state": seeded},
    )
    return {
        "netsquid": root,
        "netsquid.components.models": SimpleNamespace(qerrormodels=models),
        "netsquid.util.simtools": SimpleNamespace(get_random_state=lambda: state.random),
    }


@pytest.mark.parametrize(("fault", "samples"), [(0, 1000), (0.2, 1000)])
def test_the_check_tells_a_right_back_end_from_a_wrong_one(monkeypatch, capsys, fault, samples):
    for name, module in stand_in(fault).items():
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setattr(netsquid, "_sampled_law", netsquid._sampled_law.__wrapped__)
    monkeypatch.setattr(sys, "argv", ["qnexp", f"--samples={samples}"])
    if fault:
        with pytest.raises(InputError, match="chains differ from the closed form"):
            check_netsquid.main()
    else:
        check_netsquid.main()
        assert capsys.readouterr().out.count("agrees") == 15


@needs_netsquid
def test_netsquid_agrees_with_the_closed_form(tmp_path):
    assert "All 15 chains agree" in command("check-netsquid", cwd=tmp_path).stdout


@needs_netsquid
def test_the_seed_decides_the_law():
    from qnexp.physics.netsquid import _sampled_law

    def law(seed):
        _sampled_law.cache_clear()
        return NetSquidPhysics(samples=200, seed=seed).law(chain_of(*LINKS))

    assert law(0) == law(0) != law(1)
