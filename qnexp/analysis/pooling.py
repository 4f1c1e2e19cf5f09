"""Gives like parts one name and unlike parts two, so that runs pool by their settings alone."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from qnexp.identity.hashing import GROUPS, canonical, digest
from qnexp.runs.matching import as_first_released


class Recorded(NamedTuple):
    settings: dict[str, Any]
    """Without the seeds. `reconcile` changes them in place."""
    kinds: Mapping[str, str]
    is_whole: bool
    """False for 0.1.0, which recorded less of a user's objects."""
    imported_network: str | None
    """A hash of a network that has no seed, and so must be the same in every replicate."""


def reconcile(runs: Sequence[Recorded]) -> None:
    for group in GROUPS:
        parts = [(run, _part(run, group)) for run in runs if group in run.settings]
        _complete_old_parts(parts)
        names: dict[str, set[str]] = defaultdict(set)
        for run, part in parts:
            names[digest(part)].add(str(run.settings[group]))
        kinds: dict[str, set[str]] = defaultdict(set)
        for run, part in parts:
            # An option's name says more than its class's.
            run.settings[group] = min(names[digest(part)], key=lambda n: (n == part[group], n))
            kinds[digest(part | {group: run.settings[group]})].add(part[group])
        for run, part in parts:
            if len(kinds[digest(part | {group: run.settings[group]})]) > 1:
                run.settings[f"{group}.class"] = part[group]
    _tell_readings_apart(runs)


def _part(run: Recorded, group: str) -> dict[str, Any]:
    own = {key: value for key, value in run.settings.items() if key.partition(".")[0] == group}
    return canonical(own, run.kinds)


def _complete_old_parts(parts: Sequence[tuple[Recorded, dict[str, Any]]]) -> None:
    """An old part takes the state of the one new part that has its code and arguments."""
    whole: dict[str, dict[str, dict[str, Any]]] = defaultdict(dict)
    for run, part in parts:
        if run.is_whole:
            whole[digest(as_first_released(part))][digest(part)] = part
    for run, part in parts:
        if not run.is_whole and len(matches := whole[digest(part)]) == 1:
            (match,) = matches.values()
            state = {key: value for key, value in match.items() if key not in part}
            part.update(state)
            run.settings.update(state)


def _tell_readings_apart(runs: Sequence[Recorded]) -> None:
    """One file gives two networks if a release has corrected how it is read."""
    readings: dict[str, set[str]] = defaultdict(set)
    imported = [(run, digest(_part(run, "topology"))) for run in runs if run.imported_network]
    for run, source in imported:
        readings[source].add(str(run.imported_network))
    for run, source in imported:
        if len(readings[source]) > 1:
            run.settings["topology.network"] = run.imported_network
