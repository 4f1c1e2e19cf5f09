"""Where runs go. W&B's library is asked, since it knows its settings files and logins."""

import os
from contextlib import redirect_stderr, suppress
from importlib import import_module
from io import StringIO
from typing import Any, Literal, NamedTuple

from pydantic import ConfigDict, field_validator

from qnexp.caches import find_room_for_caches
from qnexp.settings import Settings

_MODES = {"dryrun": "offline", "run": "online", "shared": "online"}
"""W&B's other names for them."""
_LOADED_ON_FIRST_USE = ("wandb.apis.public", "numpy", "PIL.Image", "pandas")
"""By W&B. pandas comes last, since it may not be installed."""
LONGEST_NAME = 128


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

    @field_validator("project")
    @classmethod
    def _as_wandb_allows(cls, name: str | None) -> str | None:
        if name and (len(name) > LONGEST_NAME or set(name) & set("/\\#?%:")):
            raise ValueError(f"W&B allows {LONGEST_NAME} characters, and none of / \\ # ? % :")
        return name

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
