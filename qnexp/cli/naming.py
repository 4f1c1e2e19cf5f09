"""The names of run directories, as resolvers that config.yaml calls."""

import hashlib
import re
import secrets
from contextlib import suppress

from omegaconf import DictConfig, OmegaConf

from qnexp.cli.groups import constructor, default_options, parameters, unused_scheduler_keys
from qnexp.cli.user_code import make_importable
from qnexp.errors import InputError
from qnexp.identity import REPLICATE_KEYS

_ALWAYS_NAMED = ("scheduler", "topology", "seed")
_LONGEST_NAME = 150


def register_resolvers() -> None:
    OmegaConf.register_new_resolver("qnexp.token", _token, use_cache=True, replace=True)
    OmegaConf.register_new_resolver("qnexp.job_name", _job_name_resolver, replace=True)


def _token() -> str:
    return secrets.token_hex(3)


def _job_name_resolver(*, _root_: DictConfig) -> str:
    return job_name(_root_, _root_.hydra)


def job_name(config: DictConfig, hydra: DictConfig) -> str:
    """A job's settings as a directory name, whatever order they were typed in.

    A group or seed at its default is left out, so a sweep can gain values and keep its jobs.
    """
    make_importable(hydra)
    defaults = default_options() | dict.fromkeys(REPLICATE_KEYS, 0)
    actual = {group: hydra.runtime.choices.get(group) for group in default_options()}
    actual |= {key: OmegaConf.select(config, key) for key in REPLICATE_KEYS}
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
    return _safe(",".join(parts))


def _ignored_keys(config: DictConfig) -> set[str]:
    """Keys and groups that are no part of this job's identity."""
    ignored = {"wandb"}
    with suppress(InputError):  # The job itself reports a scheduler that cannot be found.
        ignored |= {f"scheduler.{key}" for key in unused_scheduler_keys(config.scheduler)}
        takes = parameters(constructor("scheduler", config.scheduler))
        if "ppo" not in takes or config.scheduler.get("checkpoint"):
            ignored.add("ppo")
    return ignored


def _safe(name: str) -> str:
    """One short path component, with a hash to tell apart names that had to be altered."""
    safe = re.sub(r"[^A-Za-z0-9_=,.+-]+", "_", name)[:_LONGEST_NAME]
    if safe == name:
        return name
    return f"{safe}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"
