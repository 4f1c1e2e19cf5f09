"""Where and how a study runs: its directory, and the sweep that its trials belong to."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from qnexp.comparison.page import ReportFolder
from qnexp.shell import new_directory
from qnexp.sweeps.batches import Runner, runner
from qnexp.sweeps.sweep import Directory as Directory

RUNS = "runs"
"""The folder of a study's directory that holds its trials."""


class Study:
    """`files` are those that it will write. The arguments after them are those of `qnexp.sweep`."""

    def __init__(
        self,
        kind: str,
        out: Directory | None,
        files: Iterable[str],
        schedulers: Mapping[str, type] | None = None,
        config_dir: Directory | None = None,
        jobs: int = 1,
        progress: bool = True,
        **objects: Any,
    ) -> None:
        self.folder = ReportFolder(new_directory(kind) if out is None else Path(out), kind)
        self.files, self.progress = list(files), progress
        self._options: dict[str, Any] = {
            "objects": objects,
            "schedulers": schedulers,
            "config_dir": config_dir,
            "jobs": jobs,
            "progress": progress,
        }

    @contextmanager
    def open(self, overrides: Sequence[Any]) -> Iterator[Runner]:
        """Holds the directory, so write the study's files before leaving.

        A directory in which they would replace the user's files is refused before any work, and a
        study that is refused leaves no directory.
        """
        path = self.folder.path
        new = [each for each in (path, *path.parents) if not each.exists()]
        with self.folder.claimed():
            try:
                self.folder.check_free(self.files)
                with runner(overrides, path / RUNS, **self._options) as trials:
                    yield trials
            finally:
                if new and all(file.name == ".qnexp-lock" for file in path.iterdir()):
                    _remove(list(path.iterdir()), new)


def _remove(files: Iterable[Path], directories: Iterable[Path]) -> None:
    with suppress(OSError):
        for file in files:
            file.unlink()
        for directory in directories:
            directory.rmdir()
