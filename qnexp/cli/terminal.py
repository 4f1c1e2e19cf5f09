"""What commands print: results on stdout; progress, warnings and errors on stderr."""

import atexit
import codecs
import errno
import gc
import logging
import os
import re
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryFile

from qnexp.caches import find_room_for_caches
from qnexp.errors import InputError
from qnexp.shell import INTERRUPTED, interruptible

_FULL_DISK = re.compile("No space left on device|Dis[ck] quota exceeded|enough space on the disk")
_TOO_LARGE = re.compile("File too large")
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_IN_ASCII = dict(
    zip(
        "−–—±×·µμ…≤≥→∞†√²³’“”",  # noqa: RUF001
        [*"---", "+/-", *"x*uu", "...", "<=", ">=", "->", "inf", "+", "sqrt", "^2", "^3", *'\'""'],
        strict=True,
    )
)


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
    spell_out_signs()


def spell_out_signs() -> None:
    """A stream that lacks a sign is no reason to fail. Redirected output on Windows has no −."""
    codecs.register_error("qnexp", _in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="qnexp")


def _in_ascii(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    signs = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(sign) or ascii(sign)[1:-1] for sign in signs), error.end


@contextmanager
def command() -> Iterator[None]:
    """Wraps a command, so that a user's mistake or Ctrl-C ends it without a traceback."""
    show_messages()
    find_room_for_caches()
    # Imports make many objects and little garbage. Looking for it would take a fifth of a short
    # command's time, partly on the way out.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        with interruptible():
            yield
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except Exception as error:
        if (reason := plain_reason(error)) is None:
            raise
        sys.exit(f"error: {reason}")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(INTERRUPTED)


def new_directory(kind: str) -> Path:
    """Where a command writes unless it is given `--out`."""
    return Path(f"outputs/{datetime.now():%Y-%m-%d/%H-%M-%S}-{secrets.token_hex(3)}-{kind}")


def plain_reason(error: Exception, directory: Path | None = None) -> str | None:
    """What to say instead of a traceback. None for a fault in the code, ours or the user's."""
    if isinstance(error, InputError):
        return str(error)
    if (limit := _size_limit()) is not None and _is_too_large(error, directory, limit):
        return (
            f"a file would be larger than this shell's limit of {limit:,} bytes. Raise the limit "
            "with `ulimit -f`, and run the command again"
        )
    # Polars can report a failed write as a damaged file, so try one.
    full = not _has_room(directory)
    if _says(error, _FULL_DISK) or (full and "polars" in type(error).__module__):
        place = directory if full else getattr(error, "filename", None)
        return (
            f"the disk is full, or your quota is used up{f', at {place}' if place else ''}. "
            "Free some space or write elsewhere, and run the command again"
        )
    from_a_slot = hasattr(error, "__notes__")  # Such as a file that a scheduler could not open.
    return str(error) if isinstance(error, OSError) and not from_a_slot else None


def _says(error: BaseException | None, words: re.Pattern[str]) -> bool:
    """Libraries put it in the text of their own errors, or fail anew while they clean up."""
    if error is None:
        return False
    number = getattr(error, "errno", None)
    text = f"{error} {os.strerror(number) if isinstance(number, int) else ''}"
    return bool(words.search(text)) or _says(error.__context__, words)


def _size_limit() -> int | None:
    """The most bytes that this process may write to one file."""
    with suppress(ImportError):  # Windows has no such limit.
        import resource

        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        return None if limit == resource.RLIM_INFINITY else limit
    return None


def _is_too_large(error: BaseException, directory: Path | None, limit: int) -> bool:
    if _says(error, _TOO_LARGE):
        return True
    if directory is None or "polars" not in type(error).__module__:
        return False
    return any(file.is_file() and file.stat().st_size == limit for file in directory.rglob("*"))


def _has_room(directory: Path | None) -> bool:
    try:
        if directory and directory.is_dir():
            with TemporaryFile(dir=directory) as file:
                file.write(bytes(2**16))
    except OSError as error:
        return error.errno not in (errno.ENOSPC, errno.EDQUOT)
    return True
