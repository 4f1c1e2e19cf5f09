"""Reads back what W&B recorded offline."""

import json
import subprocess
import sys


def offline_run(directory):
    """The one run under the directory: its `run` record, summary and history rows."""
    (file,) = directory.glob("wandb/offline-run-*/*.wandb")
    inspect = [sys.executable, "-m", "wandb", "leet", "inspect", "--json", str(file)]
    records = [json.loads(line) for line in subprocess.check_output(inspect).splitlines()]

    def of(kind):
        return [record[kind] for record in records if record["type"] == kind]

    summary = {key: value for each in of("summary") for key, value in each["update"].items()}
    return of("run")[0], summary, [each["item"] for each in of("history")]
