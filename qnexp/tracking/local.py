"""What is kept on disk about W&B: runs that wait to be sent, and a sweep's outage."""

import logging
import os
import re
import shutil
from contextlib import suppress
from pathlib import Path

from qnexp.shell import pasteable

log = logging.getLogger(__name__)

_OFFLINE = "offline-run-*"
_LOSS = re.compile(r'"level":"ERROR[^"]*","msg":"(filestream|runfiles|file transfer)')


class Outage:
    """That W&B's server cannot be used, noted where a sweep's jobs on any machine will see it."""

    def __init__(self, directory: Path, sweep_directory: Path | None = None) -> None:
        self._directory = directory
        self._note = sweep_directory and sweep_directory / ".wandb-outage"

    def is_known(self) -> bool:
        return bool(self._note and self._note.exists())

    def report(self, reason: str) -> None:
        if not self._note:
            log.warning(
                "W&B: %s, so the run is kept offline. To send it later:\n  %s",
                *(reason, _sync_command(self._directory, "wandb")),
            )
        elif not self.is_known():
            self._note.touch()
            log.warning("W&B: %s, so the rest of this sweep is logged offline", reason)

    def end(self) -> None:
        """At the end of a sweep."""
        if self._note and self.is_known():
            self.forget()
            log.warning(
                "Not every run reached W&B. To send them, run the sweep again into %s, or:\n  %s",
                *(self._note.parent, _sync_command(self._note.parent, "*/wandb")),
            )

    def forget(self) -> None:
        if self._note:
            self._note.unlink(missing_ok=True)


def _sync_command(directory: Path, folders: str) -> str:
    return pasteable("wandb", "sync", directory) + os.sep + str(Path(folders, _OFFLINE))


def refusal(run_folder: Path) -> str | None:
    """W&B finishes a run as usual when its server turns data down, and notes that only in a log."""
    with suppress(OSError):
        if _LOSS.search((run_folder / "logs/debug-internal.log").read_text("utf-8", "replace")):
            return "the server refused a part of the run"
    return None


def keep_for_sync(run_folder: Path) -> None:
    """An online run has the same files as an offline one. The name is how users find them."""
    for mark in run_folder.glob("*.synced"):
        mark.unlink()
    run_folder.rename(run_folder.with_name(f"offline-{run_folder.name}"))


def offline_runs(directory: Path) -> dict[str, bool]:
    """The id of each, and whether `wandb sync` has sent it."""
    return {
        file.stem.removeprefix("run-"): file.with_name(f"{file.name}.synced").exists()
        for file in directory.glob(f"wandb/{_OFFLINE}/run-*.wandb")
    }


def discard(directory: Path, pattern: str = _OFFLINE) -> None:
    for folder in directory.glob(f"wandb/{pattern}"):
        shutil.rmtree(folder, ignore_errors=True)
