"""A run's parts as flat settings, the hash of these, and the config that makes them again."""

import json
import re
import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import qnexp
from qnexp.identity.files import (
    LARGEST_KEPT,
    Input,
    NoFingerprintError,
    digest,
    file_of,
    is_library,
    is_ours,
    named_path,
    place_of,
)
from qnexp.identity.user_code import Fingerprints, held_by, own_description
from qnexp.messages import warn
from qnexp.settings import Settings

REPLICATE_KEYS = ("seed", "topology.seed", "ppo.seed")
"""Runs that differ only in these are replicates of one experiment."""

GROUPS = ("topology", "physics", "arrivals", "requests", "pairs", "dynamics", "scheduler")

_BRAND_NAMES = {"net_squid": "netsquid", "topo_hub": "topohub"}
_SMALL_WORLD = ("nodes", "neighbors", "rewiring", "load_rate", "load_max")
_NOISE = ("source_fidelity", "depolarizing_rate_hz", "dephasing_rate_hz")
_PRESETS = {
    "ws10": ("watts_strogatz", _SMALL_WORLD, (10, 6, 0.25, 2, 4)),
    "ws20": ("watts_strogatz", _SMALL_WORLD, (20, 10, 0.25, 6, 8)),
    "ws30": ("watts_strogatz", _SMALL_WORLD, (30, 14, 0.25, 8, 14)),
    "rgg20": ("geometric", ("nodes", "radius", "layout_seed"), (20, 0.5, 102)),
    "better_hardware": ("ensemble", _NOISE, (0.97, 1, 1e4)),
}
"""The options that 0.1.0 hashed by name: their class, and the values that go by that name."""


TARGET, PICKLE, CLASS = "_target_", "_pickle_", "_class_"
STORED_NETWORK = {"_stored_": "network.json"}
"""The node of a network that no settings can make again."""

_DEEPEST_KEY, _MOST_KEYS = 8, 200

FINGERPRINT = re.compile(r"(.+)#[0-9a-f]{12}")
"""The setting of a file or an object: its name and a hash."""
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
    ours = is_ours(kind.__module__) and isinstance(part, Settings)
    own = None if ours else own_description(part)
    values = part.describe() if isinstance(part, Settings) and ours else own
    if values is None:
        values = _users_values(part, node)
    # The ppo group reaches a run through its scheduler, but keeps its own keys.
    has_policy = group == "scheduler" and isinstance(values.get("ppo"), Mapping)
    policy = {"ppo": values.pop("ppo")} if has_policy else {}
    code_keys = tuple(f"{group}.{key}" for key in getattr(kind, "_code_keys", ()))
    settings: dict[str, Any] = {group: kind_of(group, kind.__name__)}
    for key, value in [*_leaves(values, f"{group}."), *_leaves(policy, "")]:
        try:
            if key in code_keys and isinstance(value, str) and not named_path(value):
                _add_code(value, prints)
            settings[key] = prints.setting(value, key, names_files=not ours or key in code_keys)
        except (NoFingerprintError, RecursionError) as error:
            settings[key] = _unknown(key, error)
    try:
        behaviour = (
            [] if ours else prints.behaviour(kind) if own is None else prints.code_alone(kind)
        )
        for key, value in _code(group, None if ours else kind, behaviour, prints).items():
            if key in settings:  # An argument that happens to have this name.
                settings[key.replace(".", ".self.")] = settings[key]
            settings[key] = value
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
    file = kind and file_of(kind.__module__)
    if kind and file and (own := others.pop(place_of(kind.__module__, file), None)):
        settings[f"{group}.code"] = own
    if others:
        settings[f"{group}.imports"] = " ".join(sorted(others.values()))
    if loaded:
        settings[f"{group}.definition"] = digest(loaded)[:12]
    return settings


def _add_code(dotted_name: str, prints: Fingerprints) -> None:
    module = dotted_name.partition(":")[0] if ":" in dotted_name else dotted_name.rpartition(".")[0]
    if module and not is_library(module):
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
    warn(
        f"{key} has no fingerprint, since {reason}: this run is never reused or pooled, unless "
        "your class has a describe() method that returns what counts"
    )
    return UNKNOWN + secrets.token_hex(6)


# From settings to an identity.


def identity(settings: Mapping[str, Any], kinds: Mapping[str, str]) -> str:
    """The hash of a run. `kinds` holds the class behind each `group=option`."""
    return digest(canonical(settings, kinds))


def canonical(settings: Mapping[str, Any], kinds: Mapping[str, str]) -> dict[str, Any]:
    """The settings, with each part named by what it is and not by the option that chose it.

    >>> canonical({"physics": "mine", "physics.slot_us": 9}, {"physics=mine": "paper"})
    {'physics': 'paper', 'physics.slot_us': 9}
    """
    names = {}
    for group in settings.keys() & GROUPS:
        names[group] = kind = kind_behind(group, settings[group], kinds)
        for name, (of_kind, keys, values) in _PRESETS.items():
            if of_kind == kind and tuple(settings.get(f"{group}.{key}") for key in keys) == values:
                names[group] = name
    return {**settings, **names}


