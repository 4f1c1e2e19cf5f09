"""A run's parts as flat settings, the hash of these, and the config that makes them again."""

import inspect
import json
import re
import secrets
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any

import qnexp
from qnexp.identity.files import LARGEST_KEPT, Input, NoFingerprintError, digest, named_path
from qnexp.identity.fingerprints import Fingerprints, attributes_of, own_description
from qnexp.identity.sources import definition_of, file_of, is_library, is_ours, place_of
from qnexp.messages import warn
from qnexp.settings import Settings

RESULTS_VERSION = 4
"""It rises with each release in which a seed gives other results. Versions never pool."""

REPLICATE_KEYS = ("seed", "topology.seed", "ppo.seed")
"""Runs that differ only in these are replicates of one experiment."""

GROUPS = ("topology", "physics", "arrivals", "requests", "pairs", "dynamics", "scheduler")

_BRAND_NAMES = {"net_squid": "netsquid", "topo_hub": "topohub"}
_PAPER_NETWORKS = dict.fromkeys(("ws10", "ws20", "ws30"), "watts_strogatz") | {"rgg20": "geometric"}

TARGET, PICKLE, CLASS = "_target_", "_pickle_", "_class_"
STORED_NETWORK = {"_stored_": "network.json"}
"""The node of a network that no settings can make again."""

_DEEPEST_KEY, _MOST_KEYS = 8, 200

FINGERPRINT = re.compile(r".+#[0-9a-f]{12}")
"""The setting of a file or an object: its name and a hash."""
UNKNOWN = "unknown#"
"""Starts the value of a setting that cannot be hashed. A run with one is never reused."""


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
    return _settings(group, part, _held(part, {}), Fingerprints())


def described(group: str, part: object, node: Mapping[str, Any] | None = None) -> Description:
    """`node` is the config that made the part, if one did."""
    prints, held = Fingerprints(), _held(part, node or {})
    settings = _settings(group, part, held, prints)
    config, pickled = (dict(node), {}) if node else _recipe(group, part, held, settings)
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


@dataclass
class _Held:
    """A run's directory is shared, so only `arguments` are written there as they are."""

    arguments: dict[str, Any]
    state: dict[str, Any] = field(default_factory=dict)
    is_whole: bool = True
    """Whether the arguments are all known, so that calling the class with them makes it again."""


def _held(part: object, node: Mapping[str, Any]) -> _Held:
    """An attribute is an argument only if the source shows that it is stored unchanged."""
    kind, state = type(part), attributes_of(part)
    held = _Held(part.describe() if isinstance(part, Settings) else {}, state)
    if is_ours(getattr(kind.__init__, "__module__", "")) or not inspect.isfunction(kind.__init__):
        return held
    plain = definition_of(kind.__init__).plain_attributes
    has_post_init = hasattr(kind, "__post_init__")
    for name, parameter in list(inspect.signature(kind.__init__).parameters.items())[1:]:
        place = plain.get(name) or next((each for each in (name, f"_{name}") if each in state), "")
        value = state.get(place)
        is_plain = name in plain or is_dataclass(kind) or isinstance(value, int | float | None)
        is_default = place in state and value is parameter.default
        is_default_file = is_default and named_path(str(value))
        if place in state and is_plain and (name in node or not is_default_file):
            held.arguments[name] = state.pop(place)
            # A number may be shown, but the constructor may have converted it.
            held.is_whole &= name in plain or (is_dataclass(kind) and not has_post_init)
        elif name in node:
            held.arguments[name] = node[name]
        elif name not in held.arguments and not is_default:
            held.is_whole = False
    if not held.is_whole:
        held.arguments = {key: each for key, each in node.items() if key != TARGET} | held.arguments
    return held


