import pytest


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty policy cache."""
    monkeypatch.setenv("QNEXP_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "policies"
