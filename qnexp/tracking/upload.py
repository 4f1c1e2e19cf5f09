"""Sends a finished run to W&B, from a second process when that saves time."""

import gc
import logging
import os
import pickle
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from qnexp.tracking.tracker import tracked, warm_up

log = logging.getLogger(__name__)


class Report(NamedTuple):
    run: dict[str, Any]
    """The arguments of `tracked`."""
    windows: list[dict[str, Any]]
    figures: list[Path]
    summary: dict[str, Any]


def receipt(directory: Path) -> Path:
    """A file that exists once W&B has the whole run."""
    return directory / ".wandb-logged"


def upload(report: Report) -> None:
    folder = report.run["directory"] / "wandb"
    for stale in folder.glob("offline-run-*"):  # Cut off, or of a job that has been redone.
        shutil.rmtree(stale, ignore_errors=True)
    with tracked(**report.run) as tracker:
        for window in report.windows:
            values = {f"window/{key}": value for key, value in window.items()}
            tracker.log(values, step=window["first_slot"] + window["slots"])
        tracker.log_images(report.figures)
        tracker.summarize(report.summary)
    if tracker.intact:
        receipt(report.run["directory"]).touch()
    if tracker.url:
        print(f"W&B: {tracker.url}")


@contextmanager
def uploader(mode: str, separate: bool) -> Iterator[Callable[[Report], None]]:
    """Gives `upload`. Loading W&B takes as long as a short run, so `separate` overlaps the two."""
    if not separate:
        yield upload
        return
    code = f"from {__name__} import upload_from_stdin; upload_from_stdin({mode!r})"
    # In its own session, so that Ctrl-C reaches this process alone.
    helper = subprocess.Popen(
        [sys.executable, "-P", "-c", code],
        stdin=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,
    )

    def hand_over(report: Report) -> None:
        helper.communicate(pickle.dumps(report))
        if helper.returncode:
            log.warning("W&B failed; the files on disk are not affected")

    with helper:
        try:
            yield hand_over
        finally:
            helper.kill()


def upload_from_stdin(mode: str) -> None:
    gc.disable()  # This process is short-lived, and collecting would slow its imports.
    logging.getLogger("qnexp").addHandler(handler := logging.StreamHandler())
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    warm_up(mode)
    if message := sys.stdin.buffer.read():
        upload(pickle.loads(message))
    gc.freeze()