def _settings(group: str, part: object, held: _Held, prints: Fingerprints) -> dict[str, Any]:
    kind, own = type(part), own_description(part)
    ours = is_ours(kind.__module__)
    values = dict(held.arguments if own is None else own)
    # The ppo group reaches a run through its scheduler, but keeps its own keys.
    has_policy = group == "scheduler" and isinstance(values.get("ppo"), Mapping)
    policy = {"ppo": values.pop("ppo")} if has_policy else {}
    code_keys = [f"{group}.{key}" for key in getattr(kind, "code_keys", ())]

    def argument(key: str, value: object) -> Any:
        if key in code_keys and isinstance(value, str) and not named_path(value):
            _add_code(value, prints)
        return prints.setting(value, key, names_files=not ours or key in code_keys)

    leaves = [*_leaves(values, f"{group}."), *_leaves(policy, "")]
    makers = {key: partial(argument, key, value) for key, value in leaves}
    for name, value in sorted(held.state.items()) if own is None else ():
        makers[f"{group}.self.{name}"] = partial(prints.hashed, value)
    settings = {key: _or_unknown(key, make, prints) for key, make in makers.items()}
    code = {}
    if not ours:
        code["definition"] = _or_unknown(
            f"{group}.definition",
            lambda: digest([kind.__qualname__, prints.behaviour(kind, own is None)])[:12],
            prints,
        )
        if file := file_of(kind.__module__):
            code["code"] = prints.code.pop(place_of(kind.__module__, file), None)
    if prints.code:
        code["imports"] = " ".join(sorted(prints.code.values()))
    for name, value in code.items():
        if (key := f"{group}.{name}") in settings:  # An argument that happens to have this name.
            settings[f"{group}.self.{name}"] = settings[key]
        settings[key] = value
    return {group: kind_of(group, kind.__name__)} | settings


def _or_unknown(key: str, make: Callable[[], Any], prints: Fingerprints) -> Any:
    """The setting, or else a value that marks its run as one that is never reused."""
    known = len(prints.without_source)
    try:
        value = make()
    except (NoFingerprintError, RecursionError) as error:
        reason = "it is nested too deeply" if isinstance(error, RecursionError) else error
        warn(
            f"{key} has no fingerprint, since {reason}: this run is never reused or pooled, unless "
            "your class has a describe() method that returns what counts"
        )
        return UNKNOWN + secrets.token_hex(6)
    # Runs of the very same functions still pool, since these keep their tokens.
    return UNKNOWN + digest(value)[:12] if len(prints.without_source) > known else value


def _add_code(dotted_name: str, prints: Fingerprints) -> None:
    module = dotted_name.partition(":")[0] if ":" in dotted_name else dotted_name.rpartition(".")[0]
    if module and not is_library(module):
        prints.add_module(module)


