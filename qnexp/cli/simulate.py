"""`qnexp`: one simulation, or a sweep with --multirun."""

from pathlib import Path

from omegaconf import DictConfig

from qnexp.cli.app import run_app


def _simulate(config: DictConfig, directory: Path) -> None:
    from qnexp.cli.jobs.simulation import (
        simulate_job,  # Late, so that --help and typos answer at once.
    )

    simulate_job(config, directory)


def main() -> None:
    run_app(_simulate)
