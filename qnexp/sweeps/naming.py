"""A job's name, and the directory that is its own."""

import hashlib
import os
import re
import secrets
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qnexp.errors import InputError
from qnexp.identity import REPLICATE_KEYS, flatten
from qnexp.runs.building import constructor, parameters
from qnexp.sweeps.config import as_typed, default_options, make_importable, unused_scheduler_keys
from qnexp.sweeps.overrides import unpaired

_ALWAYS_NAMED = ("scheduler", "topology", "seed")
NOT_NAMED = frozenset({"wandb", "figures", "metric"})
"""Keys that say how a run is reported, and not what it is."""

_CUTS = (150, 91, 51)
"""The characters kept of a long name: by 0.1.0, now, and on Windows, whose paths hold 260."""
_LONGEST_NAME = 60 if os.name == "nt" else 120
_IGNORES_CASE = sys.platform in ("win32", "darwin")
_FINISHED = ("summary.json", "policy.ckpt")
_BESIDE_A_CHECKPOINT = ("ppo.features", "ppo.model", "ppo.reward")
"""The only keys of their group that a trained policy still uses."""


def register_resolvers() -> None:
    OmegaConf.register_new_resolver("qnexp.token", _token, use_cache=True, replace=True)
    OmegaConf.register_new_resolver("qnexp.job_name", _job_name_resolver, replace=True)


def _token() -> str:
    return secrets.token_hex(3)


def _job_name_resolver(*, _root_: DictConfig) -> str:
    sweep = Path(_root_.hydra.runtime.cwd, _root_.hydra.sweep.dir)
    return directory_name(job_name(_root_, _root_.hydra), sweep)


def job_name(config: Mapping[Any, Any], hydra: DictConfig) -> str:
    return ",".join(job_settings(config, hydra))


def job_settings(config: Mapping[Any, Any], hydra: DictConfig) -> list[str]:
    """A job's settings as `key=value`, whatever order they were typed in.

    A group or seed at its default is left out, so a sweep can gain values and keep its jobs.
    """
    make_importable(hydra)
    defaults = default_options() | dict.fromkeys(REPLICATE_KEYS, 0)
    actual = {group: hydra.runtime.choices.get(group) for group in default_options()}
    actual |= {key: _value(config, key) for key in REPLICATE_KEYS}
    named = {key: value for key, value in actual.items() if value != defaults[key]}
    named |= {k: v for k, v in _by_key(list(hydra.overrides.task)).items() if k not in actual}
    counts = _counts_in(config)
    return [f"{key}={actual[key]}" for key in _ALWAYS_NAMED] + [
        f"{key}={value}"
        for key, value in sorted(named.items())
        if key not in _ALWAYS_NAMED and counts(key)
    ]


def _value(config: Any, key: str) -> Any:
    for part in key.split("."):
        config = config.get(part) if isinstance(config, Mapping) else None
    return config


def _by_key(overrides: list[str]) -> dict[str, str]:
    return {key: value for text in overrides for key, _, value in [text.lstrip("+").partition("=")]}


def _counts_in(config: Mapping[Any, Any]) -> Callable[[str], bool]:
    """Tells whether a key is a part of this job's identity."""
    ignored = set(NOT_NAMED)
    kept: tuple[str, ...] = ()
    scheduler = config.get("scheduler") or {}
    with suppress(InputError):  # The job itself reports a scheduler that cannot be found.
        ignored |= {f"scheduler.{key}" for key in unused_scheduler_keys(scheduler)}
        if "ppo" not in parameters(constructor("scheduler", scheduler)):
            ignored.add("ppo")
        elif scheduler.get("checkpoint"):
            ignored.add("ppo")
            kept = _BESIDE_A_CHECKPOINT
    return lambda key: key in kept or not {key, key.partition(".")[0]} & ignored


def directory_name(name: str, sweep: Path) -> str:
    """One short path component, with a hash to tell apart names that had to be altered.

    A name is altered if it has characters that a file system might refuse, or more than 120 of
    them (60 on Windows). A job that the sweep holds under a name of another length keeps that name.
    """
    return _chosen(_forms(name), sweep)


def _forms(name: str) -> list[str]:
    safe = plain(name)
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
    forms = [name] if safe == name and len(name) <= max(_CUTS) else []
    return forms + [f"{safe[:cut]}-{digest}" for cut in _CUTS]


def _chosen(forms: list[str], sweep: Path) -> str:
    for form in forms:
        if os.path.isdir(sweep / form):  # noqa: PTH112 (Path's raises where a name is too long)
            return form
    # Windows drops a dot at the end.
    return next(form for form in forms if len(form) <= _LONGEST_NAME and not form.endswith("."))


def plain(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_=,.+-]+", "_", name)


def job_directory(config: DictConfig) -> Path:
    """Of a job that has not started."""
    with as_if_running(config):
        return Path(config.hydra.sweep.dir, str(config.hydra.sweep.subdir))


@contextmanager
def as_if_running(config: DictConfig) -> Iterator[None]:
    """Lets `${hydra:...}` be resolved."""
    shared: Any = HydraConfig.instance()
    before, shared.cfg = shared.cfg, config
    try:
        yield
    finally:
        shared.cfg = before


