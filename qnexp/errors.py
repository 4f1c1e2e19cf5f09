"""The errors that qnexp raises on purpose. Commands print them without a traceback."""

import errno
import os
import re
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile

_FULL_DISK = re.compile("No space left on device|Dis[ck] quota exceeded|enough space on the disk")
_TOO_LARGE = re.compile("File too large")


class InputError(ValueError):
    """A setting, file or argument is wrong. The message names it and says what is allowed."""


class AllocationError(InputError):
    """A scheduler returned paths that the network cannot carry."""


class DamagedRunError(InputError):
    """A run directory is marked as finished, but its files cannot be read."""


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
