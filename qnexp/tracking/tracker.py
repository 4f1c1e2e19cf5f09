"""One run in Weights & Biases. Whatever goes wrong here costs a warning, never a result."""

import hashlib
import logging
import re
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr
from io import StringIO
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qnexp.tracking import session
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
        self._first_step = 0
        self.run_id: str | None = None
        """With it, a later `tracked` goes on with this run."""
        self.url: str | None = None
        """None unless the run is online, and none again if it ends without arriving whole."""

    @property
    def intact(self) -> bool:
        """Whether W&B's library has taken everything so far, for its server or for its files."""
        return self._run is not None and not self._failed

    def log(self, values: Mapping[str, Any], step: int | None = None) -> None:
        """Steps that a resumed run has already are skipped."""
        if self._run is not None and (step is None or step >= self._first_step):
            with self._forgiving():
                present = {key: value for key, value in values.items() if value is not None}
                self._run.log(with_sortable_names(present), step=step)

    def log_images(self, files: Sequence[Path] | Mapping[str, Path]) -> None:
        named = files if isinstance(files, Mapping) else {file.stem: file for file in files}
        if self._run is not None and named:
            import wandb

            with self._forgiving():
                self._run.log({f"figures/{name}": wandb.Image(str(named[name])) for name in named})

    def log_artifact(self, file: Path, name: str, kind: str) -> None:
        if self._run is not None:
            with self._forgiving():
                self._run.log_artifact(str(file), name=name, type=kind)

    def log_table(self, name: str, table: "pl.DataFrame") -> None:
        if self._run is not None:
            import wandb

            with self._forgiving():
                rows = [list(row) for row in table.iter_rows()]
                self._run.log({name: wandb.Table(columns=list(table.columns), data=rows)})

    def summarize(self, summary: Mapping[str, Any]) -> None:
        if self._run is not None:
            with self._forgiving():
                self._run.summary.update(with_sortable_names(summary))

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


def with_sortable_names(values: Mapping[str, Any]) -> dict[str, Any]:
    """Each number also under a name that W&B can sort by. Dashboards may use the first name.

    >>> with_sortable_names({"cause.deadline": 2, "failed": 1})
    {'cause.deadline': 2, 'failed': 1, 'cause_deadline': 2}
    """
    both = dict(values)
    for key, value in values.items():
        name = re.sub(r"^(?=\d)", "n", re.sub(r"[^_a-zA-Z0-9]", "_", key))
        if name != key and isinstance(value, Real):
            both[f"{name}_{_hash(key)}" if name in both else name] = value
    return both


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
    resume: bool = False,
) -> Iterator[Tracker]:
    """A W&B run kept under `directory`, and finished on leaving so that no later job joins it.

    Once a job has found the server down, the other jobs of its `sweep_directory` log offline.
    With `resume`, it goes on with the server's run of that `run_id`, if there is one.
    """
    tracker, outage = Tracker(), session.Outage(directory, sweep_directory)
    group = settings.chosen_group(group)
    details = {
        "id": run_id or secrets.token_hex(4),
        "name": _fitted(name),
        "group": group and _fitted(group),
        "tags": settings.all_tags() or None,
        "job_type": job_type,
        "config": dict(config),
        "dir": directory,
    }
    with tracker._forgiving():
        if (destination := settings.destination()).mode != "disabled":
            tracker._run = _start(destination, details, outage, resume and run_id is not None)
            tracker.run_id = tracker._run.id
            tracker.url = None if tracker._run.offline else tracker._run.url
            if resume and tracker.url:
                tracker._first_step = tracker._run.summary.get("_step", -1) + 1
    exit_code = 1
    try:
        yield tracker
        exit_code = 0
    finally:
        if tracker._run is not None:
            url, tracker.url = tracker.url, None
            with tracker._forgiving():
                tracker.url = url if _finish(tracker._run, exit_code, outage) else None


def _start(
    destination: Destination, details: dict[str, Any], outage: session.Outage, resume: bool
) -> Any:
    if destination.obstacle:
        outage.report(destination.obstacle)
    if destination.mode == "online" and not outage.is_known():
        earlier = set(details["dir"].glob("wandb/run-*"))
        try:
            with redirect_stderr(StringIO()):  # It says where it found the login.
                return _init(
                    "online", destination, details | {"resume": "allow" if resume else None}
                )
        except Exception as error:
            for folder in set(details["dir"].glob("wandb/run-*")) - earlier:
                session.discard(details["dir"], folder.name)
            details = details | {"id": secrets.token_hex(4)}  # The library holds on to the first.
            late = re.search("time(out|d out)", str(error), re.I) and "HTTP 4" not in str(error)
            if resume and not late:  # The id of a run that was deleted is refused.
                return _start(destination, details, outage, resume=False)
            trouble = "does not answer" if late else f"refused the run or the login ({error})"
            outage.report(f"{destination.host} {trouble}")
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


def _finish(run: Any, exit_code: int, outage: session.Outage) -> bool:
    """Whether nothing was lost on the way to the server."""
    folder, offline = Path(run.dir).parent, run.offline
    try:
        run.finish(exit_code)
        trouble = None if offline else session.refusal(folder)
    except TimeoutError:
        trouble = "the server stopped answering"
    if trouble:
        session.keep_for_sync(folder)
        outage.report(trouble)
    return not trouble


def _fitted(name: str) -> str:
    if len(name) <= LONGEST_NAME:
        return name
    return f"{name[: LONGEST_NAME - 9]}-{_hash(name)}"


def _hash(name: str) -> str:
    return hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
