"""An order's simulation: it is run into its directory, unless that holds it already."""

import math
import sys
from contextlib import chdir

from hydra.core.hydra_config import HydraConfig

from qnexp.errors import DamagedRunError, InputError
from qnexp.messages import note, warn
from qnexp.runs.directory import begin_run, check_tables, finish_run, is_finished, set_aside
from qnexp.runs.pictures import complete_pictures
from qnexp.runs.record import RECORD
from qnexp.runs.rerun import why_again
from qnexp.runs.result import Result, load_run
from qnexp.runs.run import Run
from qnexp.settings import unknown_key
from qnexp.simulation.recording import TableStore
from qnexp.sweeps.composing import as_list
from qnexp.sweeps.order import Order, Reply
from qnexp.sweeps.preparing import Setup, exclusive, write_config
from qnexp.sweeps.tracking import wandb_report
from qnexp.tracking.upload import forget, is_owed, upload


def simulate(setup: Setup) -> tuple[Result, str]:
    """The result, and a remark for the terminal if it was stored or went to W&B.

    Only a sweep's run goes to W&B here. A single run is left to the command, which prints first.
    """
    order, directory, remark = setup.order, setup.order.directory, ""
    parts = setup.scenario, setup.scheduler, TableStore(directory)
    run = Run(*parts, setup.description, setup.messages, setup.chosen)
    with exclusive(order):
        if result := _stored(order, run):
            remark = " (finished earlier)"
            for line in (each for each in result.summary["warnings"] if each not in setup.messages):
                warn(line)
        else:
            begin_run(directory, run.settings, run.provenance)
            forget(directory)
            write_config(setup)
            with chdir(directory if HydraConfig.get().job.chdir else order.cwd):
                result = run.execute(sys.stderr.isatty() and not order.sweep, directory)
            finish_run(result, directory, figures=False)
        if setup.figures:
            complete_pictures(result, directory)
        is_sent = order.sweep and is_owed(setup.wandb, directory)
        if is_sent and (url := upload(wandb_report(setup, result, directory))):
            remark += f"\nW&B: {url}"
    return result, remark


def metrics_of(order: Order, result: Result) -> dict[str, float]:
    """The entries of the summary that the `metric` key names."""
    entries = {key: math.nan if each is None else each for key, each in result.summary.items()}
    numbers = {key: float(each) for key, each in entries.items() if isinstance(each, int | float)}
    names = list(map(str, as_list(order.config.get("metric"))))
    if unknown := [name for name in names if name not in numbers]:
        raise InputError(f"metric={unknown_key(unknown[0], numbers)}")
    return {name: numbers[name] for name in names}


def simulation_task(order: Order) -> Reply:
    """For sweeps that print no results."""
    result, _ = simulate(Setup(order))
    return Reply("", list(metrics_of(order, result).values()))


def _stored(order: Order, run: Run) -> Result | None:
    """This same run, if the directory holds it whole. Only a sweep puts another run aside."""
    if not is_finished(directory := order.directory):
        return None
    try:
        if not (reason := why_again(earlier := load_run(directory), run)):
            check_tables(earlier)
            return earlier
        refusal = f"{directory} already holds another run"
    except DamagedRunError as error:
        refusal, reason = str(error), f"it {str(error).removeprefix(f'{directory} ')}"
    if not order.sweep:
        raise InputError(f"{refusal}; choose another hydra.run.dir")
    folder = order.shown(set_aside(directory).parent)
    (directory / RECORD).touch()  # Even if the run had lost it, its files may now be replaced.
    note(f"A stored run is moved to {folder} and done again: {reason}")
    return None
