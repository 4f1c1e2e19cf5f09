"""Hydra's command line: runs a task once, or once for each job of a sweep."""

import argparse
import logging
import re
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from qnexp import shell
from qnexp.cli.terminal import command
from qnexp.errors import InputError
from qnexp.sweeps.composing import Composer, explained
from qnexp.sweeps.config import CONFIG_DIR, as_typed
from qnexp.sweeps.hydra_compat import Hydra, get_args_parser, help_unchecked
from qnexp.sweeps.launching import Reply, Task, WorkersLostError, in_sweep, run_task
from qnexp.sweeps.naming import register_resolvers
from qnexp.sweeps.overrides import quote_file_names
from qnexp.tracking.session import Wandb
from qnexp.tracking.upload import uploader

log = logging.getLogger(__name__)

_ONLY_FOR_SWEEPS = re.compile(r"\+*hydra[./](launcher|sweeper|sweep)[.=]")


def run_app(task: Task, resumable: bool = True, directory: Path | None = None) -> None:
    """Run the task once, or once for each job of a sweep.

    `directory` is for a task that keeps nothing there, and is used unless the user names another.
    """
    with command(), explained(), help_unchecked():
        parser = get_args_parser()
        parser.prog = "qnexp"
        flags = parser.parse_intermixed_args()
        name = flags.config_name or "config"
        overrides = list(map(quote_file_names, flags.overrides))
        app = start_hydra(flags.config_dir, flags.config_path)
        if flags.help:
            app.app_help(name, parser, argparse.Namespace(**vars(flags) | {"overrides": overrides}))
        elif flags.cfg:
            app.show_cfg(name, overrides, flags.cfg, flags.package, flags.resolve)
        elif flags.resolve:
            raise InputError("--resolve goes with --cfg job")
        elif flags.info:
            app.show_info(flags.info, name, overrides)
        elif flags.hydra_help or flags.shell_completion or flags.experimental_rerun:
            hydra.main(str(CONFIG_DIR), name, version_base="1.3")(partial(_single, task))()
        elif flags.multirun or app.get_mode(name, overrides) == RunMode.MULTIRUN:
            place = [shell.override("hydra.sweep.dir", directory)] if directory else []
            _sweep(app, name, [*place, *overrides], task, resumable)
        else:
            place = [shell.override("hydra.run.dir", directory)] if directory else []
            app.run(name, partial(_single, task), [*place, *overrides])


def start_hydra(config_dir: str | None = None, config_path: str | None = None) -> Hydra:
    """Leaves Hydra's global instance alone, which a notebook may be using."""
    hydra.version.setbase("1.3")
    register_resolvers()
    return Hydra("qnexp", Composer(config_dir, config_path))


def _single(task: Task, config: DictConfig) -> None:
    with command():  # Exits here, before Hydra adds a line of its own.
        _warn_of_sweep_keys(HydraConfig.get())
        run_task(task, config)


def _warn_of_sweep_keys(hydra: Any) -> None:
    for text in filter(_ONLY_FOR_SWEEPS.match, as_typed(hydra.overrides.hydra)):
        advice = "; a single run goes to hydra.run.dir" * ("hydra.sweep." in text)
        log.warning("%s has no effect without --multirun%s", text, advice)
    if hydra.sweeper.get("params"):
        log.warning("hydra.sweeper.params lists a sweep, which needs --multirun; this is one run")


def _sweep(app: Hydra, name: str, overrides: list[str], task: Task, resumable: bool) -> None:
    from qnexp.sweeps.sweeping import Sweep  # Late, so that single runs do not load it.

    sweep = Sweep(app, name, overrides, task)
    advice = f"\nTo do only what is missing:\n  {_again(sweep.directory)}" * resumable
    try:
        sweep.run(bar=sys.stderr.isatty(), lines=True)
    except WorkersLostError as error:
        raise InputError(f"{error}{advice}") from None
    except KeyboardInterrupt:
        print(advice, file=sys.stderr)
        raise
    if failures := sweep.failures():
        raise InputError(f"{failures}. The reasons are above.{advice}")


def _again(directory: Path) -> str:
    """This command as it was typed, into the same directory."""
    typed = sys.orig_argv
    if typed[1:2] == sys.argv[:1]:  # A script, such as `qnexp`.
        script = Path(typed[1])
        typed = ["qnexp", *typed[2:]] if script.stem == "qnexp" else typed
    kept = [word for word in typed if not word.startswith("hydra.sweep.dir=")]
    return shell.pasteable(*kept, shell.override("hydra.sweep.dir", directory))


def simulation_task(config: DictConfig, directory: Path) -> Reply:
    with uploader(_logging_ahead(config), Path(HydraConfig.get().runtime.cwd)) as send:
        # Late, so that --help and typos answer at once, and W&B loads meanwhile.
        from qnexp.cli.simulate import simulate_job

        return simulate_job(config, directory, send)


def _logging_ahead(config: DictConfig) -> Wandb:
    """What to load W&B for. A sweep loads it once for all jobs, and a job names any mistake."""
    if not in_sweep():
        with suppress(InputError, OmegaConfBaseException, AttributeError):
            return Wandb(mode=config.wandb.mode)
    return Wandb(mode="disabled")


def main() -> None:
    run_app(simulation_task)
