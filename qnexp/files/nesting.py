"""The limits that all nested formats share."""

from pathlib import Path

from qnexp.files.text import file_error

MAX_DEPTH = 100
MAX_OPENINGS = 5_000_000


def check_openings(path: Path, text: str, marks: str) -> None:
    """Refuse a tree that would take too much memory, before any of it is built."""
    if (count := sum(map(text.count, marks))) > MAX_OPENINGS:
        raise file_error(
            path, None, f"has {count:,} tags or brackets; the limit is {MAX_OPENINGS:,}"
        )


def check_depth(path: Path, line: int, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise file_error(path, line, f"is nested more than {MAX_DEPTH} levels deep")
