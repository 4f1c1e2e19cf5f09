"""Sends a finished run to W&B, from a second process when that saves time."""

import gc
import logging
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from qnexp.messages import captured, warn
from qnexp.tracking.session import Wandb, discard, offline_runs
from qnexp.tracking.tracker import Tracker

_GROUP, _RECEIPT = ".wandb-group", ".wandb-logged"
"""The receipt exists once W&B's library has the whole run. It names the project that got it."""
_LOADED_ON_FIRST_USE = ("wandb.apis.public", "numpy", "PIL.Image", "pandas")
"""By W&B. pandas comes last, since it may not be installed."""


class Report(NamedTuple):
    run: dict[str, Any]
    """The arguments of `Tracker`."""
    windows: list[dict[str, Any]]
    figures: list[Path]
    summary: dict[str, Any]


def forget(directory: Path) -> None:
    """For a run that is done anew: what W&B holds is of another run."""
    (directory / _RECEIPT).unlink(missing_ok=True)
    discard(directory)


def group_of(directories: Iterable[Path | None]) -> str | None:
    """The W&B group that all these stored runs were logged in, if there is one."""
    groups = {_group(directory) if directory else None for directory in directories}
    return groups.pop() if len(groups) == 1 else None


def _group(directory: Path) -> str | None:
    with suppress(OSError):
        return (directory / _GROUP).read_text("utf-8", "replace") or None
    return directory.parent.name if (directory.parent / "multirun.yaml").exists() else None


def is_owed(settings: Wandb, directory: Path) -> bool:
    """Whether the run has yet to get where the settings would send it."""
    if settings.is_off():
        return False
    if not (directory / _RECEIPT).exists():
        return True
    try:
        destination = settings.destination()
    except Exception:
        return True  # Sending it reports what is broken.
    if destination.mode != "online":
        return False
    if address := (directory / _RECEIPT).read_text("utf-8"):
        return address != destination.address()
    return not all(offline_runs(directory).values())


def upload(report: Report) -> str | None:
    """Returns the run's address, if it arrived online."""
    settings, directory = report.run["settings"], report.run["directory"]
    if not is_owed(settings, directory):
        return None
    # Under its old id, a run of which a part did arrive is completed rather than doubled.
    run_id = next(iter(offline_runs(directory)), None)
    forget(directory)
    with Tracker(**report.run, run_id=run_id) as tracker:
        tracker.log({row["first_slot"] + row["slots"]: row for row in report.windows}, "window/")
        tracker.log_images(report.figures)
        tracker.summarize(report.summary)
    if tracker.intact:
        address = settings.destination().address() if tracker.url else ""
        with suppress(OSError):
            group = settings.chosen_group(report.run["group"])
            (directory / _GROUP).write_text(group or "", "utf-8", "replace")
            (directory / _RECEIPT).write_text(address, "utf-8")
    return tracker.url


Send = Callable[[Report], None]


@contextmanager
def uploader(settings: Wandb, cwd: Path) -> Iterator[Send]:
    """Uploads from a second process. Loading W&B takes as long as a short run, so they overlap."""
    if settings.is_off():
        yield _upload_and_tell
        return
    variables = _their_variables()
    code = f"from {__name__} import upload_from_stdin; upload_from_stdin({settings.mode!r})"
    # In its own session, so that Ctrl-C reaches this process alone.
    helper = subprocess.Popen(
        [sys.executable, "-P", "-c", code],
        stdin=subprocess.PIPE,
        cwd=cwd,  # W&B looks for a settings file there.
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,
    )

    def hand_over(report: Report) -> None:
        if _their_variables() != variables:  # A user's module has set some since.
            _upload_and_tell(report)
            return
        helper.communicate(pickle.dumps(report))
        if helper.returncode:
            warn("W&B failed; no result is affected")

    with helper:
        try:
            yield hand_over
        finally:
            helper.kill()


def upload_from_stdin(mode: Any) -> None:
    gc.disable()  # This process is short-lived, and collecting would slow its imports.
    with suppress(Exception):  # The upload itself reports whatever is broken.
        if Wandb(mode=mode).destination().mode != "disabled":
            for module in _LOADED_ON_FIRST_USE:
                import_module(module)
    if message := sys.stdin.buffer.read():
        with captured(hold=True) as said:
            _upload_and_tell(pickle.loads(message))
        for level, line in said:
            print(line if level == logging.INFO else f"warning: {line}", file=sys.stderr)
    gc.freeze()


def _upload_and_tell(report: Report) -> None:
    if url := upload(report):
        print(f"W&B: {url}")


def _their_variables() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name.startswith("WANDB_")}
