"""NetSquid cannot be installed without a registration, so most of this runs on stand-ins."""

import sys
from importlib.util import find_spec

import numpy as np
import pytest

from qnexp import InputError, NetSquidPhysics, PaperPhysics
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
    assert "not installed. Register at https://netsquid.org" in message
    assert not list(tmp_path.rglob("summary.json"))


@pytest.mark.parametrize(
    ("code", "reason"),
    [("raise TypeError('old dtype')", "TypeError: old dtype"), ("import pydyn_aa", "pydyn_aa")],
)
def test_a_netsquid_that_fails_to_import_is_not_called_missing(tmp_path, monkeypatch, code, reason):
    (tmp_path / "netsquid.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "netsquid", raising=False)
    with pytest.raises(InputError, match=f"installed, but fails to import .*{reason}"):
        NetSquidPhysics()


@pytest.mark.parametrize("fault", [0, 0.2])
def test_the_check_tells_a_right_back_end_from_a_wrong_one(monkeypatch, capsys, fault):
    class Hardware:
        """Draws attempts from the closed form's chances, and loses `fault` of the pairs."""

        def __init__(self, physics, chain, seed):
            values = {key: getattr(physics, key) for key in PaperPhysics.model_fields}
            law = PaperPhysics(**values | {"attempts": 1}).law(chain)
            self.fidelity, self.random = law.fidelities[0], np.random.default_rng(seed).random
            self.arrives = (1 - fault) * law.success_probability / self.fidelity

        def attempt(self):
            return float(self.random() < self.fidelity) if self.random() < self.arrives else None

    monkeypatch.setattr(netsquid, "_import_netsquid", lambda: None)
    monkeypatch.setattr(netsquid, "_RepeaterChain", Hardware)
    monkeypatch.setattr(netsquid, "_sampled_law", netsquid._sampled_law.__wrapped__)
    monkeypatch.setattr(sys, "argv", ["qnexp"])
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
