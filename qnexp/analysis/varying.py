"""Which settings tell the experiments apart, and how their values are ordered and written."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from qnexp.figures.spelling import is_number, printable
from qnexp.network.topology import Topology

Flat = Mapping[str, Any]
"""A run's settings under their dotted keys."""

_ABSENT = ""  # No value is spelled so as JSON.
_SHARED_BY_TOPOLOGIES = {f"topology.{name}" for name in Topology.model_fields}


def telling_keys(experiments: Sequence[Flat]) -> list[str]:
    """Keys that differ, without those that only follow from an option. No two experiments agree
    on all of them.

    >>> small = {"topology": "ws10", "topology.nodes": 10, "slots": 50}
    >>> telling_keys([small, small | {"topology": "ws20", "topology.nodes": 20}])
    ['topology']
    """
    everything = dict.fromkeys(key for settings in experiments for key in settings)
    keys: list[str] = []
    for key in everything:
        if _tells(key, keys, experiments):
            keys.append(key)
    return keys


def _tells(key: str, earlier: Sequence[str], experiments: Sequence[Flat]) -> bool:
    group, _, name = key.partition(".")
    if not name:
        return len({spelled(settings, key) for settings in experiments}) > 1
    if group == "ppo":  # The option is not recorded, so its first telling key stands for it.
        causes = ["scheduler", *(other for other in earlier if other.startswith("ppo."))]
        return not _follows(key, causes, experiments)
    if not _follows(key, [group], experiments):
        return True
    # Options of these two groups bring values of their own. Elsewhere it was the user's choice.
    if group in ("scheduler", "topology") and key not in _SHARED_BY_TOPOLOGIES:
        return False
    return len({spelled(settings, key) for settings in experiments} - {_ABSENT}) > 1


def _follows(key: str, causes: Sequence[str], experiments: Sequence[Flat]) -> bool:
    def combinations(keys: Sequence[str]) -> int:
        return len({tuple(spelled(settings, each) for each in keys) for settings in experiments})

    return combinations([*causes, key]) == combinations(causes)


def spelled(settings: Flat, key: str) -> str:
    """A value as JSON, which unlike == tells 1 from true, and null from no value."""
    return json.dumps(settings[key], ensure_ascii=False) if key in settings else _ABSENT


def shown(settings: Flat, key: str) -> str:
    """A value as one would type it."""
    value = settings.get(key)
    return printable(value if isinstance(value, str) else spelled(settings, key))


def in_order(
    settings: Flat, keys: Sequence[str], rank: Callable[[str, Any], int] = lambda *_: 0
) -> list[Any]:
    """A sort key: by `rank`, then numbers by size, and text with ws20 before ws100."""
    order: list[Any] = []
    for key in keys:
        value = settings.get(key)
        order.append(rank(key, value))
        if value is None:
            order.append((0, key in settings))
        elif is_number(value):
            order.append((1, value))
        else:
            order.append((2, re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(value))))
    return order
