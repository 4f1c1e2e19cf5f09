"""Repeats a stored run from its directory alone."""

import sys
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from qnexp.errors import DamagedRunError, InputError
from qnexp.identity.hashing import GROUPS
from qnexp.identity.recipes import TARGET
from qnexp.runs.directory import begin_run, finish_run, is_finished, load_run
from qnexp.runs.matching import differences
from qnexp.runs.provenance import describe_run
from qnexp.runs.rebuild import outside_code, part_from, passed, scenario_from
from qnexp.runs.record import config_of
from qnexp.runs.result import Result
from qnexp.runs.run import Run
from qnexp.runs.staging import recorded_config, search_folders, staged
from qnexp.simulation.recording import DiskStore, Tables

_FILLED_IN = ("cause",)
"""What a run of 0.1.0 opens with in place of a value."""


class Repeat(NamedTuple):
    result: Result
    changed_tables: list[str]
    changes: list[str]
    """The settings and versions that are not those of the original."""


class UntrustedCodeError(InputError):
    """The run needs code from outside qnexp."""


def rerun(directory: Path, out: Path, trust_code: bool = False) -> Repeat:
    original, out = load_run(directory), out.absolute()
    if is_finished(out):
        raise InputError(f"{out} already holds a finished run; choose another --out")
    try:
        config = recorded_config(original)
        if (code := list(outside_code(config))) and not trust_code:
            raise UntrustedCodeError(
                f"repeating it runs code from outside qnexp: {', '.join(code)}"
            )
        with staged(original, config) as inputs, _working_in(inputs, original, bool(code)):
            run = _prepared(original, config, inputs, out)
            begin_run(out, run.settings, run.provenance)
            result = run.execute(progress=sys.stderr.isatty())
    except InputError as error:
        raise type(error)(f"{directory}: {error}") from None
    finish_run(result, out)
    before, now = original._provenance.versions, run.provenance.versions
    upgrades = [
        f"{key} {before[key]} (now {now.get(key)})" for key in before if before[key] != now.get(key)
    ]
    return Repeat(
        result, list(_changed_tables(original, result)), differences(original, run) + upgrades
    )


def _prepared(original: Result, config: dict[str, Any], inputs: Path, out: Path) -> Run:
    for key in {"scheduler", "retries", "slots", "seed", "queue_limit", "max_wait_slots"} - {
        *config
    }:
        raise DamagedRunError(f"its config.yaml has no {key}")
    scenario = scenario_from(config, original.network, inputs)
    scheduler = part_from("scheduler", config["scheduler"], inputs)
    nodes = {
        group: passed(group, config[group]) for group in GROUPS if TARGET in config.get(group, ())
    }
    names = {group: original.settings.get(group) for group in GROUPS}
    run = Run(
        scenario, scheduler, DiskStore(out), describe_run(scenario, scheduler, nodes).named(names)
    )
    if original._provenance.keeps_inputs:  # These name the inputs as the user did.
        kept = original._provenance
        run.provenance = replace(run.provenance, inputs=kept.inputs, config=config_of(kept))
    return run


@contextmanager
def _working_in(inputs: Path, original: Result, needs_code: bool) -> Iterator[None]:
    """A user's code opens files by relative names, and imports its own modules."""
    if not needs_code:
        yield
        return
    path, folders, start = sys.path.copy(), [inputs], inputs
    if not original._provenance.keeps_inputs:
        # Hydra's --config-dir is a folder beside where the run was started.
        names = [
            str(value).partition("#")[0]
            for key, value in original.settings.items()
            if key.endswith(".code")
        ]
        roots, start = search_folders(original), Path.cwd()
        folders = [
            file.parent
            for root in roots
            for name in names
            for depth in ("", "*/")
            for file in root.glob(depth + name)
        ]
    sys.path[:0] = map(str, folders)
    try:
        with chdir(start):
            yield
    finally:
        sys.path[:] = path


def _changed_tables(original: Result, repeated: Result) -> Iterator[str]:
    unknown = () if original._provenance.keeps_inputs else _FILLED_IN
    for name, before, now in zip(Tables._fields, original._tables, repeated._tables, strict=True):
        shared = [each for each in before.collect_schema() if each in now.collect_schema()]
        columns = [each for each in shared if each not in unknown]
        if _checksum(before.select(columns)) != _checksum(now.select(columns)):
            yield name


def _checksum(table: pl.LazyFrame) -> tuple[int, ...]:
    """Of the rows in their order, without holding them all."""
    hashes = table.with_row_index("_row").select(hash=pl.struct(pl.all()).hash())
    return hashes.select(pl.len(), pl.col("hash").bitwise_xor()).collect(engine="streaming").row(0)
