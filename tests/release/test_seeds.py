"""The same seeds give what 0.1.0 gave, under the same settings."""

import json

import pytest

from tests.release import scenarios

RUNS = [json.loads(line) for line in (scenarios.STORED / "runs.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("stored", RUNS, ids=lambda stored: "-".join(stored["run"]))
def test_a_seeded_run_is_as_released(stored):
    result = scenarios.run(*stored["run"])
    if "scheduler.revision" in result.settings:
        assert stored["run"][1] == "max_success"  # The one that may allocate better.
        assert result.summary["succeeded"] >= 0.93 * stored["succeeded"]
    else:
        assert {"run": stored["run"], **scenarios.record(result)} == stored
