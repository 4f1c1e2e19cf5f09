"""How values and estimates are spelled, and which keys of flat settings tell runs apart."""

import json
import math
import re
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, TypeGuard

from qnexp.messages import printable

MISSING = "–"
_ROUNDING_NOISE = 1e-11
_FOLLOWERS = ("cooldown_slots", "ppo.", "scheduler.training")
"""They mostly follow from other keys, so they are named only if nothing else tells."""
_PPO_CAUSES = ("ppo.reward", "ppo.features", "ppo.model", "ppo.networks", "ppo.start_from")
"""Other `ppo.*` keys change or vanish with these, so these are named first."""

Flat = Mapping[str, Any]
"""A run's settings under their dotted keys."""


def typed(value: Any) -> str:
    """A value as one would type it, with 4 for 4.0."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return printable(
        value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    )


def listed(names: Any) -> list[str]:
    """Names as text. One text is split at its commas."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",") if name.strip()]
    return [typed(name) for name in names or ()]


def is_scheduler_key(key: str) -> bool:
    return key.partition(".")[0] in ("scheduler", "ppo")


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, float) or (type(value) is int and abs(value) < 2**53)


def suited(mean: float | None, ci95: float | None, signed: bool = False) -> str:
    """To the last digit of the interval. That has two digits, but one where it is below 10 and
    starts with 4 or more. Without an interval, the mean has four.

    >>> suited(0.95123, 0.00204), suited(52341.7, 4021), suited(5971.0, None), suited(0.25, 0)
    ('0.9512 ± 0.0020', '52,300 ± 4,000', '5,971', '0.25 ± 0')
    """
    if mean is None:
        return MISSING
    if ci95 is not None and ci95 > _ROUNDING_NOISE * max(abs(mean), 1e-3):
        decimals = -math.floor(math.log10(ci95 / (3.55 if ci95 < 10 else 10)))
        return f"{_fixed(mean, decimals, signed)} ± {_fixed(ci95, decimals)}"
    whole = abs(mean - round(mean)) < _ROUNDING_NOISE / 1000
    text = _fixed(mean, 0 if whole else max(0, 3 - math.floor(math.log10(abs(mean)))), signed)
    if ci95 is None:
        return text
    return f"{text.rstrip('0').rstrip('.') if '.' in text else text} ± 0"


def percent(share: float | None, ci95: float | None = None, signed: bool = False) -> str:
    """
    >>> percent(0.3912, 0.171), percent(0.0071), percent(-1.234, signed=True)
    ('39% ± 17%', '0.71%', '−123%')
    """
    if share is None:
        return MISSING
    if ci95 is not None:
        return suited(100 * share, 100 * ci95, signed).replace(" ±", "% ±") + "%"
    decimals = max(0, 1 - math.floor(math.log10(abs(100 * share) or 10)))
    return f"{_fixed(100 * share, decimals, signed)}%"


def _fixed(value: float, decimals: int, signed: bool = False) -> str:
    sign = "+" if signed and round(value, decimals) else ""
    return f"{round(value, decimals):{sign}z,.{max(decimals, 0)}f}".replace("-", "−")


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
    """The scenario's keys that differ, then `scheduler`, and then its keys that differ.

    Those that only follow from a scheduler or topology option are left out, unless they are
    `shared` by all such options. No two distinct runs agree on all the keys given.

    >>> small = {"topology": "ws10", "topology.nodes": 10, "slots": 50}
    >>> telling_keys([small, small | {"topology": "ws20", "topology.nodes": 20}])
    ['topology', 'scheduler']
    """
    everything = dict.fromkeys(key for settings in runs for key in settings)
    differing = [key for key in everything if _combinations(runs, [key]) > 1]

    def was_chosen(key: str) -> bool:
        group, _, name = key.partition(".")
        if not name or splitting_keys(runs, [key], [group, "results_version"]):
            return True
        # Options of these two groups bring values of their own. Elsewhere it was the user's choice.
        is_free = group not in ("scheduler", "topology") or key in shared
        return is_free and _combinations([each for each in runs if key in each], [key]) > 1

    # Options go first, since they say more than the defaults that they bring along.
    keys = [key for key in differing if not key.startswith(_FOLLOWERS) and was_chosen(key)]
    keys.sort(key=lambda key: "." in key)
    scenario = [key for key in keys if not is_scheduler_key(key)]
    scenario += splitting_keys(runs, ["cooldown_slots"], scenario)
    of_ppo = [key for key in (*_PPO_CAUSES, *differing) if key.startswith("ppo.")]
    keys = [*scenario, "scheduler", *keys, *splitting_keys(runs, of_ppo, ["scheduler"])]
    return list(dict.fromkeys(keys + splitting_keys(runs, ["scheduler.training"], keys)))


def _combinations(runs: Sequence[Flat], keys: Sequence[str]) -> int:
    return len({tuple(spelled(settings, key) for key in keys) for settings in runs})


def spelled(settings: Flat, key: str) -> str:
    """A value as JSON, which unlike == tells 1 from true, and null from no value."""
    return json.dumps(settings[key], sort_keys=True, default=str) if key in settings else ""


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
