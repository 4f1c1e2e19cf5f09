"""The names of run directories, as resolvers that config.yaml calls."""

import hashlib
import os
import re
import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from qnexp.cli.config import (
    constructor,
    default_options,
    make_importable,
    parameters,
    unused_scheduler_keys,
)
from qnexp.errors import InputError
from qnexp.identity import REPLICATE_KEYS

_ALWAYS_NAMED = ("scheduler", "topology", "seed")
NOT_NAMED = frozenset({"wandb", "figures", "metric"})
"""Keys that say how a run is reported, and not what it is."""

_CUTS = (150, 91, 51)
"""The characters kept of a long name: by 0.1.0, now, and on Windows, whose paths hold 260."""
_LONGEST_NAME = 60 if os.name == "nt" else 120


def register_resolvers() -> None:
    OmegaConf.register_new_resolver("qnexp.token", _token, use_cache=True, replace=True)
    OmegaConf.register_new_resolver("qnexp.job_name", _job_name_resolver, replace=True)


def _token() -> str:
    return secrets.token_hex(3)


def _job_name_resolver(*, _root_: DictConfig) -> str:
    sweep = Path(_root_.hydra.runtime.cwd, _root_.hydra.sweep.dir)
    return directory_name(job_name(_root_, _root_.hydra), sweep)


def job_name(config: Mapping[Any, Any], hydra: DictConfig) -> str:
    """A job's settings as one line, whatever order they were typed in.

    A group or seed at its default is left out, so a sweep can gain values and keep its jobs.
    """
    make_importable(hydra)
    defaults = default_options() | dict.fromkeys(REPLICATE_KEYS, 0)
    actual = {group: hydra.runtime.choices.get(group) for group in default_options()}
    actual |= {key: _value(config, key) for key in REPLICATE_KEYS}
    named = {key: value for key, value in actual.items() if value != defaults[key]}
    for override in hydra.overrides.task:
        key, _, value = override.lstrip("+").partition("=")
        if key not in actual:
            named[key] = value
    ignored = _ignored_keys(config)
    parts = [f"{key}={actual[key]}" for key in _ALWAYS_NAMED] + [
        f"{key}={value}"
        for key, value in sorted(named.items())
        if key not in _ALWAYS_NAMED and not {key, key.partition(".")[0]} & ignored
    ]
    return ",".join(parts)


def _value(config: Any, key: str) -> Any:
    for part in key.split("."):
        config = config.get(part) if isinstance(config, Mapping) else None
    return config


def _ignored_keys(config: Mapping[Any, Any]) -> set[str]:
    """Keys and groups that are no part of this job's identity."""
    ignored = set(NOT_NAMED)
    scheduler = config.get("scheduler") or {}
    with suppress(InputError):  # The job itself reports a scheduler that cannot be found.
        ignored |= {f"scheduler.{key}" for key in unused_scheduler_keys(scheduler)}
        takes = parameters(constructor("scheduler", scheduler))
        if "ppo" not in takes or scheduler.get("checkpoint"):
            ignored.add("ppo")
    return ignored


def directory_name(name: str, sweep: Path) -> str:
    """One short path component, with a hash to tell apart names that had to be altered.

    A job that the sweep holds under a name of another length keeps that name.
    """
    safe = plain(name)
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
    forms = [name] if safe == name and len(name) <= max(_CUTS) else []
    forms += [f"{safe[:cut]}-{digest}" for cut in _CUTS]
    for form in forms:
        if os.path.isdir(sweep / form):  # noqa: PTH112 (Path's raises where a name is too long)
            return form
    # Windows drops a dot at the end.
    return next(form for form in forms if len(form) <= _LONGEST_NAME and not form.endswith("."))


def plain(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_=,.+-]+", "_", name)


def job_directory(config: DictConfig) -> Path:
    """Of a job that has not started, so that `${hydra:...}` cannot be resolved yet."""
    sweep = config.hydra.sweep
    subdir = OmegaConf.select(sweep, "subdir", throw_on_resolution_failure=False)
    return Path(sweep.dir, str(config.hydra.job.num if subdir is None else subdir))
