"""One run in Weights & Biases. Whatever goes wrong here costs a warning, never a result."""

import hashlib
import logging
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr
from io import StringIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qnexp.tracking import local
from qnexp.tracking.session import LONGEST_NAME, Destination
from qnexp.tracking.session import Wandb as Wandb

if TYPE_CHECKING:
    import polars as pl

log = logging.getLogger(__name__)

START_TIMEOUT_S = 20
FINISH_TIMEOUT_S = 30


class Tracker:
    """If W&B is disabled or could not start, it does nothing."""

    def __init__(self) -> None:
        self._run: Any = None
        self._failed = False
        self.url: str | None = None
        """None unless the run is online, and none again if it ends without arriving whole."""

    @property
    def intact(self) -> bool:
        """Whether W&B's library has taken everything so far, for its server or for its files."""
        return self._run is not None and not self._failed

    def log(self, values: Mapping[str, Any], step: int | None = None) -> None:
        if self._run is not None:
            with self._forgiving():
                self._run.log({key: v for key, v in values.items() if v is not None}, step=step)

    def log_images(self, files: Sequence[Path]) -> None:
        if self._run is not None and files:
            import wandb

            with self._forgiving():
                self._run.log({f"figures/{file.stem}": wandb.Image(str(file)) for file in files})

    def log_table(self, name: str, table: "pl.DataFrame") -> None:
        if self._run is not None:
            import wandb

            with self._forgiving():
                rows = [list(row) for row in table.iter_rows()]
                self._run.log({name: wandb.Table(columns=list(table.columns), data=rows)})

    def summarize(self, summary: Mapping[str, Any]) -> None:
        if self._run is not None:
            with self._forgiving():
                self._run.summary.update(dict(summary))

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._failed:
                log.warning(
                    "W&B failed (%s); the files on disk are not affected", str(error) or repr(error)
                )
            self._failed = True


@contextmanager
def tracked(
    settings: Wandb,
    directory: Path,
    *,
    name: str,
    job_type: str,
    config: Mapping[str, Any],
    group: str | None = None,
    sweep_directory: Path | None = None,
    run_id: str | None = None,
) -> Iterator[Tracker]:
    """A W&B run kept under `directory`, and finished on leaving so that no later job joins it.

    Once a job has found the server down, the other jobs of its `sweep_directory` log offline.
    """
    tracker, outage = Tracker(), local.Outage(directory, sweep_directory)
    details = {
        "id": run_id or secrets.token_hex(4),
        "name": _fitted(name),
        "group": group and _fitted(group),
        "job_type": job_type,
        "config": dict(config),
        "dir": directory,
    }
    with tracker._forgiving():
        if (destination := settings.destination()).mode != "disabled":
            tracker._run = _start(destination, details, outage)
            tracker.url = None if tracker._run.offline else tracker._run.url
    exit_code = 1
    try:
        yield tracker
        exit_code = 0
    finally:
        if tracker._run is not None:
            url, tracker.url = tracker.url, None
            with tracker._forgiving():
                tracker.url = url if _finish(tracker._run, exit_code, outage) else None


def _start(destination: Destination, details: dict[str, Any], outage: local.Outage) -> Any:
    if destination.obstacle:
        outage.report(destination.obstacle)
    if destination.mode == "online" and not outage.is_known():
        try:
            with redirect_stderr(StringIO()):  # It says where it found the login.
                return _init("online", destination, details)
        except Exception as error:
            local.discard(details["dir"], f"run-*-{details['id']}")
            late = "timeout" in str(error).lower() or "timed out" in str(error).lower()
            trouble = "does not answer" if late else f"refused the run or the login ({error})"
            outage.report(f"{destination.host} {trouble}")
            details = details | {"id": secrets.token_hex(4)}  # The library holds on to the first.
    return _init("offline", destination, details)


def _init(mode: Any, destination: Destination, details: dict[str, Any]) -> Any:
    import wandb

    return wandb.init(
        mode=mode,
        project=destination.project,
        entity=destination.entity,
        reinit="create_new",
        settings=wandb.Settings(
            silent=True,
            console="off",
            init_timeout=START_TIMEOUT_S,
            finish_timeout=FINISH_TIMEOUT_S,
            finish_timeout_raises=mode == "online",
            # System metrics would describe the upload, and probing for them is slow.
            x_disable_stats=True,
            x_disable_meta=True,
            x_save_requirements=False,
        ),
        **details,
    )


def _finish(run: Any, exit_code: int, outage: local.Outage) -> bool:
    """Whether nothing was lost on the way to the server."""
    folder, offline = Path(run.dir).parent, run.offline
    try:
        run.finish(exit_code)
        trouble = None if offline else local.refusal(folder)
    except TimeoutError:
        trouble = "the server stopped answering"
    if trouble:
        local.keep_for_sync(folder)
        outage.report(trouble)
    return not trouble


def _fitted(name: str) -> str:
    if len(name) <= LONGEST_NAME:
        return name
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
    return f"{name[: LONGEST_NAME - 9]}-{digest}"
