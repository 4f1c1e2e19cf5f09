"""What commands print: results on stdout; progress, warnings and errors on stderr."""

import atexit
import errno
import gc
import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile

from qnexp.caches import find_room_for_caches
from qnexp.errors import InputError

_FULL_DISK = re.compile("No space left on device|Dis[ck] quota exceeded|enough space on the disk")
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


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
    for stream in (sys.stdout, sys.stderr):
        # A terminal that cannot show a name is no reason to fail.
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")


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
        sys.exit(130)


def plain_reason(error: Exception, directory: Path | None = None) -> str | None:
    """What to say instead of a traceback. None for a fault in the code, ours or the user's."""
    if isinstance(error, InputError):
        return str(error)
    # Polars can report a failed write as a damaged file, so try one.
    full = not _has_room(directory)
    if _says_full(error) or (full and "polars" in type(error).__module__):
        place = directory if full else getattr(error, "filename", None)
        return (
            f"the disk is full, or your quota is used up{f', at {place}' if place else ''}. "
            "Free some space or write elsewhere, and run the command again"
        )
    from_a_slot = hasattr(error, "__notes__")  # Such as a file that a scheduler could not open.
    return str(error) if isinstance(error, OSError) and not from_a_slot else None


def _says_full(error: BaseException | None) -> bool:
    """Libraries put it in the text of their own errors, or fail anew while they clean up."""
    return error is not None and (
        getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        or bool(_FULL_DISK.search(str(error)))
        or _says_full(error.__context__)
    )


def _has_room(directory: Path | None) -> bool:
    try:
        if directory and directory.is_dir():
            with TemporaryFile(dir=directory) as file:
                file.write(bytes(2**16))
    except OSError as error:
        return error.errno not in (errno.ENOSPC, errno.EDQUOT)
    return True
