"""One part of a run, such as its scheduler, as flat settings and the files behind them."""

import json
import logging
import secrets
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qnexp.identity import modules
from qnexp.identity.hashing import digest, kind_behind, kind_of
from qnexp.identity.inputs import Input, NoFingerprintError, named_path
from qnexp.identity.objects import held_by
from qnexp.identity.recipes import TARGET, recipe
from qnexp.identity.values import Fingerprints
from qnexp.settings import Settings

log = logging.getLogger(__name__)

_DEEPEST_KEY, _MOST_KEYS = 8, 200

UNKNOWN = "unknown#"
"""Starts the value of a setting without a fingerprint. A random end keeps its run apart."""


@dataclass(frozen=True)
class Description:
    settings: dict[str, Any] = field(default_factory=dict)
    kinds: dict[str, str] = field(default_factory=dict)
    """The class behind each `group=option` whose name is not its class's."""
    inputs: dict[str, Input] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)
    """What makes the same objects again."""

    def __or__(self, other: "Description") -> "Description":
        return Description(**{key: own | vars(other)[key] for key, own in vars(self).items()})

    def named(self, options: Mapping[str, str | None]) -> "Description":
        """With its parts called by the options that chose them, which changes no identity."""
        names = {group: name for group, name in options.items() if name and group in self.settings}
        kinds = {
            f"{group}={name}": kind
            for group, name in names.items()
            if (kind := kind_behind(group, self.settings[group], self.kinds)) != name
        }
        return self | Description(names, kinds)


def recorded(group: str, part: object) -> dict[str, Any]:
    """One part of a run as flat settings: its name under `group`, then its values.

    >>> from qnexp import StaticEfficient
    >>> recorded("scheduler", StaticEfficient())
    {'scheduler': 'static_efficient', 'scheduler.on_conflict': 'skip'}
    """
    return _settings(group, part, {}, Fingerprints())


def described(group: str, part: object, node: Mapping[str, Any] | None = None) -> Description:
    """`node` is the config that made the part, if one did."""
    prints = Fingerprints()
    settings = _settings(group, part, node or {}, prints)
    config, pickled = (dict(node), {}) if node else recipe(group, part)
    if node:  # A function that built the part is needed to build it again.
        with suppress(NoFingerprintError):
            _add_code(str(node[TARGET]), prints)
    return Description(settings, {}, prints.files | pickled, {group: config})


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested figures under dotted keys, as JSON values. NaN and infinity become None."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        name = f"{prefix}{key}"
        flat |= flatten(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    text = json.dumps(
        flat, default=lambda odd: odd.tolist() if hasattr(odd, "tolist") else str(odd)
    )
    return dict(json.loads(text, parse_constant=lambda _: None))


def _settings(
    group: str, part: object, node: Mapping[str, Any], prints: Fingerprints
) -> dict[str, Any]:
    kind = type(part)
    ours = modules.is_ours(kind.__module__) and isinstance(part, Settings)
    values = part.describe() if isinstance(part, Settings) and ours else _users_values(part, node)
    # The ppo group reaches a run through its scheduler, but keeps its own keys.
    has_policy = group == "scheduler" and isinstance(values.get("ppo"), Mapping)
    policy = {"ppo": values.pop("ppo")} if has_policy else {}
    code_keys = tuple(f"{group}.{key}" for key in getattr(kind, "_code_keys", ()))
    file = None if ours else modules.file_of(kind.__module__)
    outputs = modules.source_of(file).outputs if file else set()
    settings: dict[str, Any] = {group: kind_of(group, kind.__name__)}
    for key, value in [*_leaves(values, f"{group}."), *_leaves(policy, "")]:
        try:
            if isinstance(value, str | Path) and key.rpartition(".")[2].lstrip("_") in outputs:
                settings[key] = str(value)
                continue
            if key in code_keys and isinstance(value, str) and not named_path(value):
                _add_code(value, prints)
            settings[key] = prints.setting(value, key, names_files=not ours or key in code_keys)
        except (NoFingerprintError, RecursionError) as error:
            settings[key] = _unknown(key, error)
    try:
        behaviour = [] if ours else prints.behaviour(kind)
        settings |= _code(group, None if ours else kind, behaviour, prints)
    except (NoFingerprintError, RecursionError) as error:
        settings[f"{group}.code"] = _unknown(f"{group}.code", error)
    return settings


def _users_values(part: object, node: Mapping[str, Any]) -> dict[str, Any]:
    arguments, state, all_kept = held_by(part)
    if not all_kept:  # The state stands for the rest, which only a config still knows.
        given = {key: value for key, value in node.items() if key != TARGET}
        arguments = given | arguments | {"arguments": "in its state"}
    kind = type(part)
    if kind.__qualname__ != kind.__name__ or kind.__name__.endswith(("Scheduler", "Physics")):
        state["__class__"] = kind.__qualname__
    return arguments | ({"self": state} if state else {})


def _code(group: str, kind: type | None, loaded: list[Any], prints: Fingerprints) -> dict[str, str]:
    """A user's code is an input too: the class's file, the other files, and what else it uses."""
    others, settings = dict(prints.code), {}
    file = kind and modules.file_of(kind.__module__)
    if kind and file and (own := others.pop(modules.place_of(kind.__module__, file), None)):
        settings[f"{group}.code"] = own
    if others:
        settings[f"{group}.imports"] = " ".join(sorted(others.values()))
    if loaded:
        settings[f"{group}.definition"] = digest(loaded)[:12]
    return settings


def _add_code(dotted_name: str, prints: Fingerprints) -> None:
    module = dotted_name.partition(":")[0] if ":" in dotted_name else dotted_name.rpartition(".")[0]
    if module and not modules.is_library(module):
        prints.add_module(module)


def _leaves(values: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if _is_group(value, prefix):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _is_group(value: object, prefix: str) -> bool:
    """Whether a mapping reads well as keys of its own. Any other is hashed whole."""
    return (
        isinstance(value, Mapping)
        and prefix.count(".") < _DEEPEST_KEY
        and 0 < len(value) <= _MOST_KEYS
        and all(type(key) is str for key in value)
    )


def _unknown(key: str, error: Exception) -> str:
    reason = "it is nested too deeply" if isinstance(error, RecursionError) else error
    log.warning(f"{key} has no fingerprint, since {reason}: this run is never reused or pooled")
    return UNKNOWN + secrets.token_hex(6)
