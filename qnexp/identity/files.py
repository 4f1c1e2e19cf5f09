"""The files that a run reads: their hashes, and the copies that its directory keeps."""

import hashlib
import json
import os
from pathlib import Path
from typing import NamedTuple

from qnexp.settings import split_sheet

LARGEST_KEPT = 2**28
_MOST_FILES_IN_A_FOLDER = 1000


def digest(content: object) -> str:
    """A hash of JSON values."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


class NoFingerprintError(Exception):
    """Something that a run reads cannot be told from another such thing."""


class Input(NamedTuple):
    place: str
    """Where it is kept, under the run's inputs/."""
    given: str
    """The name by which the run opened it."""
    key: str
    """The setting that named it, if one did."""
    content: bytes | Path | None
    """A path is the copy in a stored run. None is too large to keep."""
    is_folder: bool = False
    """Its files are inputs of their own."""
    mode: int = 0o666
    """Its permissions, so that a private file's copy is private too."""


def fingerprint(path: Path, key: str = "", place: str = "") -> tuple[str, dict[str, Input]]:
    """The name and a hash of a file or a folder, and the very content that was hashed."""
    named, path = path, split_sheet(path)[0]
    place = place or _place(path, key)
    if path.is_file():
        mark, kept = _read(path, place, key)
        return f"{named.name}#{mark}", {place: kept}
    if not path.is_dir():
        return str(path), {}
    marks, files = {}, {place: Input(place, str(path), key, None, is_folder=True)}
    for file in _files_under(path):
        inner = file.relative_to(path).as_posix()
        marks[inner], files[f"{place}/{inner}"] = _read(file, f"{place}/{inner}", "")
    return f"{path.name}#{digest(marks)[:12]}", files


def named_path(text: str, folder: Path = Path()) -> Path | None:
    """The file or folder that a user's string names, if it names one."""
    if not text.strip("./\\~ ") or len(text) > 4096:
        return None
    try:
        path = folder / Path(text).expanduser()
        return path if path.is_file() or path.is_dir() else None
    except (OSError, ValueError, RuntimeError):
        return None


def _read(file: Path, place: str, key: str) -> tuple[str, Input]:
    try:
        with file.open("rb") as stream:
            status = file.stat()
            content = stream.read() if status.st_size <= LARGEST_KEPT else None
            large = content is None
            hashed = (
                hashlib.file_digest(stream, "sha256") if large else hashlib.sha256(content or b"")
            )
    except OSError as error:
        raise NoFingerprintError(f"{file} cannot be read ({error.strerror})") from None
    mode = status.st_mode & 0o666 | 0o600
    return hashed.hexdigest()[:12], Input(place, str(file), key, content, mode=mode)


def _place(path: Path, key: str) -> str:
    """A relative name stays, so that the user's code finds the copy. Else each key has its own."""
    if path.is_absolute() or ".." in path.parts:
        return f"{digest([str(path), key])[:6]}/{path.name}"
    return path.as_posix()


def _files_under(folder: Path) -> list[Path]:
    files: list[Path] = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith((".", "__pycache__"))]
        files += (Path(parent, name) for name in names if not name.startswith("."))
        if len(files) > _MOST_FILES_IN_A_FOLDER:
            raise NoFingerprintError(f"{folder} holds over {_MOST_FILES_IN_A_FOLDER:,} files")
    return sorted(file for file in files if file.is_file())
