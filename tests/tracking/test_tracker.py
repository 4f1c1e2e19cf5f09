import pytest

from qnexp.tracking.tracker import Wandb, tracked


@pytest.fixture
def no_choice(monkeypatch):
    monkeypatch.delenv("WANDB_MODE")
    return monkeypatch


def test_auto_is_offline_without_a_login(no_choice):
    assert Wandb().effective_mode() == "offline"


def test_auto_is_online_with_a_key(no_choice):
    no_choice.setenv("WANDB_API_KEY", "x")
    assert Wandb().effective_mode() == "online"
    assert Wandb(mode="offline").effective_mode() == "offline"


@pytest.mark.parametrize(
    ("netrc", "mode"),
    [
        ("machine api.wandb.ai login user password x", "online"),
        ("machine example.org login user password x", "offline"),
        ("nonsense", "offline"),
    ],
)
def test_auto_reads_the_login_from_netrc(no_choice, tmp_path, netrc, mode):
    (tmp_path / "netrc").write_text(netrc)
    no_choice.setenv("NETRC", str(tmp_path / "netrc"))
    assert Wandb().effective_mode() == mode


def test_a_failure_online_falls_back_to_offline_and_then_to_nothing(monkeypatch, tmp_path, caplog):
    modes = []

    def failing_init(mode, **_):
        modes.append(mode)
        raise RuntimeError("out of order")

    monkeypatch.setattr("wandb.init", failing_init)
    with tracked(Wandb(mode="online"), tmp_path, name="a", job_type="b", config={}) as tracker:
        tracker.log({"x": 1})
    assert modes == ["online", "offline"]
    assert "out of order" in caplog.text
