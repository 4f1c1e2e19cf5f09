"""Brings a run that 0.1.0 stored up to date as it is opened. Its files stay as they are."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from qnexp.errors import InputError
from qnexp.identity.hashing import GROUPS, kind_of
from qnexp.identity.recipes import TARGET
from qnexp.runs.record import config_of
from qnexp.runs.result import Result


def migrated(result: Result) -> Result:
    if result._provenance.keeps_inputs:
        return result
    settings, kinds = dict(result.settings), {}
    for group, kind in _kinds_in_config(result).items():
        if group in settings:
            settings[group] = settings[group] or kind  # --config-path recorded no names.
            kinds[f"{group}={settings[group]}"] = kind
    if _solver_failed(settings, result.summary):
        settings["scheduler.revision"] = 0
    return replace(result, settings=settings, _provenance=replace(result._provenance, kinds=kinds))


def _kinds_in_config(result: Result) -> dict[str, str]:
    """0.1.0 recorded each part by its option's name. Its config still names the class."""
    kinds = {}
    with suppress(InputError):
        for group, node in config_of(result._provenance).items():
            if group in GROUPS and isinstance(node, dict) and TARGET in node:
                name = str(node[TARGET]).replace(":", ".").rpartition(".")[2]
                kinds[group] = kind_of(group, name)
    return kinds


def _solver_failed(settings: dict[str, Any], summary: dict[str, Any]) -> bool:
    """Whether it counted more slots at the time limit than its scheduling time has room for."""
    limited_s = (summary.get("time_limited_slots") or 0) * settings.get("scheduler.time_limit_s", 0)
    spent_s = summary["scheduling_ms_per_slot"] * summary["slots"] / 1000
    return bool(spent_s < limited_s / 2)