def kind_behind(group: str, option: object, kinds: Mapping[str, str]) -> str:
    kind = kinds.get(f"{group}={option}", str(option))
    return _PRESETS[kind][0] if kind in _PRESETS else kind


def kind_of(group: str, class_name: str) -> str:
    """A class's name as an option would spell it.

    >>> kind_of("physics", "NetSquidPhysics")
    'netsquid'
    """
    words = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", class_name).lower()
    name = words.removesuffix(f"_{group}")
    return _BRAND_NAMES.get(name, name)


def is_incidental(key: str, settings: Mapping[str, Any]) -> bool:
    """Whether a setting is of a user's object, and is one that using the object may change."""
    group, _, name = key.partition(".")
    return _is_users(group, settings) and (
        name.startswith("self.")
        or name in ("definition", "imports")
        or (name != "code" and bool(FINGERPRINT.fullmatch(str(settings.get(key)))))
    )


def why_not_pooled(runs: Iterable[tuple[Mapping[str, Any], object]]) -> Iterator[str]:
    """A line for each user's class whose runs look like replicates, but differ in what it held.

    Each run comes as its settings without the `REPLICATE_KEYS`, and its values of those keys.
    """
    runs = list(runs)
    for group in GROUPS:
        users = [run for run in runs if _is_users(group, run[0])]
        lines = {}
        for any_key in (True, False):  # Its arguments may have changed as well as its state.
            alike = defaultdict(list)
            for settings, replicate in users:
                own = {key for key in settings if key.startswith(f"{group}.")} - {f"{group}.code"}
                loose = {key for key in own if any_key or is_incidental(key, settings)}
                rest = {key: value for key, value in settings.items() if key not in loose}
                alike[digest(rest)].append((settings, replicate))
            for found in alike.values():
                if keys := _keys_that_split(found):
                    lines[found[0][0][group]] = keys
        for name, keys in lines.items():
            why = (
                "An object keeps what earlier runs left in it: make a new one for each run, or give"
                if all(key.startswith(f"{group}.self.") for key in keys)
                else "What its code holds, reads or writes changed between runs. If that is no "
                "input, give"
            )
            yield (
                f"the runs of {group} {name} do not pool over seeds, since they differ in "
                f"{', '.join(keys[:3])}. {why} its class a describe() method that returns what "
                "counts"
            )


def _keys_that_split(runs: Sequence[tuple[Mapping[str, Any], object]]) -> list[str]:
    """The keys in which they differ, unless two variants share a seed, as in a designed study."""
    pairs = {(digest(settings), replicate) for settings, replicate in runs}
    if len(pairs) > len({replicate for _, replicate in pairs}):
        return []
    keys = dict.fromkeys(key for settings, _ in runs for key in settings)
    return [key for key in keys if len({repr(settings.get(key, ...)) for settings, _ in runs}) > 1]


def _is_users(group: str, settings: Mapping[str, Any]) -> bool:
    return f"{group}.code" in settings or f"{group}.definition" in settings


# From a part to the node of config.yaml that makes it again.


def recipe(group: str, part: object) -> tuple[dict[str, Any], dict[str, Input]]:
    """One of our classes with its values, or else the object pickled, as a file to keep."""
    if is_public(type(part)):
        with suppress(TypeError):
            return _plain(part), {}
    if group == "topology":
        return STORED_NETWORK, {}
    import cloudpickle

    node = {CLASS: f"{type(part).__module__}.{type(part).__qualname__}"}
    try:
        content = cloudpickle.dumps(part)
    except Exception:  # The run can do without it, and `rerun` says what is missing.
        return node, {}
    place = f"{group}.pkl"
    kept = Input(place, place, "", content if len(content) <= LARGEST_KEPT else None)
    return node | {PICKLE: place}, {place: kept}


def is_public(kind: object) -> bool:
    """Whether it is the class of one of qnexp's own options."""
    if not (isinstance(kind, type) and issubclass(kind, Settings)):
        return False
    return kind.__name__ in qnexp.__all__ and getattr(qnexp, kind.__name__) is kind


def public_class(target: object) -> Any:
    """The class that a `_target_` names, if it is ours. Nothing else is imported."""
    package, _, name = str(target).partition(".")
    found = getattr(qnexp, name) if package == "qnexp" and name in qnexp.__all__ else None
    return found if is_public(found) else None


def _plain(value: Any) -> Any:
    if isinstance(value, Settings):
        fields = {key: _plain(getattr(value, key)) for key in type(value).model_fields}
        if not is_ours(type(value).__module__):
            raise TypeError(value)
        target = {TARGET: f"qnexp.{type(value).__name__}"}
        return target | fields if is_public(type(value)) else fields
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, Path):
        return str(value)
    if type(value) in (bool, int, float, str, type(None)):
        return value
    raise TypeError(value)
