"""What the releases' modules held is still found under its old name."""

import importlib
import pkgutil

import pytest

import qnexp
from qnexp.moved import released


def test_every_public_name_is_found_where_a_release_kept_it():
    public = [(m, name) for m, names in released().items() for name in names if name in dir(qnexp)]
    assert len(public) > 60
    for module, name in public:
        assert pkgutil.resolve_name(f"{module}.{name}") is getattr(qnexp, name), module


def test_an_old_submodule_does_not_hide_a_function():
    importlib.import_module("qnexp.analysis.capacity.ceiling")
    assert qnexp.capacity(qnexp.Grid(rows=1, columns=2)).successes_per_slot > 0


def test_what_no_release_had_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("qnexp.physics.nothing")
    with pytest.raises(ImportError):
        from qnexp.physics.paper import RepeaterPhysics  # noqa: F401
