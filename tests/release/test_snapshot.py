import json

import pytest

from tests.release.snapshot import FILE, RUNS, outcome


@pytest.mark.parametrize("run", RUNS)
def test_a_seed_gives_what_the_snapshot_holds(run):
    assert outcome(run) == json.loads(FILE.read_text())[run], "if that is meant: make snapshot"
