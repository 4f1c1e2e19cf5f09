"""`qnexp train`: get a policy through the cache, and write it out with its learning curve."""

import sys
from pathlib import Path

from omegaconf import DictConfig

from qnexp.cli.app import run_app


def main() -> None:
    # Hydra wants all overrides in one stretch, and lets a later one win.
    is_override = ["=" in each and not each.startswith("-") for each in sys.argv]
    first = is_override.index(True) if any(is_override) else len(sys.argv)
    sys.argv[first:first] = ["scheduler=ppo", "hydra/help=train"]
    run_app(training_task)


def training_task(config: DictConfig, directory: Path) -> None:
    from qnexp.cli.training import train  # Late, so that --help and typos answer at once.

    train(config, directory)
