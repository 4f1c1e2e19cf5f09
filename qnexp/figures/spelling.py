"""Flat settings: which keys tell runs apart, and how their values are spelled."""

import json
import re
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, TypeGuard

from qnexp.messages import printable

_PPO_CAUSES = ("ppo.reward", "ppo.features", "ppo.model", "ppo.networks", "ppo.start_from")
"""Other `ppo.*` keys change or vanish with these, so these are named first."""
_FOLLOWERS = ("cooldown_slots", "scheduler.training")
"""They mostly follow from other keys, so they are named only if nothing else tells."""

Flat = Mapping[str, Any]
"""A run's settings under their dotted keys."""


def typed(value: Any) -> str:
    """A value as one would type it, with 4 for 4.0."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return printable(
        value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    )


def is_scheduler_key(key: str) -> bool:
    return key.partition(".")[0] in ("scheduler", "ppo")


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, float) or (type(value) is int and abs(value) < 2**53)


def splitting_keys(
    runs: Sequence[Flat], keys: Iterable[str], given: Sequence[str] = ()
) -> list[str]:
    """Those of `keys` that tell runs apart which `given` and the keys before them do not."""
    kept: list[str] = []
    count = _combinations(runs, given)
    for key in keys:
        if (finer := _combinations(runs, [*given, *kept, key])) > count:
            kept, count = [*kept, key], finer
    return kept


def telling_keys(runs: Sequence[Flat], shared: Container[str] = ()) -> list[str]:
    """The keys that differ, without those that only follow from a scheduler or topology option.

    `shared` are keys that every such option has. No two distinct runs agree on all the keys given.

    >>> small = {"topology": "ws10", "topology.nodes": 10, "slots": 50}
    >>> telling_keys([small, small | {"topology": "ws20", "topology.nodes": 20}])
    ['topology']
    """
    everything = dict.fromkeys(key for settings in runs for key in settings)
    differing = [key for key in everything if _combinations(runs, [key]) > 1]
    # The `ppo` option is not recorded, so its first telling key stands for it.
    of_ppo = [key for key in (*_PPO_CAUSES, *differing) if key.startswith("ppo.")]
    of_ppo = splitting_keys(runs, of_ppo, ["scheduler"])

    def tells(key: str) -> bool:
        group, _, name = key.partition(".")
        if group == "ppo":
            return key in of_ppo
        if key in _FOLLOWERS:
            return False
        if not name or splitting_keys(runs, [key], [group, "results_version"]):
            return True
        # Options of these two groups bring values of their own. Elsewhere it was the user's choice.
        if group in ("scheduler", "topology") and key not in shared:
            return False
        return _combinations([each for each in runs if key in each], [key]) > 1

    # Options go first, since they say more than the defaults that they bring along.
    keys = sorted(filter(tells, differing), key=lambda key: "." in key)
    return keys + splitting_keys(runs, _FOLLOWERS, keys)


def _combinations(runs: Sequence[Flat], keys: Sequence[str]) -> int:
    return len({tuple(spelled(settings, key) for key in keys) for settings in runs})


def spelled(settings: Flat, key: str) -> str:
    """A value as JSON, which unlike == tells 1 from true, and null from no value."""
    if key not in settings:
        return ""
    return json.dumps(settings[key], ensure_ascii=False, sort_keys=True, default=str)


def shown(settings: Flat, key: str) -> str:
    """A value as one would type it, and nothing for a key that the run lacks."""
    return typed(settings[key]) if key in settings else ""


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
