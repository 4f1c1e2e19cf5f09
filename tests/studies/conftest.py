import pytest


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QNEXP_CACHE_DIR", str(tmp_path / "cache"))


@pytest.fixture
def one_link(tmp_path):
    """A flow over 25 km. It streams floor(slot/τ) · p pairs a slot, with τ = 1 µs + 25 · 5 µs."""
    (tmp_path / "link.csv").write_text("source,target,length_km\na,b,25\n")
    return ["topology=file", "topology.path=link.csv", "physics=repeater", "arrivals=flows"]
