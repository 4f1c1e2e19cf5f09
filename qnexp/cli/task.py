"""What a command does for each config, and how one job of it is carried out."""

import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from qnexp.cli.keys import as_typed
from qnexp.cli.mistakes import null_hints
from qnexp.cli.terminal import plain_reason
from qnexp.cli.user_code import make_importable, warn_of_shadowed_options
from qnexp.errors import InputError


class Reply(NamedTuple):
    """What a finished job hands back to its sweep."""

    line: str
    """For the terminal."""
    metric: float | list[float] | None = None
    """For a sweeper."""


Task = Callable[[DictConfig, Path], Reply | None]
"""Takes the composed config and the job's directory."""


def in_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


def run_task(task: Task, config: DictConfig) -> Reply | None:
    hydra: DictConfig = HydraConfig.get()  # type: ignore[assignment]
    make_importable(hydra)
    warn_of_shadowed_options(hydra)
    directory = Path(hydra.runtime.output_dir)
    try:
        return task(config, directory)
    except Exception as error:
        if isinstance(error, BrokenPipeError):
            raise
        reason = plain_reason(error, directory)
        with suppress(OSError):  # Removes the directory only if the job left nothing in it.
            directory.rmdir()
        hints = null_hints(as_typed(hydra.overrides.task), reason)
        if reason is not None:
            raise InputError("\n".join([reason, *hints])) from None
        for hint in hints:
            error.add_note(hint)
        raise


def run_sweep_task(task: Task, config: DictConfig) -> Reply | None:
    """Fails with text alone, which can travel from another process or machine."""
    try:
        return run_task(task, config)
    except InputError:
        raise
    except Exception:
        raise InputError(traceback.format_exc().rstrip()) from None
