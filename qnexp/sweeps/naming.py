"""A run's name, and the directory that is its own."""

import hashlib
import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path

from qnexp.errors import InputError
from qnexp.identity import REPLICATE_KEYS
from qnexp.sweeps.order import REPORTING, Order

_ALWAYS_NAMED = ("scheduler", "topology", "seed")
_LEFT_OUT = {
    **{"physics": "paper", "arrivals": "poisson", "requests": "single", "pairs": "on_demand"},
    **{"dynamics": "static", "ppo": "quick", "topology.seed": "0", "ppo.seed": "0"},
}
"""The values that a name does not spell, so that a sweep can gain values and keep its runs."""
_LONGEST_NAME, _CUT = (60, 51) if os.name == "nt" else (120, 91)
"""The paths of Windows hold only 260 characters."""
_IGNORES_CASE = sys.platform in ("win32", "darwin")


def labels_of(order: Order, options: Mapping[str, str | None]) -> dict[str, str]:
    """What the run was told to be: its options, its seeds and its overrides."""
    labels = {}
    for text in order.overrides:
        key, _, value = text.lstrip("+").partition("=")
        if key not in options and key.partition(".")[0] not in REPORTING:
            labels[key] = value
    for key in REPLICATE_KEYS:
        group, _, name = key.rpartition(".")
        labels[key] = str((order.config.get(group, {}) if group else order.config).get(name, 0))
    return labels | {group: option for group, option in options.items() if option}


def run_name(labels: Mapping[str, str]) -> str:
    """The same in whatever order the settings were typed."""
    first = [key for key in _ALWAYS_NAMED if key in labels]
    others = sorted(key for key in labels.keys() - first if labels[key] != _LEFT_OUT.get(key))
    return ",".join(f"{key}={labels[key]}" for key in (*first, *others))


def directory_name(name: str, hashed: bool = False) -> str:
    """One short path component, with a hash to tell apart the names that had to be altered."""
    safe = re.sub(r"[^A-Za-z0-9_=,.+-]+", "_", name)
    # Windows drops a dot at the end.
    if safe == name and len(name) <= _LONGEST_NAME and not (hashed or name.endswith(".")):
        return name
    return f"{safe[:_CUT]}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"


class Directories:
    """Gives each run of a sweep a directory of its own, or refuses before any of them starts."""

    def __init__(self) -> None:
        self._owners: dict[str, str] = {}
        self._spellings: dict[Path, dict[str, str]] = {}

    def named(self, sweep: Path, name: str) -> Path:
        """Windows and macOS take names that differ only in case for one, so no system gets both."""
        if sweep not in self._spellings:
            found = sweep.iterdir() if sweep.is_dir() else ()
            self._spellings[sweep] = {each.name.casefold(): each.name for each in found}
        plain = directory_name(name)
        is_free = self._spellings[sweep].setdefault(plain.casefold(), plain) == plain
        if is_free or (not _IGNORES_CASE and (sweep / plain).is_dir()):
            return sweep / plain
        return sweep / directory_name(name, hashed=True)

    def claim(self, directory: Path, name: str) -> None:
        place = str(directory.resolve())
        place = place.casefold() if _IGNORES_CASE else place
        if (other := self._owners.get(place)) is None:
            self._owners[place] = name
        elif other == name:
            raise InputError(
                f"two different runs have the name {name}, and so would share {directory}. Make "
                "them separate sweeps, or add 'hydra.sweep.subdir=${hydra.job.num}'"
            )
        else:
            raise InputError(
                f"two runs would share {directory}:\n  {other}\n  {name}\nLeave out "
                "hydra.sweep.subdir, so that each directory is named by its run's settings, or "
                "put every swept key into it"
            )
