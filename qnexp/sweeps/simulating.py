"""An order's simulation: it is run into its directory, unless that holds it already."""

import logging
import math
import sys
from contextlib import chdir
from typing import NamedTuple

from qnexp.errors import DamagedRunError, InputError
from qnexp.messages import note
from qnexp.runs.directory import begin_run, check_tables, finish_run, is_finished, set_aside
from qnexp.runs.pictures import complete_pictures
from qnexp.runs.record import config_text
from qnexp.runs.rerun import why_again
from qnexp.runs.result import Result, load_run
from qnexp.runs.run import Run
from qnexp.settings import unknown_key
from qnexp.simulation.recording import DiskStore
from qnexp.sweeps.order import Order, Reply
from qnexp.sweeps.preparing import Setup, exclusive, set_up, write_config
from qnexp.sweeps.tracking import wandb_report
from qnexp.tracking.upload import forget, is_owed, upload


class Simulated(NamedTuple):
    setup: Setup
    result: Result
    is_new: bool
    """False if the directory held it already."""
    url: str | None = None
    """Where W&B shows a sweep's run."""

    def metrics(self) -> dict[str, float]:
        """The values that the `metric` key names."""
        entries = {k: math.nan if each is None else each for k, each in self.result.summary.items()}
        numbers = {k: float(each) for k, each in entries.items() if isinstance(each, int | float)}
        for name in self.setup.metrics:
            if name not in numbers:
                raise InputError(f"metric={unknown_key(name, numbers)}")
        return {name: numbers[name] for name in self.setup.metrics}


def simulate_order(order: Order) -> Simulated:
    """A sweep's run goes to W&B here. A single run is left to the command, which prints first."""
    setup, directory = set_up(order), order.directory
    with order.listening():
        parts = setup.scenario, setup.scheduler, DiskStore(directory)
        run = Run(*parts, setup.description, setup.messages, setup.chosen)
    with exclusive(order):
        result = stored = _stored(setup, run)
        if result is None:
            begin_run(directory, run.settings, run.provenance)
            forget(directory)
            write_config(setup)
            shows_bar = sys.stderr.isatty() and not order.sweep
            result = run.execute(shows_bar, directory, warns=not order.sweep)
            finish_run(result, directory, setup.figures)
        elif setup.figures:
            complete_pictures(result, directory)
        order.said.extend((logging.WARNING, line) for line in result.summary["warnings"])
        url = None
        with chdir(order.cwd):  # W&B looks for a settings file there.
            if order.sweep and is_owed(setup.wandb, directory):
                url = upload(wandb_report(setup, result, directory))
    return Simulated(setup, result, stored is None, url)


def simulation_task(order: Order) -> Reply:
    """For sweeps that print no results."""
    return Reply("", list(simulate_order(order).metrics().values()))


def _stored(setup: Setup, run: Run) -> Result | None:
    """This same run, if the directory holds it whole. Only a sweep puts another run aside."""
    order, directory = setup.order, setup.order.directory
    if not is_finished(directory):
        return None
    try:
        earlier = load_run(directory)
        if not (reason := why_again(earlier, run)):
            check_tables(earlier)
            return earlier
        if not order.sweep:
            raise InputError(f"{directory} already holds another run; choose another hydra.run.dir")
    except DamagedRunError as error:
        if not (order.sweep or _has_config(setup)):
            raise InputError(
                f"{error}. It may be another run; choose another hydra.run.dir"
            ) from None
        reason = f"it {str(error).removeprefix(f'{directory} ')}"
    with order.listening():
        if order.sweep:
            folder = order.shown(set_aside(directory).parent)
            note(f"A stored run is moved to {folder} and done again: {reason}")
        else:
            note(f"The stored run is done again: {reason}")
    return None


def _has_config(setup: Setup) -> bool:
    """Whether `write_config` wrote this very run's config in its directory."""
    file = setup.order.directory / ".hydra/config.yaml"
    return file.is_file() and file.read_text("utf-8", "replace") == config_text(setup.config)
