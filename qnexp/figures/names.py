"""Which settings tell runs apart, and the names of schedulers and scenarios that they give."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

from qnexp.figures.labels import Wording
from qnexp.figures.spelling import Flat, is_number, is_scheduler_key
from qnexp.network.topology import Topology

FINGERPRINT = re.compile(r"\.(code|imports|definition|self|training)(\.|$)")
_FOLLOWERS = ("cooldown_slots", "ppo.", "scheduler.training")
"""They mostly follow from other keys, so they are named only if nothing else tells."""
_PPO_CAUSES = ("ppo.reward", "ppo.features", "ppo.model", "ppo.networks", "ppo.start_from")
"""Other `ppo.*` keys change or vanish with these, so these are named first."""


class Names:
    """Calls each of some rows by those of the `keys` that tell it from the others."""

    def __init__(self, rows: Sequence[Flat], keys: Sequence[str], wording: Wording) -> None:
        self.rows, self.keys, self.wording = rows, keys, wording
        self.telling = cache(self._telling)

    def scheduler(self, row: Flat, *without: str) -> str:
        """Its name, with the settings that tell it from other rows of that name."""
        name, keys = row["scheduler"], self.telling(row["scheduler"], *without)
        parts = [self.wording.value("scheduler", name), *self._settings(row, keys)]
        return self.wording.separator.join(parts)

    def scenario(self, row: Flat, *without: str) -> str:
        return self.wording.separator.join(self._settings(row, self.telling(None, *without)))

    def _settings(self, row: Flat, keys: Sequence[str]) -> list[str]:
        return [self.wording.setting(key, row[key]) for key in keys if key in row]

    def _telling(self, scheduler: str | None, *without: str) -> list[str]:
        """The keys that tell this scheduler's rows apart, or for None the scenarios. A key that
        follows from those before it would only lengthen a label."""
        rows = [row for row in self.rows if scheduler in (None, row["scheduler"])]
        keys = [k for k in self.keys if k not in without and is_scheduler_key(k) == bool(scheduler)]
        return splitting_keys(rows, sorted(keys, key=lambda key: bool(FINGERPRINT.search(key))))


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


def telling_keys(runs: Sequence[Flat]) -> list[str]:
    """The scenario's keys that differ, then `scheduler`, and then its keys that differ.

    Those that only follow from a scheduler or topology option are left out, unless every
    topology has them. No two distinct runs agree on all the keys given.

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
        is_free = name in Topology.model_fields if group == "topology" else group != "scheduler"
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
