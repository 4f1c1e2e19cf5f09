"""The errors that qnexp raises on purpose. Commands print them without a traceback."""

import os
import re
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
    cause: BaseException = error
    if directory and directory.is_dir() and "polars" in type(error).__module__:
        cause = _failed_write(directory) or error  # Polars can report one as a damaged file.
    if _says(cause, _TOO_LARGE):
        return (
            "a file would be larger than this shell or this disk allows. Raise the limit with "
            "`ulimit -f` or write elsewhere, and run the command again"
        )
    if _says(cause, _FULL_DISK):
        place = getattr(error, "filename", None) or directory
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


def _failed_write(directory: Path) -> OSError | None:
    """What comes of writing a little past the size of the directory's largest file."""
    try:
        sizes = [file.stat().st_size for file in directory.rglob("*") if file.is_file()]
        with TemporaryFile(dir=directory) as trial:
            trial.seek(max(sizes, default=0))
            trial.write(bytes(2**16))
    except OSError as error:
        return error
    return None
