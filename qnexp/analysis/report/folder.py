"""A report's directory, in which only qnexp's own unedited files are ever replaced."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from qnexp.errors import InputError


class ReportFolder:
    """A hidden file lists the hash and name of each file that this `kind` of report wrote."""

    def __init__(self, path: Path, kind: str) -> None:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file; the {kind} needs a directory to write to")
        self.path = path
        self._manifest = path / f".qnexp-{kind}"

    def check_free(self, names: Iterable[str]) -> None:
        ours = self._ours()
        for file in (self.path / name for name in names):
            if file not in ours and (file.exists() or file.is_symlink()):
                raise InputError(
                    f"{file} would be overwritten, and it is not as this command left it; "
                    "move it away or choose another directory"
                )

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """An empty folder to write to. On leaving, its files replace the earlier report's."""
        self.path.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".partial-", dir=self.path) as scratch:
            yield Path(scratch)
            new = sorted(Path(scratch).iterdir())
            self.check_free(file.name for file in new)
            for file in self._ours():
                file.unlink()
            self._manifest.write_text("".join(map(_entry, new)), encoding="utf-8")
            for file in new:
                file.replace(self.path / file.name)

    def _ours(self) -> set[Path]:
        if not self._manifest.is_file():
            return set()
        entries = self._manifest.read_text("utf-8", errors="replace").splitlines(keepends=True)
        names = {entry.partition("  ")[2].rstrip() for entry in entries}
        listed = (file for file in self.path.iterdir() if file.name in names and file.is_file())
        return {file for file in listed if _entry(file) in entries}


def _entry(file: Path) -> str:
    return f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.name}\n"
