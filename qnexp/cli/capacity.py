"""`qnexp capacity`: the most that any scheduler could deliver in a scenario."""

from pathlib import Path

from omegaconf import DictConfig

from qnexp.cli.app import run_app
from qnexp.cli.launching import Reply


def _capacity(config: DictConfig, directory: Path) -> Reply:
    # Late, so that --help and typos answer at once.
    from qnexp.cli.jobs.capacity import capacity_job

    return capacity_job(config, directory)


def main() -> None:
    run_app(_capacity, resumable=False)
