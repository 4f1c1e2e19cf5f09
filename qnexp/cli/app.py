"""Hydra's command line: carries out a task once, or once for each run of a sweep."""

import argparse
import re
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import OmegaConf

from qnexp import shell
from qnexp.cli.terminal import command
from qnexp.errors import InputError
from qnexp.messages import warn
from qnexp.sweeps import CONFIG_DIR
from qnexp.sweeps.composing import Composer, as_typed, explained
from qnexp.sweeps.hydra_compat import Hydra, get_args_parser, help_unchecked
from qnexp.sweeps.launching import WorkersLostError, run_task
from qnexp.sweeps.order import Order, Reply, Task
from qnexp.sweeps.overrides import as_meant
from qnexp.tracking.session import Wandb
from qnexp.tracking.upload import uploader

_ONLY_FOR_SWEEPS = re.compile(r"\+*hydra[./](launcher|sweeper|sweep)[.=]")


def run_app(task: Task, resumable: bool = True, directory: Path | None = None) -> None:
    """Carry out the task once, or once for each run of a sweep.

    `directory` is for a task that keeps nothing there, and is used unless the user names another.
    """
    with command(), explained(), help_unchecked():
        parser = get_args_parser()
        parser.prog = "qnexp"
        flags = parser.parse_intermixed_args()
        name = flags.config_name or "config"
        overrides = list(map(as_meant, flags.overrides))
        composer = Composer(flags.config_dir, flags.config_path)
        app = Hydra("qnexp", composer)
        if flags.help:
            app.app_help(name, parser, argparse.Namespace(**vars(flags) | {"overrides": overrides}))
        elif flags.cfg == "job":
            _show_config(composer, name, overrides, flags.package)
        elif flags.cfg:
            app.show_cfg(name, overrides, flags.cfg, flags.package, flags.resolve)
        elif flags.resolve:
            raise InputError("--resolve goes with --cfg job")
        elif flags.info:
            app.show_info(flags.info, name, overrides)
        elif flags.experimental_rerun:
            raise InputError("to repeat a run, use qnexp rerun DIR")
        elif flags.hydra_help or flags.shell_completion:
            hydra.main(str(CONFIG_DIR), name, version_base="1.3")(lambda _: None)()
        elif flags.multirun or app.get_mode(name, overrides) == RunMode.MULTIRUN:
            place = [shell.override("hydra.sweep.dir", directory)] if directory else []
            _sweep(composer, name, [*place, *overrides], task, resumable, says_where=not directory)
        else:
            place = [shell.override("hydra.run.dir", directory)] if directory else []
            overrides = [*place, *overrides]
            app.run(name, lambda _: _single(composer, name, overrides, task), overrides)


def _single(composer: Composer, name: str, overrides: list[str], task: Task) -> None:
    with command(), explained():  # Exits here, before Hydra adds a line of its own.
        directory = Path(HydraConfig.get().runtime.output_dir)
        config = composer.load_configuration(name, overrides, RunMode.RUN)
        config.hydra.runtime.output_dir = str(directory)
        for text in filter(_ONLY_FOR_SWEEPS.match, as_typed(config.hydra.overrides.hydra)):
            advice = "; a single run goes to hydra.run.dir" if "hydra.sweep." in text else ""
            warn(f"{text} has no effect without --multirun{advice}")
        if config.hydra.sweeper.get("params"):
            warn("hydra.sweeper.params lists a sweep, which needs --multirun; this is one run")
        try:
            run_task(task, replace(composer.order(config), directory=directory))
        finally:
            with suppress(OSError):  # Hydra has made it, even for a task that leaves it empty.
                directory.rmdir()


def _sweep(
    composer: Composer,
    name: str,
    overrides: list[str],
    task: Task,
    resumable: bool,
    says_where: bool,
) -> None:
    from qnexp.sweeps.running import Sweep  # Late, so that single runs do not load them.
    from qnexp.sweeps.searching import Search

    sweep, bar = Sweep(composer, name, overrides, task), sys.stderr.isatty()
    advice = f"\nTo do only what is missing:\n  {_again(sweep.directory)}" if resumable else ""
    try:
        if sweep.searches:
            Search(sweep, lines=True).run(bar)
        else:
            sweep.every_combination(bar, lines=True)
    except WorkersLostError as error:
        raise InputError(f"{error}{advice}") from None
    except KeyboardInterrupt:
        print(advice, file=sys.stderr)
        raise
    if failures := sweep.failures():
        raise InputError(f"{failures}. The reasons are above.{advice}")
    if says_where:
        print(f"Sweep directory: {sweep.directory}")


def _again(directory: Path) -> str:
    """This command as it was typed, into the same directory."""
    typed = sys.orig_argv
    if typed[1:2] == sys.argv[:1]:  # A script, such as `qnexp`.
        script = Path(typed[1])
        typed = ["qnexp", *typed[2:]] if script.stem == "qnexp" else typed
    kept = [word for word in typed if not word.startswith("hydra.sweep.dir=")]
    return shell.pasteable(*kept, shell.override("hydra.sweep.dir", directory))


def _show_config(composer: Composer, name: str, overrides: list[str], package: str | None) -> None:
    """`--cfg job`. The options' files list few keys, so the others come from their classes."""
    from qnexp.sweeps.preparing import every_key

    order = composer.order(composer.load_configuration(name, overrides, RunMode.RUN))
    config = OmegaConf.create(every_key(order))
    if package and package != "_global_":
        config = OmegaConf.select(config, package)
    if config is None:
        raise InputError(f"--package {package}: the config has no such key")
    print(OmegaConf.to_yaml(config).rstrip() if OmegaConf.is_config(config) else config)


def simulation_task(order: Order) -> Reply:
    ahead = Wandb(mode="disabled")  # A sweep loads W&B once for all its runs.
    if not order.sweep:
        with suppress(InputError, KeyError):  # The run itself names any mistake.
            ahead = Wandb(mode=order.config["wandb"]["mode"])
    with uploader(ahead, order.cwd) as send:
        from qnexp.cli.simulate import simulate  # Late, so that W&B loads meanwhile.

        return simulate(order, send)


def main() -> None:
    run_app(simulation_task)
