"""Weights & Biases. Whatever goes wrong here costs a warning, never a run."""

import logging
import netrc
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal
from urllib.parse import urlsplit

from pydantic import ConfigDict

from qnexp.settings import Settings

if TYPE_CHECKING:
    import polars as pl

log = logging.getLogger(__name__)

_MODES = ("online", "offline", "disabled")
_LOADED_ON_FIRST_USE = ("wandb.apis.public", "numpy", "PIL.Image", "pandas")
"""By W&B. pandas comes last, since it may not be installed."""


class Wandb(Settings):
    """The `wandb.*` keys."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    project: str = "qnexp"
    entity: str | None = None

    def effective_mode(self) -> str:
        """Under auto: WANDB_MODE if set, else online for a user who is logged in."""
        if self.mode != "auto":
            return self.mode
        if (chosen := os.environ.get("WANDB_MODE")) in _MODES:
            return str(chosen)
        return "online" if _logged_in() else "offline"


class Tracker:
    """One W&B run. If W&B is disabled or could not start, it does nothing."""

    def __init__(self) -> None:
        self._run: Any = None
        self._failed = False
        self.url: str | None = None

    @property
    def intact(self) -> bool:
        """Whether W&B has taken everything so far."""
        return self._run is not None and not self._failed

    def log(self, values: Mapping[str, Any], step: int | None = None) -> None:
        if self._run is not None:
            with self._forgiving():
                self._run.log({key: v for key, v in values.items() if v is not None}, step=step)

    def log_images(self, files: Sequence[Path]) -> None:
        if self._run is not None:
            import wandb

            with self._forgiving():
                self._run.log({f"figures/{file.stem}": wandb.Image(str(file)) for file in files})

    def log_table(self, name: str, table: "pl.DataFrame") -> None:
        if self._run is not None:
            import wandb

            with self._forgiving():
                rows = [list(row) for row in table.iter_rows()]
                self._run.log({name: wandb.Table(columns=list(table.columns), data=rows)})

    def summarize(self, summary: Mapping[str, Any]) -> None:
        if self._run is not None:
            with self._forgiving():
                self._run.summary.update(dict(summary))

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._failed:
                log.warning("W&B failed (%s); the files on disk are not affected", error)
            self._failed = True


@contextmanager
def tracked(
    settings: Wandb,
    directory: Path,
    *,
    name: str,
    job_type: str,
    config: Mapping[str, Any],
    group: str | None = None,
) -> Iterator[Tracker]:
    """A W&B run kept under `directory`, and finished on leaving so that no later job joins it."""
    tracker, mode = Tracker(), settings.effective_mode()
    if mode != "disabled":
        with tracker._forgiving():
            details = {"name": name, "job_type": job_type, "config": dict(config), "group": group}
            tracker._run = _start(settings, mode, directory, details)
            tracker.url = tracker._run.url if mode == "online" else None
    exit_code = 1
    try:
        yield tracker
        exit_code = 0
    finally:
        if tracker._run is not None:
            with tracker._forgiving():
                tracker._run.finish(exit_code)


def warm_up(mode: str) -> None:
    """Do now what would make the first `tracked` slow. That call reports anything broken."""
    with suppress(Exception):
        wandb = _imported(mode)
        if mode == "offline":
            wandb.setup(wandb.Settings(mode=mode, silent=True))
        for module in _LOADED_ON_FIRST_USE:
            import_module(module)


def _imported(mode: str) -> Any:
    if mode == "offline":
        os.environ["WANDB_ERROR_REPORTING"] = "false"  # Or W&B reports its crashes online.
    return import_module("wandb")


def _start(settings: Wandb, mode: str, directory: Path, details: dict[str, Any]) -> Any:
    wandb = _imported(mode)
    try:
        return wandb.init(
            mode=mode,
            project=settings.project,
            entity=settings.entity,
            dir=directory,
            reinit="create_new",
            # System metrics would describe the upload, and probing for them is slow.
            settings=wandb.Settings(
                silent=True,
                console="off",
                init_timeout=30,
                x_disable_stats=True,
                x_disable_meta=True,
                x_save_requirements=False,
            ),
            **details,
        )
    except Exception as error:
        if mode == "offline":
            raise
        log.warning("W&B could not go online (%s); logging offline for `wandb sync`", error)
        return _start(settings, "offline", directory, details)


def _logged_in() -> bool:
    """Whether W&B would find credentials, judged without a prompt or the network."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlsplit(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    chosen = os.environ.get("NETRC")
    for file in [chosen] if chosen else ["~/.netrc", "~/_netrc"]:
        try:
            return host in netrc.netrc(Path(file).expanduser()).hosts
        except (OSError, ValueError, netrc.NetrcParseError):
            continue
    return False
