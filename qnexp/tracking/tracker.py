"""One run in Weights & Biases. Whatever goes wrong here costs a warning, never a result."""

import hashlib
import re
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr, suppress
from io import StringIO
from numbers import Real
from pathlib import Path
from typing import Any

from qnexp.messages import warn
from qnexp.tracking.session import LONGEST_NAME, Destination, Outage, discard
from qnexp.tracking.session import Wandb as Wandb

START_TIMEOUT_S, FINISH_TIMEOUT_S = 20, 30
_LOSS = re.compile(r'"level":"ERROR[^"]*","msg":"(filestream|runfiles|file transfer)')
_ONLY_WHAT_IS_LOGGED: dict[str, Any] = {
    **dict.fromkeys(("disable_git", "disable_code", "x_disable_meta", "x_disable_stats"), True),
    **dict.fromkeys(("save_code", "x_save_requirements", "symlink"), False),
    **{"x_disable_machine_info": True, "host": "", "console": "off", "silent": True},
}
"""By default W&B also records the git remote, the code, the machine and the terminal."""


class Tracker:
    """A context that holds a W&B run. If W&B is disabled or could not start, it does nothing.

    The run is kept under `directory`. Once a run has found the server down, the other runs of its
    `sweep_directory` log offline. With `resume`, it goes on with the server's run of that `run_id`.

    Attributes:
        run_id: With it, a later tracker goes on with this run.
        url: None unless the run is online, and none again if it ends without arriving whole.
        intact: Whether W&B's library has taken everything so far.
    """

    def __init__(
        self,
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
    ) -> None:
        self.run_id: str | None = None
        self.url: str | None = None
        self.intact, self._failed, self._last_step = False, False, -1
        self._outage, self._is_alone = Outage(directory, sweep_directory), not sweep_directory
        self._run: Any = None
        group, config = settings.chosen_group(group), _without_folders(config)
        details = {"id": run_id or secrets.token_hex(4), "job_type": job_type, "dir": directory}
        details |= {"name": _fitted(name), "group": group and _fitted(group), "config": config}
        details |= {"tags": settings.all_tags() or None}
        with self._forgiving():
            if (destination := settings.destination()).mode == "disabled":
                return
            self._run = run = _start(destination, details, self._outage, resume and bool(run_id))
            self.intact, self.run_id, self.url = True, run.id, None if run.offline else run.url
            if resume and self.url:
                self._last_step = run.summary.get("_step", -1)
            # An agent's `physics=repeater` replaces that group, and its search needs the value.
            for key, node in config.items():
                if isinstance(node, dict) and not isinstance(run.config.get(key), dict):
                    run.config.update({f"{key}.{leaf}": node[leaf] for leaf in node}, True)

    def __enter__(self) -> "Tracker":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if self._run is not None:
            url, self.url = self.url, None
            with self._forgiving():
                self.url = url if _finish(self._run, int(bool(error)), self._outage) else None
                if self._is_alone:
                    self._outage.end()

    def log(self, rows: Mapping[int, Mapping[str, Any]], prefix: str) -> None:
        """Figures by step. Steps that the run has already are skipped."""
        for step in sorted(each for each in rows if self._run and each > self._last_step):
            values = {prefix + key: each for key, each in rows[step].items() if each is not None}
            with self._forgiving():
                self._run.log(with_sortable_names(values), step=step)
            self._last_step = step

    def log_images(self, files: Sequence[Path]) -> None:
        if self._run is not None and files:
            import wandb

            with self._forgiving():
                self._run.log({f"figures/{file.stem}": wandb.Image(str(file)) for file in files})

    def log_model(self, file: Path, name: str) -> None:
        """Offline it is one of the run's files, since an artifact would stay on this machine."""
        if self._run is not None:
            with self._forgiving():
                if self._run.offline:
                    self._run.save(shutil.copy(file, self._run.dir), self._run.dir, "now")
                else:
                    self._run.log_artifact(str(file), name=name, type="model")

    def log_table(self, name: str, table: Any) -> None:
        """Of a Polars frame. Offline it is bound to the run, so that it becomes no artifact."""
        if self._run is not None:
            import wandb

            with self._forgiving():
                theirs = wandb.Table(list(table.columns), _without_folders(table.rows()))
                if self._run.offline:
                    theirs.bind_to_run(self._run, name, self._run.step)
                self._run.log({name: theirs})

    def summarize(self, summary: Mapping[str, Any]) -> None:
        if self._run is not None:
            with self._forgiving():
                self._run.summary.update(with_sortable_names(_without_folders(summary)))

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._failed:
                warn(f"W&B failed ({str(error) or repr(error)}); no result is affected")
            self.intact, self._failed = False, True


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


def _without_folders(value: Any) -> Any:
    """An absolute path tells of the user and the machine, so only its last part is logged."""
    if isinstance(value, Mapping):
        return {key: _without_folders(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_without_folders, value))
    is_absolute = isinstance(value, str | Path) and Path(value).is_absolute()
    return Path(value).name if is_absolute else value


def _start(destination: Destination, details: dict[str, Any], outage: Outage, resume: bool) -> Any:
    if destination.obstacle:
        outage.report(destination.obstacle)
    if destination.mode == "online" and not outage.is_known():
        try:
            with redirect_stderr(StringIO()):  # It says where it found the login.
                return _init(destination, details | {"resume": "allow" if resume else None})
        except Exception as error:
            discard(details["dir"], f"wandb/run-*-{details['id']}")
            details = details | {"id": secrets.token_hex(4)}  # The library holds on to the first.
            late = re.search("time(out|d out)", str(error), re.I) and "HTTP 4" not in str(error)
            if resume and not late:  # The id of a run that was deleted is refused.
                return _start(destination, details, outage, resume=False)
            trouble = "does not answer" if late else f"refused the run or the login ({error})"
            outage.report(f"{destination.host} {trouble}")
    return _init(destination._replace(mode="offline"), details)


def _init(destination: Destination, details: dict[str, Any]) -> Any:
    import wandb

    settings = wandb.Settings(
        init_timeout=START_TIMEOUT_S,
        finish_timeout=FINISH_TIMEOUT_S,
        finish_timeout_raises=destination.mode == "online",
        **_ONLY_WHAT_IS_LOGGED,
    )
    place = {key: getattr(destination, key) for key in ("mode", "project", "entity")}
    return wandb.init(reinit="create_new", settings=settings, **place, **details)


def _finish(run: Any, exit_code: int, outage: Outage) -> bool:
    """Whether nothing was lost on the way to the server."""
    folder, offline, trouble = Path(run.dir).parent, run.offline, None
    try:
        run.finish(exit_code)
    except TimeoutError:
        trouble = "the server stopped answering"
    # W&B finishes a run as usual when its server turns data down, and notes that only in a log.
    with suppress(OSError):
        log = (folder / "logs/debug-internal.log").read_text("utf-8", "replace")
        if not (trouble or offline) and _LOSS.search(log):
            trouble = "the server refused a part of the run"
    discard(folder, "logs")  # They hold absolute paths, and a run's directory is shared.
    if trouble:  # An online run has the same files as an offline one, under another name.
        for mark in folder.glob("*.synced"):
            mark.unlink()
        folder.rename(folder.with_name(f"offline-{folder.name}"))
        outage.report(trouble)
    return not trouble


def _fitted(name: str) -> str:
    return name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME - 9]}-{_hash(name)}"


def _hash(name: str) -> str:
    return hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
