"""From flat settings to one hash, whatever their options happened to be called."""

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any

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


def digest(content: object) -> str:
    """A hash of JSON values."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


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
