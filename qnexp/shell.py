"""The user's shell and process: streams and variables, commands to paste, and Ctrl-C."""

import gc
import logging
import os
import re
import secrets
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

from platformdirs import user_cache_path

_CACHE_VARIABLES = ("MPLCONFIGDIR", "NUMBA_CACHE_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR")
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_pressed = threading.Event()


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        from tqdm import tqdm  # Keeps a progress bar below the message.

        tqdm.write(prefix + record.getMessage(), sys.stderr)


def show_messages() -> None:
    """Send the library's notes and warnings to stderr. Worker processes call this too."""
    logger = logging.getLogger("qnexp")
    logger.handlers, logger.propagate = [_Stderr()], False
    logger.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):  # Redirected output on Windows would have no −.
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(encoding="utf-8", errors="backslashreplace")


def cache_folder() -> Path:
    return Path(os.environ.get("QNEXP_CACHE_DIR") or user_cache_path("qnexp")).expanduser()


def find_room_for_caches() -> None:
    """Where the home cannot be written, points unset cache variables at a temporary folder."""
    with suppress(OSError):
        if os.access(user_cache_path(ensure_exists=True), os.W_OK):
            return
    # Policies that a read-only cache holds are still used.
    policies = () if user_cache_path("qnexp").is_dir() else ("QNEXP_CACHE_DIR",)
    if unset := [name for name in (*_CACHE_VARIABLES, *policies) if not os.environ.get(name)]:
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


def new_directory(kind: str) -> Path:
    """Where a command writes unless it is given `--out`."""
    return Path(f"outputs/{datetime.now():%Y-%m-%d/%H-%M-%S}-{secrets.token_hex(3)}-{kind}")


def pasteable(program: str, *arguments: object) -> str:
    """The command, quoted for the user's shell.

    `qnexp`, `wandb` and `pip` are those of this Python, even if its environment is not active.
    """
    words, found = [program, *map(str, arguments)], Path(shutil.which(program) or "")
    if program in ("qnexp", "wandb", "pip") and found.parent != Path(sysconfig.get_path("scripts")):
        words = [sys.executable, "-m", *words]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def override(key: str, value: object) -> str:
    """`key=value`, with text that Hydra would misread in its quotes.

    >>> print(override("topology.path", "a,b (2).csv"))
    topology.path="a,b (2).csv"
    """
    text = str(value)
    if re.fullmatch(r"[A-Za-z0-9_./:+-]+", text):
        return f"{key}={text}"
    # Hydra takes backslashes as escapes only before a quote or an interpolation.
    escaped = re.sub(r'(\\*)("|\$\{)', r"\1\1\\\2", text)
    return f'{key}="' + re.sub(r"(\\+)$", r"\1\1", escaped) + '"'


@contextmanager
def rare_collections() -> Iterator[None]:
    """Imports and cached paths make many objects and little garbage.

    Looking for it as often as Python does would take up to a quarter of the time.
    """
    before = gc.get_threshold()
    if is_raised := 0 < before[0] < _OBJECTS_BETWEEN_COLLECTIONS:
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        if is_raised:
            gc.set_threshold(*before)


@contextmanager
def interruptible() -> Iterator[None]:
    """After a Ctrl-C, the block ends with `KeyboardInterrupt`, whatever its code makes of that.

    numba turns one into a `SystemError`, and Lightning into an exit. A program's own handler of
    the signal is left in place.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if is_outermost := in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _on_ctrl_c)
    try:
        yield
        if in_main and _pressed.is_set():
            raise KeyboardInterrupt
    except (Exception, SystemExit):
        if in_main and _pressed.is_set():
            raise KeyboardInterrupt from None
        raise
    finally:
        if is_outermost:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            _pressed.clear()


def _on_ctrl_c(number: int, frame: object) -> None:
    _pressed.set()
    raise KeyboardInterrupt
