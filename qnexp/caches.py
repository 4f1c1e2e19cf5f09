"""Somewhere for caches when the home directory cannot be written, as in a cluster's container."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

_VARIABLES = ("MPLCONFIGDIR", "NUMBA_CACHE_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR")


def find_room_for_caches() -> None:
    """Points the libraries at a temporary folder, unless the user has chosen one for them."""
    with suppress(OSError):
        if os.access(user_cache_path(ensure_exists=True), os.W_OK):
            return
    # Policies that a read-only cache holds are still used.
    policies = () if user_cache_path("qnexp").is_dir() else ("QNEXP_CACHE_DIR",)
    if unset := [name for name in (*_VARIABLES, *policies) if not os.environ.get(name)]:
        with suppress(OSError):
            folder = _private_folder()
            os.environ.update({name: str(folder / name.lower()) for name in unset})


def _private_folder() -> Path:
    """The same for each of a user's runs. Caches hold code, so nobody else may write there."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"qnexp-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return folder
    return Path(tempfile.mkdtemp(prefix="qnexp-"))
