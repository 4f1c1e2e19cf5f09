"""The run directory: claiming it, filling it, and reading it back."""

import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import polars as pl

from qnexp import __version__, migrations
from qnexp.errors import DamagedRunError, InputError
from qnexp.formats.table import write_csv
from qnexp.identity import UNKNOWN, Description
from qnexp.identity.description import STORED_NETWORK, canonical, differing_keys, is_incidental
from qnexp.network.network import Network
from qnexp.network.origin import with_origin
from qnexp.runs.pictures import FIGURES, complete_pictures
from qnexp.runs.record import (
    CONFIG,
    RECORD,
    Provenance,
    config_of,
    read_json,
    read_record,
    read_versioned,
    write_json,
    write_record,
)
from qnexp.runs.result import UNREADABLE, Result, stamp_of
from qnexp.runs.run import Run
from qnexp.runs.saved_state import CHUNKS, STATE, checksum
from qnexp.simulation.recording import Tables

SUMMARY = "summary.json"
SUPERSEDED = "superseded"
"""The folder of a sweep that keeps the runs which others have replaced."""
_OTHER_FILES = (SUMMARY, CONFIG, "links.csv", "network.json", *FIGURES)
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, *UNREADABLE)


def is_finished(directory: Path) -> bool:
    return (directory / SUMMARY).exists()


def begin_run(directory: Path, settings: Mapping[str, Any], provenance: Provenance) -> None:
    """Mark the directory as holding an unfinished run with these settings."""
    if not (replaces := (directory / RECORD).exists() or _has_lost_its_record(directory)):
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


def _has_lost_its_record(directory: Path) -> bool:
    """Whether it is a simulation's directory all the same, by its summary or by a job's config."""
    with suppress(*_DAMAGE):
        if {"format_version", "arrived", "succeeded"} <= read_json(directory / SUMMARY).keys():
            return True
    with suppress(*_DAMAGE):
        config = config_of(Provenance(directory=directory / ".hydra"))
        is_training = any((directory / name).exists() for name in (".training", "policy.ckpt"))
        return {"scheduler", "topology", "physics", "slots"} <= config.keys() and not is_training
    return False


def finish_run(result: Result, directory: Path, figures: bool = True) -> None:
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


def save_run(result: Result, directory: Path, figures: bool = True) -> None:
    if is_finished(directory):
        raise InputError(f"{directory} already holds a finished run; choose another directory")
    tables = result.tables
    provenance = replace(result.provenance, config=config_of(result.provenance))
    begin_run(directory, result.settings, provenance)
    for table, file in zip(tables, Tables.files(directory), strict=True):
        table.sink_parquet(file)
    finish_run(result, directory, figures)


def load_run(directory: str | os.PathLike[str]) -> Result:
    """Open a finished run. An unfinished or damaged one is refused with the reason.

    No code in the directory is run. The tables are read when they are first used.

    A run of an earlier release opens with what it lacked filled in, and its files stay as they are.

    Args:
        directory: one that a command or `Result.save` wrote, under any release of qnexp.

    Example:
        >>> import tempfile, qnexp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     qnexp.simulate(qnexp.Grid(), qnexp.DynamicFifo(), slots=5).save(folder)
        ...     load_run(folder).slots.height
        5
    """
    directory = Path(directory)
    if not is_finished(directory):
        state = "is an unfinished run" if (directory / RECORD).exists() else "is not a run"
        raise InputError(f"{directory} {state}: it has no {SUMMARY}")
    try:
        summary = read_versioned(directory / SUMMARY)
        settings, provenance = read_record(directory)
        stamps = {file: stamp_of(file) for file in Tables.files(directory)}
        summary, tables = migrations.results(summary, settings, directory)
        provenance = replace(provenance, table_stamps=stamps)
        requests, _, slots, *_ = (table.select(pl.len()).collect().item() for table in tables)
        cooldown = slots - summary["slots"]
        if requests != summary["arrived"] or not 0 <= cooldown <= settings["cooldown_slots"]:
            raise ValueError(f"its tables do not match its {SUMMARY}")
        network = _stored_network(directory, settings, provenance)
        return Result(summary, settings, network, tables, provenance)
    except InputError:
        raise
    except _DAMAGE as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        if isinstance(error, FileNotFoundError) and error.filename:
            reason = f"{Path(error.filename).name} is missing"
        raise DamagedRunError(f"{directory} is damaged: {reason}") from None


def check_tables(result: Result) -> None:
    """Raises `DamagedRunError` for damage inside a stored table, which `load_run` does not read."""
    if not (directory := result.provenance.directory):
        return
    for name, expected in read_json(directory / RECORD).get("checksums", {}).items():
        if checksum(directory / Path(name).name) != expected:
            raise DamagedRunError(f"{directory} is damaged: {name} has changed")


def _stored_network(directory: Path, settings: Mapping[str, Any], made: Provenance) -> Network:
    origin = {key: value for key, value in settings.items() if key.startswith("topology")}
    network = Network.from_node_link_data(read_json(directory / "network.json"), origin)
    return with_origin(network, Description(origin, made.kinds, {}, {"topology": STORED_NETWORK}))


# Whether a stored run is the one that a job would make.


def why_again(stored: Result, run: Run) -> str | None:
    """Why the stored run cannot stand for this one, if it cannot."""
    if stored.settings["results_version"] != run.settings["results_version"]:
        release = stored.provenance.versions["qnexp"]
        return f"qnexp {release} made it, and {__version__} gives other results"
    if unknown := [key for key, value in run.settings.items() if str(value).startswith(UNKNOWN)]:
        return f"{unknown[0]} cannot be hashed, so the run is never reused"
    if not (keys := differences(stored, run)):
        return None
    reason = f"it differs in {', '.join(keys[:4])}"
    if all(is_incidental(key, run.settings) for key in keys):
        reason += ". If that is no input of your class, give the class a describe() method"
    return reason


def differences(stored: Result, run: Run) -> list[str]:
    """The keys in which they differ."""
    theirs = canonical(stored.settings, stored.provenance.kinds)
    keys = differing_keys([theirs, canonical(run.settings, run.provenance.kinds)])
    if not keys and _links_and_roles(stored.network) != _links_and_roles(run.scenario.network):
        return ["the network"]  # A library now reads its file or draws it differently.
    return keys


def _links_and_roles(network: Network) -> tuple[str, list[int]]:
    return network.digest(), network.endpoints.tolist()
