"""The limit that all nested formats share."""

from pathlib import Path

from qnexp.files.text import file_error

MAX_DEPTH = 100


def check_depth(path: Path, line: int, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise file_error(path, line, f"is nested more than {MAX_DEPTH} levels deep")
