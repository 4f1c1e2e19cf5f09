"""The errors that qnexp raises on purpose. Commands print them without a traceback."""

import re

_NO_ROOM = re.compile("No space left on device|Dis[ck] quota exceeded|File too large")


class InputError(ValueError):
    """A setting, file or argument is wrong. The message names it and says what is allowed."""


class AllocationError(InputError):
    """A scheduler returned paths that the network cannot carry."""


class DamagedRunError(InputError):
    """A run directory is marked as finished, but its files cannot be read."""


def plain_reason(error: Exception) -> str | None:
    """What to say instead of a traceback. None for a fault in the code, ours or the user's."""
    if isinstance(error, InputError):
        return str(error)
    if no_room := _NO_ROOM.search(str(error)):  # Libraries put it in the text of their own errors.
        return f"{no_room[0]}. Make room or write elsewhere, and run the command again"
    from_a_slot = hasattr(error, "__notes__")  # Such as a file that a scheduler could not open.
    return str(error) if isinstance(error, OSError) and not from_a_slot else None
