"""The files that a run reads: their fingerprints, and the copies that its directory keeps."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

LARGEST_KEPT = 2**28
_MOST_FILES_IN_A_FOLDER = 1000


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


class Inputs:
    """Collects files as they are fingerprinted, so that later edits do not reach the copies."""

    def __init__(self) -> None:
        self.files: dict[str, Input] = {}

    def fingerprint(self, path: Path, key: str = "", place: str | None = None) -> str:
        """The name and a hash of the content, of a file or a folder."""
        place = place or _place(path)
        if path.is_dir():
            marks = [
                self._keep(file, f"{place}/{inner}", "") + inner
                for file in _files_under(path)
                for inner in [file.relative_to(path).as_posix()]
            ]
            self.files[place] = Input(place, str(path), key, None, is_folder=True)
            return f"{path.name}#{hashlib.sha256(ascii(marks).encode()).hexdigest()[:12]}"
        return f"{path.name}#{self._keep(path, place, key)}" if path.is_file() else str(path)

    def _keep(self, file: Path, place: str, key: str) -> str:
        try:
            with file.open("rb") as stream:
                content = stream.read() if file.stat().st_size <= LARGEST_KEPT else None
                hashed = (
                    hashlib.file_digest(stream, "sha256")
                    if content is None
                    else hashlib.sha256(content)
                )
        except OSError as error:
            raise NoFingerprintError(f"{file} cannot be read ({error.strerror})") from None
        self.files[place] = Input(place, str(file), key, content)
        return hashed.hexdigest()[:12]


def named_path(text: str, folder: Path = Path()) -> Path | None:
    """The file or folder that a user's string names, if it names one."""
    if not text.strip("./\\~ ") or len(text) > 4096:
        return None
    try:
        path = folder / Path(text).expanduser()
        return path if path.is_file() or path.is_dir() else None
    except (OSError, ValueError, RuntimeError):
        return None


def _place(path: Path) -> str:
    """A relative name is kept as it is, so that the user's code finds the copy."""
    if path.is_absolute() or ".." in path.parts:
        return f"{hashlib.sha256(os.fsencode(path)).hexdigest()[:6]}/{path.name}"
    return path.as_posix()


def _files_under(folder: Path) -> list[Path]:
    files: list[Path] = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith((".", "__pycache__"))]
        files += (Path(parent, name) for name in names if not name.startswith("."))
        if len(files) > _MOST_FILES_IN_A_FOLDER:
            raise NoFingerprintError(f"{folder} holds over {_MOST_FILES_IN_A_FOLDER:,} files")
    return sorted(file for file in files if file.is_file())
