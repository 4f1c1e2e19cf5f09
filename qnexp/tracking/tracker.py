"""Runs in Weights & Biases. They go to a server if the user asks, and otherwise wait in files."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr, suppress
from io import StringIO
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, ConfigDict, Field, field_validator

from qnexp.messages import note, shortened, warn
from qnexp.settings import Settings
from qnexp.shell import find_room_for_caches, pasteable

START_TIMEOUT_S, FINISH_TIMEOUT_S = 20, 30
_LONGEST_NAME = 128
_OFFLINE_RUNS = "wandb/offline-run-*"
_PREFIXES = {"simulation": "window/", "training": "train/"}
_LOSS = re.compile(r'"level":"ERROR[^"]*","msg":"(filestream|runfiles|file transfer)')
_FOLDERS = re.compile(r"""(?<![^\s=,(\['"])(/|[A-Za-z]:[/\\]|\\\\)[^,='"\n]*[/\\]""")
"""Those of an absolute path within a text, such as a run's name or a warning."""
_ONLY_WHAT_IS_LOGGED: dict[str, Any] = {
    **dict.fromkeys(("disable_git", "disable_code", "x_disable_meta", "x_disable_stats"), True),
    **dict.fromkeys(("save_code", "x_save_requirements", "symlink"), False),
    **{"x_disable_machine_info": True, "host": "", "console": "off", "silent": True},
}
"""By default W&B also records the git remote, the code, the machine and the terminal."""

Mode = Literal["auto", "online", "offline", "disabled"]
Tag = Annotated[str, Field(min_length=1, max_length=64)]


class Destination(NamedTuple):
    mode: str
    project: str = "qnexp"
    entity: str | None = None
    host: str = ""
    obstacle: str | None = None
    """Why the mode is offline though the user asked for online."""


def _listed(tags: object) -> object:
    return tags if isinstance(tags, list | tuple) else () if tags is None else [tags]


class Wandb(Settings):
    """The `wandb.*` keys. What they leave open, W&B's own settings decide.

    Args:
        mode: `online`, `offline`, or `disabled`, which is the fastest. `auto` follows
            `WANDB_MODE`. Without that, a run goes online only if its project is named or a sweep
            agent started it.
        project: Naming one sends the run there. A run that names none belongs to `qnexp`.
        entity: The user or team that owns the project.
        group: The default is `WANDB_RUN_GROUP`, or else the sweep's folder.
        tags: They are added to those of `WANDB_TAGS`.
    """

    model_config = ConfigDict(coerce_numbers_to_str=True)

    mode: Mode = "auto"
    project: str | None = None
    entity: str | None = None
    group: str | None = None
    tags: Annotated[tuple[Tag, ...], BeforeValidator(_listed)] = ()

    @field_validator("project")
    @classmethod
    def _as_wandb_allows(cls, name: str | None) -> str | None:
        if name and (len(name) > _LONGEST_NAME or set(name) & set("/\\#?%:")):
            raise ValueError(f"W&B allows {_LONGEST_NAME} characters, and none of / \\ # ? % :")
        return name

    def is_off(self) -> bool:
        """Whether it is plain, without loading W&B, that nothing is logged."""
        return self._stated_mode() == "disabled"

    def destination(self) -> Destination:
        """Found with no prompt and no network. Raises if W&B or its settings are broken."""
        if self.is_off():
            return Destination("disabled")
        # W&B would report its crashes online, even for a user who logs offline.
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        find_room_for_caches()
        import wandb

        with redirect_stderr(StringIO()):  # It lists the files that it reads.
            theirs, stated = wandb.setup().settings, self._stated_mode()
        mode, project, obstacle = stated or theirs.mode, self.project or theirs.project, None
        is_asked = stated or project or theirs.sweep_id  # A login alone is no request.
        if mode == "online" and (not is_asked or (obstacle := _why_not_logged_in(theirs.base_url))):
            mode = "offline"
        entity = self.entity or theirs.entity
        return Destination(mode, project or "qnexp", entity, theirs.base_url, obstacle)

    def _stated_mode(self) -> str | None:
        return self.mode if self.mode != "auto" else os.environ.get("WANDB_MODE")


def _why_not_logged_in(host: str) -> str | None:
    from wandb.sdk.lib import wbauth  # `wandb.login` would rewrite the user's settings file.

    try:
        found = wbauth.authenticate_session(
            host=host, source="qnexp", prompt=False, update_session=False
        )
    except Exception as error:  # Such as a key of the wrong form.
        return str(error)
    return None if found and found.host.is_same_url(host) else f"you are not logged in to {host}"


class Outage:
    """That W&B's server cannot be used, noted where a sweep's runs on any machine will see it."""

    def __init__(self, directory: Path, sweep_directory: Path | None = None) -> None:
        self._directory = directory
        self.note = sweep_directory and sweep_directory / ".wandb-outage"

    def is_known(self) -> bool:
        return bool(self.note and self.note.exists())

    def report(self, reason: str) -> None:
        if not self.note:
            warn(f"W&B: {reason}")
        elif not self.is_known():
            self.note.touch()
            warn(f"W&B: {reason}, so the rest of this sweep is logged offline")

    def end(self) -> None:
        """At the end of a sweep, or of a run outside one, say how to send what is offline."""
        self.forget()
        folder, runs = self._directory, f"*/{_OFFLINE_RUNS}" if self.note else _OFFLINE_RUNS
        if not all(offline_runs(folder, runs).values()):
            shown = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
            command = pasteable("wandb", "sync", shown) + os.sep + str(Path(runs))
            note(f"The W&B log is kept offline. To send it: {command}")

    def forget(self) -> None:
        if self.note:
            self.note.unlink(missing_ok=True)


class Tracker:
    """A context that holds a W&B run. Whatever goes wrong costs a warning, never a result.

    The run is kept under `directory`. Once a run has found the server down, the other runs of its
    `sweep_directory` log offline. A training goes on with the server's run of that `run_id`.

    Attributes:
        run: W&B's own, or None if W&B is disabled or could not start.
        url: None unless the run has ended, and has arrived whole on a server.
        failed: Whether W&B's library has raised an error.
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
    ) -> None:
        self.run: Any = None
        self.url: str | None = None
        self.failed, self._last_step = False, -1
        self._outage = Outage(directory, sweep_directory)
        name, config = _without_folders((name, config))
        self.group = settings.group or os.environ.get("WANDB_RUN_GROUP") or group
        tags = [*filter(None, os.environ.get("WANDB_TAGS", "").split(",")), *settings.tags]
        details = {"job_type": job_type, "dir": directory, "config": config}
        details["name"] = shortened(name, _LONGEST_NAME)
        details["group"] = self.group and shortened(self.group, _LONGEST_NAME)
        details["tags"] = list(dict.fromkeys(tags)) or None
        with self._forgiving():
            if (destination := settings.destination()).mode == "disabled":
                return
            self.run = run = self._start(destination, details, run_id)
            if run.resumed:
                self._last_step = run.summary.get("_step", -1)
            # An agent's `physics=repeater` replaces that group, and its search needs the value.
            for key, node in config.items():
                if isinstance(node, dict) and not isinstance(run.config.get(key), dict):
                    run.config.update({f"{key}.{leaf}": node[leaf] for leaf in node}, True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if self.run is not None:
            with self._forgiving():
                self._finish(exit_code=int(bool(error)))
                if not self._outage.note:
                    self._outage.end()

    def log(
        self,
        steps: Mapping[int, Mapping[str, Any]] = {},
        images: Sequence[Path] = (),
        summary: Mapping[str, Any] = {},
        tables: Mapping[str, Any] = {},
        models: Mapping[str, Path] = {},
    ) -> None:
        """Figures by step, of which those that the run has are skipped, and named Polars frames.

        Offline, tables and models are the run's files, since an artifact would stay behind.
        """
        if (run := self.run) is None:
            return
        import wandb

        with self._forgiving():
            for step in sorted(each for each in steps if each > self._last_step):
                prefix, row = _PREFIXES[run.job_type], steps[step].items()
                run.log(with_sortable_names({prefix + k: v for k, v in row if v is not None}), step)
                self._last_step = step
            for name, frame in tables.items():
                table = wandb.Table(list(frame.columns), _without_folders(frame.rows()))
                if run.offline:
                    table.bind_to_run(run, name, run.step)
                run.log({name: table})
            for name, file in models.items():
                if run.offline:
                    run.save(shutil.copy(file, run.dir), run.dir, "now")
                else:
                    run.log_artifact(str(file), name=name, type="model")
            if images:
                run.log({f"figures/{file.stem}": wandb.Image(str(file)) for file in images})
            if summary:
                run.summary.update(with_sortable_names(_without_folders(summary)))

    def _start(self, destination: Destination, details: dict[str, Any], run_id: str | None) -> Any:
        resumes, new_id = bool(run_id) and details["job_type"] == "training", secrets.token_hex(4)
        if destination.obstacle:
            self._outage.report(destination.obstacle)
        if destination.mode == "online" and not self._outage.is_known():
            try:
                resume = "allow" if resumes else None
                return _init(destination, id=run_id or new_id, resume=resume, **details)
            except Exception as error:
                discard(details["dir"], f"wandb/run-*-{run_id or new_id}")
                late = re.search("time(out|d out)", str(error), re.I) and "HTTP 4" not in str(error)
                if resumes and not late:  # The id of a run that was deleted is refused.
                    return self._start(destination, details, None)
                trouble = "does not answer" if late else f"refused the run or the login ({error})"
                self._outage.report(f"{destination.host} {trouble}")
                run_id = secrets.token_hex(4)  # The library holds on to the first.
        return _init(destination._replace(mode="offline"), id=run_id or new_id, **details)

    def _finish(self, exit_code: int) -> None:
        run, trouble = self.run, None
        folder, url = Path(run.dir).parent, None if run.offline else run.url
        try:
            run.finish(exit_code)
        except TimeoutError:
            trouble = "the server stopped answering"
        # W&B finishes a run as usual when its server turns data down, and notes that only in a log.
        with suppress(OSError):
            internal_log = (folder / "logs/debug-internal.log").read_text("utf-8", "replace")
            if url and _LOSS.search(internal_log):
                trouble = trouble or "the server refused a part of the run"
        discard(folder, "logs")  # They hold absolute paths, and a run's directory is shared.
        self.url = None if trouble else url
        if trouble:  # An online run has the same files as an offline one, under another name.
            for mark in folder.glob("*.synced"):
                mark.unlink()
            folder.rename(folder.with_name(f"offline-{folder.name}"))
            self._outage.report(trouble)

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self.failed:
                warn(f"W&B failed ({str(error) or repr(error)}); no result is affected")
            self.failed = True


def _init(destination: Destination, **details: Any) -> Any:
    import wandb

    settings = wandb.Settings(
        init_timeout=START_TIMEOUT_S,
        finish_timeout=FINISH_TIMEOUT_S,
        finish_timeout_raises=destination.mode == "online",
        **_ONLY_WHAT_IS_LOGGED,
    )
    place = {key: getattr(destination, key) for key in ("mode", "project", "entity")}
    with redirect_stderr(StringIO()):  # It says where it found the login.
        return wandb.init(reinit="create_new", settings=settings, **place, **details)


def with_sortable_names(values: Mapping[str, Any]) -> dict[str, Any]:
    """Each number also under a name that W&B can sort by. Dashboards may use the first name.

    >>> with_sortable_names({"cause.deadline": 2, "failed": 1})
    {'cause.deadline': 2, 'failed': 1, 'cause_deadline': 2}
    """
    both = dict(values)
    for key, value in values.items():
        if isinstance(value, Real):
            both.setdefault(re.sub(r"[^_a-zA-Z0-9]", "_", key), value)
    return both


def _without_folders(value: Any) -> Any:
    """An absolute path tells of the user and the machine, so only its last part is logged."""
    if isinstance(value, Mapping):
        return {key: _without_folders(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_without_folders, value))
    if not isinstance(value, str | Path):
        return value
    return Path(value).name if Path(value).is_absolute() else _FOLDERS.sub("", str(value))


def offline_runs(directory: Path, pattern: str = _OFFLINE_RUNS) -> dict[str, bool]:
    """The id of each, and whether `wandb sync` has sent it."""
    return {
        file.stem.removeprefix("run-"): file.with_name(f"{file.name}.synced").exists()
        for file in directory.glob(f"{pattern}/run-*.wandb")
    }


def discard(directory: Path, pattern: str = _OFFLINE_RUNS) -> None:
    for folder in directory.glob(pattern):
        shutil.rmtree(folder, ignore_errors=True)