def _leaves(values: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """A mapping that reads well as keys of its own is spelled out. Any other is hashed whole."""
    for key, value in values.items():
        is_small = isinstance(value, Mapping) and 0 < len(value) <= _MOST_KEYS
        if is_small and prefix.count(".") < _DEEPEST_KEY and set(map(type, value)) == {str}:
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


# From settings to an identity.


def identity(settings: Mapping[str, Any], kinds: Mapping[str, str]) -> str:
    """The hash of a run. `kinds` holds the class behind each `group=option`."""
    return digest(canonical(settings, kinds))


def canonical(settings: Mapping[str, Any], kinds: Mapping[str, str]) -> dict[str, Any]:
    """The settings, with each part named by what it is and not by the option that chose it.

    >>> canonical({"physics": "mine", "physics.slot_us": 9}, {"physics=mine": "paper"})
    {'physics': 'paper', 'physics.slot_us': 9}
    """
    groups = settings.keys() & GROUPS
    return {**settings, **{group: kind_behind(group, settings[group], kinds) for group in groups}}


def kind_behind(group: str, option: object, kinds: Mapping[str, str]) -> str:
    kind = kinds.get(f"{group}={option}", str(option))
    return _PAPER_NETWORKS.get(kind, kind)


def kind_of(group: str, class_name: str) -> str:
    """A class's name as an option would spell it.

    >>> kind_of("physics", "NetSquidPhysics")
    'netsquid'
    """
    words = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", class_name).lower()
    name = words.removesuffix(f"_{group}")
    return _BRAND_NAMES.get(name, name)


def _is_incidental(key: str) -> bool:
    """Whether a setting is of a user's object, and is one that using the object may change."""
    return key.partition(".")[2].startswith(("self.", "definition", "imports"))


def differing_keys(settings: Iterable[Mapping[str, Any]]) -> list[str]:
    """The keys that not all of them have with the same value. Unlike ==, it tells 1 from true."""
    runs = list(settings)
    keys = dict.fromkeys(key for run in runs for key in run)
    return [key for key in keys if len({digest([key in run, run.get(key)]) for run in runs}) > 1]


def why_not_pooled(runs: Iterable[tuple[Mapping[str, Any], object]]) -> Iterator[str]:
    """A line for each user's class whose runs look like replicates, but differ in what it held.

    Each run comes as its settings without the `REPLICATE_KEYS`, and its values of those keys.
    """
    alike = defaultdict(list)
    for settings, replicate in runs:
        rest = {key: value for key, value in settings.items() if not _is_incidental(key)}
        alike[digest(rest)].append((settings, replicate))
    splits = {}
    for found in alike.values():
        variants = {(digest(settings), replicate) for settings, replicate in found}
        # Variants that share a seed are a designed study.
        if len(variants) == len({replicate for _, replicate in found}):
            for key in differing_keys(settings for settings, _ in found)[:1]:
                group = key.partition(".")[0]
                splits[f"{group} {found[0][0][group]}"] = key
    for part, key in splits.items():
        yield (
            f"the runs of {part} do not pool over seeds, since they differ in {key}. Make a new "
            "object for each run, or give its class a describe() method that returns what counts"
        )


# From a part to the node of config.yaml that makes it again.


def _recipe(
    group: str, part: object, held: _Held, settings: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Input]]:
    """One of our classes with its values, or else a pickle of how to make the object."""
    kind = type(part)
    if is_public(kind):
        with suppress(TypeError):
            return _plain(part), {}
    if group == "topology":
        return STORED_NETWORK, {}
    import cloudpickle

    node, place = {CLASS: f"{kind.__module__}.{kind.__qualname__}"}, f"{group}.pkl"
    try:
        if isinstance(part, Settings):
            fields = type(part).model_fields
            given = {key: each for key, each in held.arguments.items() if key not in fields}
            held.arguments = given | {key: getattr(part, key) for key in part.model_fields_set}
        if not is_public(kind) or getattr(kind, "code_keys", None):  # It holds a user's code.
            _check_shareable(part, held, shown=set(map(str, settings.values())))
        # Where its arguments are not known, its state stands for them.
        made = partial(kind, **held.arguments) if held.is_whole else part
        content = cloudpickle.dumps(made)
    except Exception:  # The run can do without it, and `rerun` says what is missing.
        return node, {}
    kept = Input(place, place, "", content if len(content) <= LARGEST_KEPT else None)
    return node | {PICKLE: place}, {place: kept}


def _check_shareable(part: object, held: _Held, shown: set[str]) -> None:
    """Raises if its pickle would hold a text that is neither `shown` nor in its code."""
    kind, prints = type(part), Fingerprints()
    for _, value in _leaves(held.arguments, ""):
        prints.setting(value, "")
    for value in () if held.is_whole else held.state.values():
        prints.structure(value)
    is_imported = kind.__module__ != "__main__" and file_of(kind.__module__)
    if is_imported and "<locals>" not in kind.__qualname__:
        prints.add_module(kind.__module__)
    else:  # It is pickled whole, with the values that its code names.
        prints.behaviour(kind)
    if prints.texts - prints.written - shown:
        raise ValueError("it may hold a secret")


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
