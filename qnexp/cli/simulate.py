"""`qnexp`: one simulation, or a sweep with --multirun."""

from pathlib import Path

from omegaconf import DictConfig

from qnexp.cli.app import run_app
from qnexp.cli.task import Reply


def simulation_task(config: DictConfig, directory: Path) -> Reply:
    # Late, so that --help and typos answer at once.
    from qnexp.cli.jobs.simulation import simulate_job

    return simulate_job(config, directory)


def main() -> None:
    run_app(simulation_task)
