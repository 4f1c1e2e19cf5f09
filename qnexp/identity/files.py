"""The files that a run reads: their hashes, and the copies that its directory keeps."""

import hashlib
import json
import os
from io import BytesIO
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
    """A folder or a pattern, whose files are inputs of their own."""
    mode: int = 0o666
    """Its permissions, so that a private file's copy is private too."""


class FileSet(NamedTuple):
    """A setting that stands for several files: a pattern, or a file with those that it includes."""

    path: Path
    files: list[Path]


def fingerprint(named: Path | FileSet, key: str = "") -> tuple[str, dict[str, Input]]:
    """The name and a hash of a file or of several, and the very content that was hashed."""
    if isinstance(named, Path):
        if (path := split_sheet(named)[0]).is_file():
            mark, kept = read_input(path, _places([path], key)[path], key)
            return f"{named.name}#{mark}", {kept.place: kept}
        if not path.is_dir():
            return str(path), {}
        named = FileSet(path, _files_under(path))
    path, places, marks = named.path, _places([named.path, *named.files], key), {}
    inputs = {places[path]: Input(places[path], str(path), key, None, is_folder=True)}
    for file in named.files:
        inner, own_key = Path(os.path.relpath(file, path)).as_posix(), key if file == path else ""
        marks[inner], inputs[places[file]] = read_input(file, places[file], own_key)
    return f"{path.name}#{digest(marks)[:12]}", inputs


def named_path(text: str, folder: Path = Path()) -> Path | None:
    """The file or folder that a user's string names, if it names one."""
    if not text.strip("./\\~ ") or len(text) > 4096:
        return None
    try:
        path = folder / Path(text).expanduser()
        return path if path.is_file() or path.is_dir() else None
    except (OSError, ValueError, RuntimeError):
        return None


def read_input(file: Path, place: str, key: str = "") -> tuple[str, Input]:
    """The file's hash, and its copy for this place."""
    try:
        with file.open("rb") as stream:
            status = file.stat()
            content = stream.read() if status.st_size <= LARGEST_KEPT else None
            hashed = hashlib.file_digest(stream if content is None else BytesIO(content), "sha256")
    except OSError as error:
        raise NoFingerprintError(f"{file} cannot be read ({error.strerror})") from None
    mode = status.st_mode & 0o666 | 0o600
    return hashed.hexdigest()[:12], Input(place, str(file), key, content, mode=mode)


def _places(paths: list[Path], key: str) -> dict[Path, str]:
    """Relative names stay, so that the user's code finds the copies. Else each key has its own."""
    if not any(path.is_absolute() or ".." in path.parts for path in paths):
        return {path: path.as_posix() for path in paths}
    base = os.path.commonpath([os.path.abspath(path / "..") for path in paths])  # noqa: PTH100
    folder = digest([str(paths[0]), key])[:6]
    return {path: Path(folder, os.path.relpath(path, base)).as_posix() for path in paths}


def _files_under(folder: Path) -> list[Path]:
    files: list[Path] = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith((".", "__pycache__"))]
        files += (Path(parent, name) for name in names if not name.startswith("."))
        if len(files) > _MOST_FILES_IN_A_FOLDER:
            raise NoFingerprintError(f"{folder} holds over {_MOST_FILES_IN_A_FOLDER:,} files")
    return sorted(file for file in files if file.is_file())
