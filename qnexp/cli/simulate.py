"""`qnexp`: one simulation, or a sweep with --multirun."""

from contextlib import suppress
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from qnexp.cli.app import run_app
from qnexp.cli.task import Reply, in_sweep
from qnexp.errors import InputError
from qnexp.tracking.session import Wandb
from qnexp.tracking.upload import uploader


def simulation_task(config: DictConfig, directory: Path) -> Reply:
    with uploader(_logging_ahead(config), Path(HydraConfig.get().runtime.cwd)) as send:
        # Late, so that --help and typos answer at once, and W&B loads meanwhile.
        from qnexp.cli.jobs.simulation import simulate_job

        return simulate_job(config, directory, send)


def _logging_ahead(config: DictConfig) -> Wandb:
    """What to load W&B for. A sweep loads it once for all jobs, and a job names any mistake."""
    if not in_sweep():
        with suppress(InputError, OmegaConfBaseException, AttributeError):
            return Wandb(mode=config.wandb.mode)
    return Wandb(mode="disabled")


def main() -> None:
    run_app(simulation_task)
