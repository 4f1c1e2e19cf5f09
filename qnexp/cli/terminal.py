"""How commands end: results are on stdout; progress, warnings and errors on stderr."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from qnexp.caches import find_room_for_caches
from qnexp.errors import plain_reason
from qnexp.shell import INTERRUPTED, interruptible, show_messages

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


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