class Directories:
    """Gives each of a sweep's jobs a directory of its own, or refuses before any of them runs."""

    def __init__(self) -> None:
        self._owners: dict[str, tuple[str, int]] = {}
        self._spellings: dict[Path, dict[str, set[str]]] = {}

    def assign(self, config: DictConfig, name: str, values: int) -> str | None:
        """Returns the job's `hydra.sweep.subdir`, if that has to be another than it says.

        `name` is that of `job_name`, and `values` a hash of `job_values`.
        """
        directory, subdir = job_directory(config), None
        if directory.name == name and self._differs_in_case(directory):
            directory = directory.with_name(_chosen(_forms(name)[1:], directory.parent))
            subdir = os.path.relpath(directory, config.hydra.sweep.dir)
        self._spelled(directory).add(directory.name)
        place, job = str(directory.resolve()), (name, values)
        other = self._owners.setdefault(place.casefold() if _IGNORES_CASE else place, job)
        if other != job:
            raise InputError(_shared(directory, other[0], name))
        refuse_other_job(directory, config, config.hydra)
        return subdir

    def _differs_in_case(self, directory: Path) -> bool:
        """Windows and macOS would take the two for one, so no system is given both."""
        spellings = self._spelled(directory)
        return bool(spellings) and directory.name not in spellings

    def _spelled(self, directory: Path) -> set[str]:
        if (folder := directory.parent) not in self._spellings:
            found = self._spellings[folder] = {}
            for each in folder.iterdir() if folder.is_dir() else ():
                found.setdefault(each.name.casefold(), set()).add(each.name)
        return self._spellings[folder].setdefault(directory.name.casefold(), set())


def _shared(directory: Path, first: str, second: str) -> str:
    if first == second:
        return (
            f"two different jobs have the name {first}, and so would share {directory}. Run "
            "them as separate sweeps, or add 'hydra.sweep.subdir=${hydra.job.num}'"
        )
    return (
        f"two jobs would share {directory}:\n  {first}\n  {second}\nLeave out hydra.sweep.subdir, "
        "so that each directory is named by its job's settings, or put every swept key into it"
    )


def job_values(config: DictConfig) -> dict[str, Any]:
    """The keys that decide what the job computes, with their values."""
    counts = _counts_in(config)
    with as_if_running(config):
        values = flatten({str(key): _resolved(config, key) for key in config if key != "hydra"})
    return {key: values[key] for key in values if counts(key.replace("scheduler.ppo.", "ppo."))}


def _resolved(config: DictConfig, key: Any) -> Any:
    try:
        value = config[key]
        return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
    except OmegaConfBaseException:  # The job itself reports that.
        return OmegaConf.to_container(OmegaConf.masked_copy(config, key))


def refuse_other_job(directory: Path, config: DictConfig, hydra: DictConfig) -> None:
    """A finished run may be replaced by the same job with changed inputs, and by nothing else."""
    if not any((directory / file).exists() for file in _FINISHED):
        return
    typed, spelled = _stored(directory / ".hydra/overrides.yaml", list), None
    with suppress(HydraException, InputError, TypeError):
        spelled = list(unpaired(typed))
    # Releases before 0.3.0 left paired values out of a job's name.
    if spelled in (None, typed) and directory.name in _forms(job_name(config, hydra)):
        return
    files = directory / ".hydra/config.yaml", directory / "config.yaml"
    stored = flatten(_stored(files[0], dict) or _stored(files[1], dict) or {})
    for key, was, now in _differences(spelled, stored, config, hydra):
        raise InputError(
            f"{directory} holds the finished run of another job, with {key}={was}, and this sweep "
            f"would replace it by one with {key}={now}. Choose another hydra.sweep.dir, or leave "
            "out hydra.sweep.subdir, so that each directory is named by its job's settings"
        )


def _differences(
    typed: list[str] | None, stored: dict[str, Any], config: DictConfig, hydra: DictConfig
) -> Iterator[tuple[str, object, object]]:
    """The keys that a stored job was given otherwise, with its value and that of this job."""
    values, counts = job_values(config), _counts_in(config)
    if typed is None:
        yield from ((k, stored[k], v) for k, v in values.items() if stored.get(k, v) != v)
        return
    theirs, ours = _by_key(typed), _by_key(as_typed(hydra.overrides.task))
    choices = hydra.runtime.choices
    for key in sorted(key for key in theirs | ours if theirs.get(key) != ours.get(key)):
        if not counts(key):
            continue
        if key in choices and (key in theirs or key == "experiment" or "experiment" not in theirs):
            was = theirs.get(key, default_options().get(key)) or "null"
            if was != (choices[key] or "null"):
                yield key, was, choices[key] or "null"
        elif stored and (leaves := [k for k in values | stored if f"{k}.".startswith(f"{key}.")]):
            pairs = ((k, stored.get(k), values.get(k)) for k in leaves)
            yield from (each for each in pairs if each[1] != each[2])
        else:
            yield key, theirs.get(key, "its default"), ours.get(key, "its default")


def _stored(file: Path, kind: type) -> Any:
    """None if it is missing or damaged."""
    with suppress(OSError, yaml.YAMLError):
        if isinstance(content := yaml.safe_load(file.read_bytes()), kind):
            return content
    return None
