"""`qnexp train`. Its work is imported late, so that --help and mistakes answer at once."""

import sys

from qnexp.cli.app import run_app
from qnexp.sweeps.order import Order, Reply


def main() -> None:
    # Hydra wants all overrides in one stretch, and lets a later one win.
    is_override = ["=" in each and not each.startswith("-") for each in sys.argv]
    first = is_override.index(True) if any(is_override) else len(sys.argv)
    sys.argv[first:first] = ["scheduler=ppo", "hydra/help=train"]
    run_app(training_task)


def training_task(order: Order) -> Reply:
    from qnexp.cli.training import train

    return train(order)
