"""Hydra's command line: carries out a task once, or once for each run of a sweep."""

import argparse
import os
import re
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import hydra
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from qnexp import CONFIG_DIR
from qnexp.errors import InputError
from qnexp.messages import warn
from qnexp.shell import override, pasteable
from qnexp.sweeps.composing import Composer, as_if_running, as_typed, explained
from qnexp.sweeps.hydra_compat import Callbacks, Hydra, get_args_parser
from qnexp.sweeps.launching import UnfinishedError, as_job, run_task
from qnexp.sweeps.order import Order, Reply, Task
from qnexp.sweeps.overrides import as_meant
from qnexp.tracking.tracker import Wandb
from qnexp.tracking.upload import uploader

_ONLY_FOR_SWEEPS = re.compile(r"\+*hydra[./](launcher|sweeper|sweep)[.=]")


@explained()
def run_app(task: Task, resumable: bool = True) -> None:
    """`resumable` says whether the task skips work that a sweep's directory holds already."""
    # From Python 3.14, argparse refuses one of Hydra's help texts, which is not a `str`.
    argparse._ActionsContainer._check_help = lambda *_: None  # type: ignore  # noqa: SLF001
    parser = get_args_parser()
    parser.prog = "qnexp"
    flags = parser.parse_intermixed_args()
    name, overrides = flags.config_name or "config", list(map(as_meant, flags.overrides))
    composer = Composer(flags.config_dir, flags.config_path)
    app, flags.overrides = Hydra("qnexp", composer), overrides
    if flags.help:
        app.app_help(name, parser, flags)
    elif flags.cfg == "job" or (flags.resolve and not flags.cfg):
        _show(composer.order(composer.load_configuration(name, overrides, RunMode.RUN)), flags)
    elif flags.cfg:
        app.show_cfg(name, overrides, flags.cfg, flags.package, flags.resolve)
    elif flags.info:
        app.show_info(flags.info, name, overrides)
    elif flags.experimental_rerun:
        raise InputError("to repeat a run, use qnexp rerun DIR")
    elif flags.hydra_help or flags.shell_completion:
        hydra.main(str(CONFIG_DIR), name, version_base="1.3")(lambda _: None)()
    elif flags.multirun or app.get_mode(name, overrides) == RunMode.MULTIRUN:
        _sweep(composer, name, overrides, task, resumable)
    else:
        _single(composer, composer.load_configuration(name, overrides, RunMode.RUN), task)


def _single(composer: Composer, config: DictConfig, task: Task) -> None:
    own, callbacks = config.hydra, Callbacks(config)
    for text in filter(_ONLY_FOR_SWEEPS.match, as_typed(own.overrides.hydra)):
        advice = "; a single run goes to hydra.run.dir" if "hydra.sweep." in text else ""
        warn(f"{text} has no effect without --multirun{advice}")
    if own.sweeper.get("params"):
        warn("hydra.sweeper.params lists a sweep, which needs --multirun; this is one run")
    with as_if_running(config):
        directory = Path(os.path.abspath(own.run.dir))  # noqa: PTH100
    own.mode, own.runtime.output_dir = RunMode.RUN, str(directory)
    order = replace(composer.order(config), directory=directory)
    callbacks.on_run_start(config=config, config_name=own.job.config_name)
    job = as_job(lambda: run_task(task, order), order, config, callbacks)
    callbacks.on_run_end(config=config, config_name=own.job.config_name, job_return=job)
    _ = job.return_value  # Raises what the task raised.


def _sweep(composer: Composer, name: str, words: list[str], task: Task, resumable: bool) -> None:
    from qnexp.sweeps.running import Sweep  # Late, so that single runs do not load it.

    sweep = Sweep(composer, words, task, sys.stderr.isatty(), name)
    typed = [word for word in sys.orig_argv if not word.startswith("hydra.sweep.dir=")]
    if Path(typed[1]).stem == "qnexp":  # The installed script, after its interpreter.
        typed[:2] = ["qnexp"]
    again = pasteable(*typed, override("hydra.sweep.dir", sweep.directory))
    advice = f"\nTo do only what is missing:\n  {again}" if resumable else ""
    try:
        sweep.run()
    except UnfinishedError as error:
        raise InputError(f"{error}{advice}") from None
    except KeyboardInterrupt:
        print(advice, file=sys.stderr)
        raise
    if sweep.directory.exists():
        print(f"Sweep directory: {sweep.directory}")


def _show(order: Order, flags: argparse.Namespace) -> None:
    """`--cfg job`. The options' files list few keys, so the others come from their classes."""
    from qnexp.sweeps.preparing import Setup

    config = OmegaConf.create(Setup(order).description.config)
    key = (flags.package or "").removeprefix("_global_")
    if (shown := OmegaConf.select(config, key)) is None:
        raise InputError(f"--package {key}: the config has no such key")
    print(OmegaConf.to_yaml(shown).rstrip() if OmegaConf.is_config(shown) else shown)


def main() -> None:
    """`qnexp`: simulate, write the run directory, then report."""
    run_app(_simulate)


def _simulate(order: Order) -> Reply:
    ahead = Wandb(mode="disabled")  # A sweep loads W&B once for all its runs.
    if not order.sweep:
        with suppress(InputError, KeyError):  # The run itself names any mistake.
            ahead = Wandb(mode=order.config["wandb"]["mode"])
    with uploader(ahead, order.cwd) as send:
        # Late, so that W&B loads meanwhile.
        from qnexp.cli.summary import summary_line, summary_table
        from qnexp.sweeps.preparing import Setup
        from qnexp.sweeps.simulating import metrics_of, simulate
        from qnexp.sweeps.tracking import wandb_report

        result, remark = simulate(setup := Setup(order))
        if not order.sweep:
            place = f"Run directory: {order.shown(order.directory)}{remark}"
            print(summary_table(result), place, sep="\n", flush=True)
            if not setup.wandb.is_off():
                send(wandb_report(setup, result, order.directory))
    metrics = metrics_of(order, result)
    figures = [f"{name} = {value:g}" for name, value in metrics.items()]
    if figures and not order.sweep:
        print(", ".join(figures))
    return Reply(", ".join([summary_line(result.summary), *figures]) + remark, [*metrics.values()])
