"""Makes a policy's picks the same on every processor.

Two paths that look alike to a policy have equal rows, but a processor's matrix routines may round
their scores differently, and that then decides the pick. Here the first of equal rows always wins.

Run under a release, `python -m tests.release.ties` prints that release's ties.jsonl: the records
of runs.jsonl that such rounding had decided, made again without it.
"""

import json
from importlib import import_module
from unittest.mock import patch

import numpy as np

import qnexp

LEARNERS = ("ppo", "a2c", "dqn")


def settled():
    from qnexp.learning.policy import Policy

    plain = Policy.scorer

    def scorer(policy):
        score = plain(policy)

        def each_row_once(rows):
            distinct, place = np.unique(rows, axis=0, return_inverse=True)
            return score(distinct)[place.ravel()]

        return each_row_once

    return patch.object(Policy, "scorer", scorer)


def records(file):
    return {tuple(each["run"]): each for each in map(json.loads, file.read_text().splitlines())}


if __name__ == "__main__":
    name = {"0.1.0": "scenarios", "0.2.0": "scenarios_020"}[qnexp.__version__]
    release = import_module(f"tests.release.{name}")
    record = getattr(release, "record", None) or release._record
    for run, stored in records(release.STORED / "runs.jsonl").items():
        if run[1] in LEARNERS:
            with settled():
                made = record(release.run(*run))
            if made["tables"] != stored["tables"]:
                print(json.dumps({"run": run, **made}))
