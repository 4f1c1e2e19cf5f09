"""Sends a finished run to W&B, from a second process when that saves time."""

import gc
import os
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any

from qnexp.messages import warn
from qnexp.shell import show_messages
from qnexp.tracking.tracker import Tracker, Wandb, discard, offline_runs

Report = tuple[dict[str, Any], dict[str, Any]]
"""The arguments of a `Tracker`, and those of its `log`."""

_GROUP, _RECEIPT = ".wandb-group", ".wandb-logged"
"""The receipt exists once W&B's library has the whole run. It names the project that got it."""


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
    with suppress(Exception):  # It has no receipt, or else sending it reports what is broken.
        address = (directory / _RECEIPT).read_text("utf-8")
        if (wanted := _address(settings)) and not address:
            return not all(offline_runs(directory).values())
        return wanted not in ("", address)
    return True


def _address(settings: Wandb) -> str:
    """That of the project, or nothing for a run that stays offline."""
    mode, project, entity, host, _ = settings.destination()
    return f"{host}/{entity or ''}/{project}" if mode == "online" else ""


def upload(report: Report) -> str | None:
    """Returns the run's address, if it arrived online."""
    details, content = report
    settings, directory = details["settings"], details["directory"]
    if not is_owed(settings, directory):
        return None
    # Under its old id, a run of which a part did arrive is completed rather than doubled.
    run_id = next(iter(offline_runs(directory)), None)
    forget(directory)
    with Tracker(**details, run_id=run_id) as tracker:
        tracker.log(**content)
    if tracker.run and not tracker.failed:
        with suppress(OSError):
            (directory / _GROUP).write_text(tracker.group or "", "utf-8", "replace")
            (directory / _RECEIPT).write_text(_address(settings) if tracker.url else "", "utf-8")
    return tracker.url


@contextmanager
def uploader(settings: Wandb, cwd: Path) -> Iterator[Callable[[Report], None]]:
    """Uploads from a second process. Loading W&B takes as long as a short run, so they overlap."""
    if settings.is_off():
        yield _upload_and_tell
        return
    code = f"from {__name__} import upload_from_stdin; upload_from_stdin({settings.mode!r})"
    command, variables = [sys.executable, "-P", "-c", code], _their_variables()
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    # W&B looks for settings in `cwd`. With a session of its own, the helper gets no Ctrl-C.
    helper = Popen(command, stdin=PIPE, cwd=cwd, env=environment, start_new_session=True)

    def hand_over(report: Report) -> None:
        if _their_variables() != variables:  # A user's module has set some since.
            return _upload_and_tell(report)
        helper.communicate(pickle.dumps(report))
        if helper.returncode:
            warn("W&B failed; no result is affected")

    with helper, ExitStack() as stack:
        stack.callback(helper.kill)
        yield hand_over


def upload_from_stdin(mode: Any) -> None:
    """The second process. While the run goes on, it loads all that W&B would load on first use."""
    gc.disable()  # It is short-lived, and collecting would slow its imports.
    sys.modules["pandas"] = None  # type: ignore[assignment]  # W&B would load it to look for tables.
    with suppress(Exception):  # The upload itself reports whatever is broken.
        Wandb(mode=mode).destination()
        for module in ("requests", "yaml", "PIL.PngImagePlugin", "wandb.sdk.launch"):
            import_module(module)
    if message := sys.stdin.buffer.read():
        show_messages()
        _upload_and_tell(pickle.loads(message))
    gc.freeze()


def _upload_and_tell(report: Report) -> None:
    if url := upload(report):
        print(f"W&B: {url}")


def _their_variables() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name.startswith("WANDB_")}
