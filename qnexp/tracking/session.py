"""Where runs go: to a server if the user asks, and otherwise to files that wait to be sent."""

import os
import shutil
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, ConfigDict, Field, field_validator

from qnexp.caches import find_room_for_caches
from qnexp.messages import note, warn
from qnexp.settings import Settings
from qnexp.shell import pasteable

LONGEST_NAME = 128
OFFLINE_RUNS = "wandb/offline-run-*"
_MODES = {"dryrun": "offline", "run": "online", "shared": "online"}
"""W&B's other names for its modes."""


class Destination(NamedTuple):
    mode: str
    project: str = "qnexp"
    entity: str | None = None
    host: str = ""
    obstacle: str | None = None
    """Why the mode is offline though the user asked for online."""

    def address(self) -> str:
        return f"{self.host}/{self.entity or ''}/{self.project}"


def _listed(tags: object) -> object:
    return tags if isinstance(tags, list | tuple) else () if tags is None else [tags]


Tag = Annotated[str, Field(min_length=1, max_length=64)]


class Wandb(Settings):
    """The `wandb.*` keys. What they leave open, W&B's own settings decide.

    Args:
        mode: `online`, `offline`, or `disabled`, which is the fastest. `auto` follows
            `WANDB_MODE`. Without that, a run goes online only if its project is named or a sweep
            agent started it.
        project: Naming one sends the run there. A run that names none belongs to `qnexp`.
        entity: The user or team that owns the project.
        group: The default is `WANDB_RUN_GROUP`, or else the sweep's folder.
        tags: They are added to those of `WANDB_TAGS`.
    """

    model_config = ConfigDict(coerce_numbers_to_str=True)

    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    project: str | None = None
    entity: str | None = None
    group: str | None = None
    tags: Annotated[tuple[Tag, ...], BeforeValidator(_listed)] = ()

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
        project, mode = self.project or theirs.project, stated or theirs.mode
        entity, host = self.entity or theirs.entity, theirs.base_url
        found = Destination(_MODES.get(mode, mode), project or "qnexp", entity, host)
        if found.mode != "online":
            return found
        if not (stated or project or theirs.sweep_id):  # A login alone is no request.
            return found._replace(mode="offline")
        if obstacle := _why_not_logged_in(host):
            return found._replace(mode="offline", obstacle=obstacle)
        return found

    def _stated_mode(self) -> str | None:
        return self.mode if self.mode != "auto" else os.environ.get("WANDB_MODE")


def _their_settings() -> Any:
    # W&B would report its crashes online, even for a user who logs offline.
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    find_room_for_caches()
    import wandb

    with redirect_stderr(StringIO()):  # It lists the files that it reads.
        return wandb.setup().settings


def _why_not_logged_in(host: str) -> str | None:
    from wandb.sdk.lib import wbauth  # `wandb.login` would rewrite the user's settings file.

    try:
        found = wbauth.authenticate_session(
            host=host, source="qnexp", prompt=False, update_session=False
        )
    except Exception as error:  # Such as a key of the wrong form.
        return str(error)
    return None if found and found.host.is_same_url(host) else f"you are not logged in to {host}"


class Outage:
    """That W&B's server cannot be used, noted where a sweep's runs on any machine will see it."""

    def __init__(self, directory: Path, sweep_directory: Path | None = None) -> None:
        self._directory = directory
        self._note = sweep_directory and sweep_directory / ".wandb-outage"

    def is_known(self) -> bool:
        return bool(self._note and self._note.exists())

    def report(self, reason: str) -> None:
        if not self._note:
            warn(f"W&B: {reason}")
        elif not self.is_known():
            self._note.touch()
            warn(f"W&B: {reason}, so the rest of this sweep is logged offline")

    def end(self) -> None:
        """At the end of a sweep, or of a run outside one, say how to send what is offline."""
        self.forget()
        folder, runs = self._directory, f"*/{OFFLINE_RUNS}" if self._note else OFFLINE_RUNS
        if not all(offline_runs(folder, runs).values()):
            shown = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
            command = pasteable("wandb", "sync", shown) + os.sep + str(Path(runs))
            note(f"The W&B log is kept offline. To send it: {command}")

    def forget(self) -> None:
        if self._note:
            self._note.unlink(missing_ok=True)


def offline_runs(directory: Path, pattern: str = OFFLINE_RUNS) -> dict[str, bool]:
    """The id of each, and whether `wandb sync` has sent it."""
    return {
        file.stem.removeprefix("run-"): file.with_name(f"{file.name}.synced").exists()
        for file in directory.glob(f"{pattern}/run-*.wandb")
    }


def discard(directory: Path, pattern: str = OFFLINE_RUNS) -> None:
    for folder in directory.glob(pattern):
        shutil.rmtree(folder, ignore_errors=True)
