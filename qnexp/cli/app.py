"""Runs a task under Hydra, and turns Hydra's errors into a few plain lines."""

import os
import re
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from qnexp.cli.groups import CONFIG_DIR
from qnexp.cli.naming import register_resolvers
from qnexp.cli.terminal import command, show_messages
from qnexp.cli.user_code import make_importable, warn_of_shadowed_options
from qnexp.errors import InputError
from qnexp.settings import unknown_key

Task = Callable[[DictConfig, Path], None]
"""Takes the composed config and the job's directory."""

_FILE_KEY = re.compile(r"[+\w.]*\.(path|checkpoint|dir|name)")


def run_app(task: Task, resumable: bool = True) -> None:
    """Run the task once, or once for each job of a sweep."""
    register_resolvers()
    sys.argv[1:] = map(_quote_file_name, sys.argv[1:])
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Makes Hydra raise its errors rather than print them.

    def job(config: DictConfig) -> None:
        _run_job(task, config, resumable)

    with command():
        try:
            hydra.main(str(CONFIG_DIR), "config", version_base="1.3")(job)()
        except (HydraException, OmegaConfBaseException, YAMLError) as error:
            raise InputError(_explain(error)) from None


def _run_job(task: Task, config: DictConfig, resumable: bool) -> None:
    show_messages()
    hydra_config: DictConfig = HydraConfig.get()  # type: ignore[assignment]
    make_importable(hydra_config)
    warn_of_shadowed_options(hydra_config)
    directory = Path(hydra_config.runtime.output_dir)
    try:
        task(config, directory)
    except Exception as error:
        with suppress(OSError):  # Removes the directory only if the job left nothing in it.
            directory.rmdir()
        if hydra_config.mode != hydra.types.RunMode.MULTIRUN:
            with command():  # Exits here, before Hydra adds a line of its own.
                raise
        expected = isinstance(error, InputError | OSError)
        reason = str(error) if expected else traceback.format_exc()
        print(f"error in {directory.name}: {reason}", file=sys.stderr)
        advice = f"run the sweep again with hydra.sweep.dir={hydra_config.sweep.dir}"
        raise InputError(
            "not every job finished (see above); the others kept their results"
            + (f". To redo only what is missing, {advice}" if resumable else "")
        ) from None


def _quote_file_name(argument: str) -> str:
    """Hydra's grammar refuses file names with accents or brackets unless they are quoted."""
    key, _, value = argument.partition("=")
    if _FILE_KEY.fullmatch(key):
        try:
            OverridesParser.create().parse_overrides([argument])
        except HydraException:
            names = (name.replace("'", r"\'") for name in value.split(","))
            return f"{key}=" + ",".join(f"'{name}'" for name in names)
    return argument


def _explain(error: Exception) -> str:
    lines = [line for line in str(error).splitlines() if line.strip()]
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        if "submitit" in option:
            return "this launcher needs the slurm extra: pip install '.[slurm]' in qnexp's folder"
        if error.options:
            return f"{group}={option}: unknown option; choose from {', '.join(error.options)}"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r} ({lines[0]}); write group=option or key=value"
    if match := re.match(r"Could not override '([^']+)'", str(error)):
        return _unknown(match[1])
    if "Ambiguous value" in str(error):
        return f"{lines[0]}\nTo sweep over several values, add --multirun"
    return "\n".join(lines[:4])


def _unknown(key: str) -> str:
    """OmegaConf's error does not hold the known keys, so compose the groups alone to list them."""
    groups = [a for a in sys.argv[1:] if (CONFIG_DIR / a.partition("=")[0]).is_dir()]
    try:
        with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
            config = hydra.compose("config", [group.partition(",")[0] for group in groups])
    except (HydraException, ValueError):
        return f"{key}: unknown key; add --cfg job to see the keys"
    parent, _, name = key.rpartition(".")
    siblings = OmegaConf.select(config, parent) if parent else config
    if not isinstance(siblings, DictConfig):
        parent, name, siblings = "", key, config
    known = [str(each) for each in siblings if each != "_target_"]
    return f"{parent}.{unknown_key(name, known)}".lstrip(".")
