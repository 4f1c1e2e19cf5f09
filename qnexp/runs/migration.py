"""Brings a run that 0.1.0 stored up to date as it is opened. Its files stay as they are."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import polars as pl

from qnexp.errors import InputError
from qnexp.identity import flatten
from qnexp.identity.hashing import GROUPS, kind_of
from qnexp.identity.recipes import TARGET
from qnexp.runs.record import config_of
from qnexp.runs.result import Result
from qnexp.simulation.metrics import delivery, queue_kept_growing
from qnexp.simulation.recording import with_needs


def migrated(result: Result) -> Result:
    if "cause.unknown" not in result.summary:
        result = _with_causes(result)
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


def _with_causes(result: Result) -> Result:
    """The columns and figures that 0.1.0 lacked, and its warning on queues judged afresh."""
    summary, tables = dict(result.summary), result._tables
    if "cause" not in tables.requests.collect_schema():
        cause = pl.when(pl.col("status") != "succeeded").then(pl.lit("unknown")).alias("cause")
        tables = tables._replace(requests=with_needs(tables.requests.with_columns(cause)))
    seconds = summary["slots"] * result.settings.get("physics.slot_us", math.nan) * 1e-6
    summary = summary | flatten(delivery(tables.requests, seconds)) | summary
    load = summary["slots"], summary["arrived"], result.settings["queue_limit"]
    if summary["queue_growing"] and not queue_kept_growing(tables.slots, *load):
        summary["queue_growing"] = False
        summary["warnings"] = [each for each in summary["warnings"] if "kept growing" not in each]
    return replace(result, summary=summary, _tables=tables)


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
