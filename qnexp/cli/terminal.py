"""What commands print: results on stdout; progress, warnings and errors on stderr."""

import atexit
import gc
import logging
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from qnexp.errors import InputError

_ROWS = (
    ("Requests arrived", "arrived", "{:,}", ""),
    ("  succeeded", "succeeded", "{:,}", ""),
    ("  failed", "failed", "{:,}", ""),
    ("  pending", "pending", "{:,}", ""),
    ("  unroutable", "unroutable", "{:,}", ""),
    ("  dropped", "dropped", "{:,}", ""),
    ("Success ratio", "success_ratio", "{:.3f}", ""),
    ("Mean delay", "mean_delay_us", "{:,.1f}", "µs"),
    ("95th percentile delay", "p95_delay_us", "{:,.1f}", "µs"),
    ("Capacity utilization", "capacity_utilization", "{:.3f}", "of channels"),
    ("Handling rate", "handling_rate", "{:.3f}", "of the queue"),
    ("Scheduling time", "scheduling_ms_per_slot", "{:.3f}", "ms/slot"),
)
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_HIDDEN_AT_ZERO = {"pending", "unroutable", "dropped"}


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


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
    # Imports make many objects and little garbage. Looking for it would take a fifth of a short
    # command's time, partly on the way out.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        yield
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)


def summary_table(summary: Mapping[str, Any]) -> str:
    lines = []
    for label, key, style, unit in _ROWS:
        if summary[key] or key not in _HIDDEN_AT_ZERO:
            value, unit = ("–", "") if summary[key] is None else (style.format(summary[key]), unit)
            lines.append(f"{label:<22}{value:>11} {unit}".rstrip())
    return "\n".join(lines)


def summary_line(summary: Mapping[str, Any]) -> str:
    delay_us = summary["mean_delay_us"]
    delay = "" if delay_us is None else f", mean delay {delay_us:,.1f} µs"
    return f"{summary['succeeded']:,} of {summary['arrived']:,} succeeded{delay}"
