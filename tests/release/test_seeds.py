"""The same seeds give what the releases gave, unless the run's identity has a new revision."""

import json
from contextlib import nullcontext

import pytest

import qnexp
from tests.release import scenarios, scenarios_020, subclasses, ties

PINS = json.loads((scenarios_020.STORED / "pins.json").read_text())


def for_each_run(folder):
    runs = ties.records(folder / "runs.jsonl") | ties.records(folder / "ties.jsonl")
    return pytest.mark.parametrize("stored", runs.values(), ids=map("-".join, runs))


def run_again(release, scenario, scheduler):
    with ties.settled() if scheduler in ties.LEARNERS else nullcontext():
        return release.run(scenario, scheduler)


def is_revised(settings, released):
    """Whether a fix raised a revision. No other setting may differ."""
    changed = {
        key for key in settings | released if settings.get(key, ...) != released.get(key, ...)
    }
    assert all(key.endswith("revision") for key in changed), changed
    assert all(settings.get(key, 0) > released.get(key, 0) for key in changed)
    return bool(changed)


def assert_no_worse(result, scheduler, succeeded):
    if scheduler == "max_success":  # It is revised for allocating better, and luck differs.
        assert result.summary["succeeded"] >= min(0.93 * succeeded, succeeded - 3)


@for_each_run(scenarios.STORED)
def test_a_seeded_run_is_as_in_010(stored):
    result = run_again(scenarios, *stored["run"])
    if is_revised(result.settings, stored["settings"]):
        assert_no_worse(result, stored["run"][1], stored["succeeded"])
    else:
        assert {"run": stored["run"], **scenarios.record(result)} == stored


@for_each_run(scenarios_020.STORED)
def test_a_seeded_run_is_as_in_020(stored):
    result = run_again(scenarios_020, *stored["run"])
    if is_revised(result.settings, stored["settings"]):
        assert_no_worse(result, stored["run"][1], stored["summary"]["succeeded"])
    else:
        assert scenarios_020.digests(result, stored["tables"]) == stored["tables"]
        summary = {key: result.summary[key] for key in stored["summary"]}
        assert summary == pytest.approx(stored["summary"])


@pytest.mark.parametrize("scenario", PINS["ceilings"])
def test_a_ceiling_is_as_in_020(scenario):
    assert scenarios_020.ceiling(scenario) == pytest.approx(PINS["ceilings"][scenario], rel=1e-4)


@pytest.mark.parametrize("learner", PINS["policies"])
def test_a_training_gives_the_policy_of_020_in_the_same_place(learner, tmp_path, monkeypatch):
    import torch

    monkeypatch.setenv("QNEXP_CACHE_DIR", str(tmp_path))
    place, settings = PINS["policies"][learner]
    assert scenarios_020.train(learner).settings == settings
    files = tmp_path / place, scenarios_020.STORED / f"{learner}.ckpt"
    now, released = (torch.load(file, weights_only=True)["weights"] for file in files)
    torch.testing.assert_close(now, released, rtol=1e-3, atol=1e-4)


def test_users_subclasses_and_holders_keep_their_identities():
    released = json.loads((scenarios_020.STORED / "subclasses.json").read_text())
    now = {name: subclasses.hashes(name) for name in released}
    if qnexp.MaxSuccess().describe()["revision"] > 1:
        now["MaxSuccess"][1] = released["MaxSuccess"][1]
    assert now == released
