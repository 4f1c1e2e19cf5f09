"""The run directory: claiming it, filling it, and keeping it when it is replaced."""

import shutil
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import polars as pl

from qnexp import migrations
from qnexp.errors import DamagedRunError, InputError
from qnexp.formats.table import write_csv
from qnexp.runs.data import RunData
from qnexp.runs.pictures import FIGURES, complete_pictures
from qnexp.runs.record import CONFIG, RECORD, Provenance, config_of, write_record
from qnexp.runs.saved_state import CHUNKS, STATE
from qnexp.simulation.recording import Tables
from qnexp.storing import checksum, read_json, write_json

SUMMARY = "summary.json"
POLICY, CURVE, TRAINING = "policy.ckpt", "learning_curve.csv", "training.json"
"""The files of a training's directory."""
SUPERSEDED = "superseded"
"""The folder of a sweep that keeps the runs which others have replaced."""
_OTHER_FILES = (SUMMARY, CONFIG, "links.csv", "network.json", *FIGURES)


def is_finished(directory: Path) -> bool:
    return (directory / SUMMARY).exists()


def begin_run(directory: Path, settings: Mapping[str, Any], provenance: Provenance) -> None:
    """Mark the directory as holding an unfinished run with these settings."""
    if not (replaces := (directory / RECORD).exists()):
        for file in (*Tables.files(directory), *(directory / name for name in _OTHER_FILES)):
            if file.is_file():
                raise InputError(f"a run would overwrite {file}; choose another directory")
    directory.mkdir(parents=True, exist_ok=True)
    for stale in (directory / name for name in (SUMMARY, *FIGURES)):
        if stale.is_file():
            stale.unlink()
    write_record(directory, settings, provenance, replaces)


def set_aside(directory: Path) -> Path:
    """Keep a copy of a run that is about to be replaced, and return where it is."""
    places = (directory.parent / SUPERSEDED / f"{directory.name}-{number}" for number in count(1))
    place = next(each for each in places if not each.exists())
    partial = place.with_name(f".{place.name}.partial")
    shutil.rmtree(partial, ignore_errors=True)
    shutil.copytree(directory, partial, symlinks=True, ignore=shutil.ignore_patterns(".lock"))
    return partial.rename(place)


def finish_run(result: RunData, directory: Path, figures: bool = True) -> None:
    """Write all but the tables, which must be there already.

    The summary marks the run as finished. Only the pictures follow, since they can be drawn again.
    """
    write_csv(pl.DataFrame(result.network.link_table()), directory / "links.csv")
    write_json(directory / "network.json", result.network.node_link_data())
    checksums = {file.name: checksum(file) for file in Tables.files(directory)}
    write_json(directory / RECORD, read_json(directory / RECORD) | {"checksums": checksums})
    write_json(directory / SUMMARY, result.summary | {"format_version": migrations.FORMAT_VERSION})
    (directory / STATE).unlink(missing_ok=True)
    shutil.rmtree(directory / CHUNKS, ignore_errors=True)
    if figures:
        complete_pictures(result, directory)


def save_run(result: RunData, directory: Path, figures: bool = True) -> None:
    if is_finished(directory):
        raise InputError(f"{directory} already holds a finished run; choose another directory")
    tables = result.tables
    provenance = replace(result.provenance, config=config_of(result.provenance))
    begin_run(directory, result.settings, provenance)
    for table, file in zip(tables, Tables.files(directory), strict=True):
        table.sink_parquet(file)
    finish_run(result, directory, figures)


def check_tables(result: RunData) -> None:
    """Raises `DamagedRunError` for damage inside a stored table, which `load_run` does not read."""
    if not (directory := result.provenance.directory):
        return
    for name, expected in read_json(directory / RECORD).get("checksums", {}).items():
        if checksum(directory / Path(name).name) != expected:
            raise DamagedRunError(f"{directory} is damaged: {name} has changed")
