"""Where runs go: to a server, or to files that wait to be sent.

W&B's library is asked, since it knows its settings files and logins.
"""

import logging
import os
import re
import shutil
from contextlib import redirect_stderr, suppress
from importlib import import_module
from io import StringIO
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import ConfigDict, field_validator

from qnexp.caches import find_room_for_caches
from qnexp.settings import Settings
from qnexp.shell import pasteable

log = logging.getLogger(__name__)

_OFFLINE = "offline-run-*"
_LOSS = re.compile(r'"level":"ERROR[^"]*","msg":"(filestream|runfiles|file transfer)')
_MODES = {"dryrun": "offline", "run": "online", "shared": "online"}
"""W&B's other names for them."""
_LOADED_ON_FIRST_USE = ("wandb.apis.public", "numpy", "PIL.Image", "pandas")
"""By W&B. pandas comes last, since it may not be installed."""
LONGEST_NAME, _LONGEST_TAG = 128, 64


class Destination(NamedTuple):
    mode: str
    project: str = "qnexp"
    entity: str | None = None
    host: str = ""
    obstacle: str | None = None
    """Why it is offline though the user asked for online."""

    def address(self) -> str:
        return f"{self.host}/{self.entity or ''}/{self.project}"


class Wandb(Settings):
    """The `wandb.*` keys. What they leave open, W&B's own settings decide."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    project: str | None = None
    entity: str | None = None
    group: str | None = None
    """Unless it or WANDB_RUN_GROUP is set, a sweep's jobs are grouped by the sweep's folder."""
    tags: tuple[str, ...] = ()
    """Added to those of WANDB_TAGS."""

    @field_validator("tags", mode="before")
    @classmethod
    def _listed(cls, tags: object) -> object:
        return tags if isinstance(tags, list | tuple) else () if tags is None else [tags]

    @field_validator("tags")
    @classmethod
    def _as_long_as_wandb_allows(cls, tags: tuple[str, ...]) -> tuple[str, ...]:
        if not all(0 < len(tag) <= _LONGEST_TAG for tag in tags):
            raise ValueError(f"W&B allows tags of 1 to {_LONGEST_TAG} characters")
        return tags

    @field_validator("project")
    @classmethod
    def _as_wandb_allows(cls, name: str | None) -> str | None:
        if name and (len(name) > LONGEST_NAME or set(name) & set("/\\#?%:")):
            raise ValueError(f"W&B allows {LONGEST_NAME} characters, and none of / \\ # ? % :")
        return name

    def chosen_group(self, default: str | None) -> str | None:
        return self.group or os.environ.get("WANDB_RUN_GROUP") or default

    def all_tags(self) -> list[str]:
        theirs = filter(None, os.environ.get("WANDB_TAGS", "").split(","))
        return list(dict.fromkeys([*theirs, *self.tags]))

    def is_off(self) -> bool:
        """Whether it is plain, without loading W&B, that nothing is logged."""
        return self._stated_mode() == "disabled"

    def destination(self) -> Destination:
        """Found with no prompt and no network. Raises if W&B or its settings are broken."""
        if self.is_off():
            return Destination("disabled")
        theirs, stated = _their_settings(), self._stated_mode()
        mode = stated or theirs.mode
        found = Destination(
            _MODES.get(mode, mode),
            self.project or theirs.project or "qnexp",
            self.entity or theirs.entity,
            theirs.base_url,
        )
        if found.mode != "online":
            return found
        try:
            if _logged_in(found.host):
                return found
            obstacle = f"you are not logged in to {found.host}" if stated else None
        except Exception as error:  # Such as a key of the wrong form.
            obstacle = str(error)
        return found._replace(mode="offline", obstacle=obstacle)

    def _stated_mode(self) -> str | None:
        return self.mode if self.mode != "auto" else os.environ.get("WANDB_MODE")


def warm_up(settings: Wandb) -> None:
    """Do now what would make the first run slow. That run reports anything broken."""
    with suppress(Exception):
        if settings.destination().mode != "disabled":
            for module in _LOADED_ON_FIRST_USE:
                import_module(module)


def _their_settings() -> Any:
    # W&B would report its crashes online, even for a user who logs offline.
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    find_room_for_caches()
    import wandb

    with redirect_stderr(StringIO()):  # It lists the files that it reads.
        return wandb.setup().settings


def _logged_in(host: str) -> bool:
    from wandb.sdk.lib import wbauth  # `wandb.login` would rewrite the user's settings file.

    found = wbauth.authenticate_session(
        host=host, source="qnexp", prompt=False, update_session=False
    )
    return found is not None and found.host.is_same_url(host)


# What is kept on disk: runs that wait to be sent, and a sweep's outage.


class Outage:
    """That W&B's server cannot be used, noted where a sweep's jobs on any machine will see it."""

    def __init__(self, directory: Path, sweep_directory: Path | None = None) -> None:
        self._directory = directory
        self._note = sweep_directory and sweep_directory / ".wandb-outage"

    def is_known(self) -> bool:
        return bool(self._note and self._note.exists())

    def report(self, reason: str) -> None:
        if not self._note:
            log.warning(
                "W&B: %s, so the run is kept offline. To send it later:\n  %s",
                *(reason, _sync_command(self._directory, "wandb")),
            )
        elif not self.is_known():
            self._note.touch()
            log.warning("W&B: %s, so the rest of this sweep is logged offline", reason)

    def end(self) -> None:
        """At the end of a sweep."""
        if self._note and self.is_known():
            self.forget()
            log.warning(
                "Not every run reached W&B. To send them, run the sweep again into %s, or:\n  %s",
                *(self._note.parent, _sync_command(self._note.parent, "*/wandb")),
            )

    def forget(self) -> None:
        if self._note:
            self._note.unlink(missing_ok=True)


def _sync_command(directory: Path, folders: str) -> str:
    return pasteable("wandb", "sync", directory) + os.sep + str(Path(folders, _OFFLINE))


def refusal(run_folder: Path) -> str | None:
    """W&B finishes a run as usual when its server turns data down, and notes that only in a log."""
    with suppress(OSError):
        if _LOSS.search((run_folder / "logs/debug-internal.log").read_text("utf-8", "replace")):
            return "the server refused a part of the run"
    return None


def keep_for_sync(run_folder: Path) -> None:
    """An online run has the same files as an offline one. The name is how users find them."""
    for mark in run_folder.glob("*.synced"):
        mark.unlink()
    run_folder.rename(run_folder.with_name(f"offline-{run_folder.name}"))


def offline_runs(directory: Path) -> dict[str, bool]:
    """The id of each, and whether `wandb sync` has sent it."""
    return {
        file.stem.removeprefix("run-"): file.with_name(f"{file.name}.synced").exists()
        for file in directory.glob(f"wandb/{_OFFLINE}/run-*.wandb")
    }


def discard(directory: Path, pattern: str = _OFFLINE) -> None:
    for folder in directory.glob(f"wandb/{pattern}"):
        shutil.rmtree(folder, ignore_errors=True)
