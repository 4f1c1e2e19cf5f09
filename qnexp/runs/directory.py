"""The run directory: claiming it, filling it, and reading it back."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from qnexp.errors import DamagedRunError, InputError
from qnexp.files.spreadsheet import write_csv
from qnexp.identity import Description
from qnexp.identity.recipes import STORED_NETWORK
from qnexp.network.network import Network
from qnexp.network.origin import with_origin
from qnexp.runs.migration import migrated
from qnexp.runs.pictures import FIGURES, draw_pictures
from qnexp.runs.provenance import Provenance
from qnexp.runs.record import (
    CONFIG,
    RECORD,
    config_of,
    read_json,
    read_record,
    read_versioned,
    write_json,
    write_record,
)
from qnexp.runs.result import Result
from qnexp.simulation.recording import Tables

SUMMARY = "summary.json"
_OTHER_FILES = (SUMMARY, CONFIG, "links.csv", "network.json", *FIGURES)
_DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, pl.exceptions.PolarsError)


def is_finished(directory: Path) -> bool:
    return (directory / SUMMARY).exists()


def begin_run(directory: Path, settings: Mapping[str, Any], provenance: Provenance) -> None:
    """Mark the directory as holding an unfinished run with these settings."""
    if not (directory / RECORD).exists():
        for file in (*Tables.files(directory), *(directory / name for name in _OTHER_FILES)):
            if file.exists():
                raise InputError(f"a run would overwrite {file}; choose another directory")
    directory.mkdir(parents=True, exist_ok=True)
    for stale in (SUMMARY, *FIGURES) if (directory / RECORD).exists() else ():
        (directory / stale).unlink(missing_ok=True)
    write_record(directory, settings, provenance)


def finish_run(result: Result, directory: Path, figures: bool = True) -> None:
    """Write all but the tables, which must be there already. The summary comes last."""
    write_csv(pl.DataFrame(result.network.link_table()), directory / "links.csv")
    write_json(directory / "network.json", result.network.node_link_data())
    if figures:
        draw_pictures(result, directory)
    write_json(directory / SUMMARY, result.summary)


def save_run(result: Result, directory: Path, figures: bool = True) -> None:
    if is_finished(directory):
        raise InputError(f"{directory} already holds a finished run; choose another directory")
    provenance = replace(result._provenance, config=config_of(result._provenance))
    begin_run(directory, result.settings, provenance)
    for table, file in zip(result._tables, Tables.files(directory), strict=True):
        table.sink_parquet(file)
    finish_run(result, directory, figures)


def load_run(directory: str | os.PathLike[str]) -> Result:
    """Open a finished run. An unfinished or damaged one is refused with the reason.

    No code in the directory is run.
    """
    directory = Path(directory)
    if not is_finished(directory):
        state = "is an unfinished run" if (directory / RECORD).exists() else "is not a run"
        raise InputError(f"{directory} {state}: it has no {SUMMARY}")
    try:
        summary = read_versioned(directory / SUMMARY)
        settings, provenance = read_record(directory)
        tables = Tables.scan(directory)
        requests, _, slots = (table.select(pl.len()).collect().item() for table in tables)
        if (requests, slots) != (summary["arrived"], summary["slots"]):
            raise ValueError(f"its tables do not match its {SUMMARY}")
        network = _stored_network(directory, settings, provenance)
        return migrated(Result(summary, settings, network, tables, provenance))
    except InputError:
        raise
    except _DAMAGE as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DamagedRunError(f"{directory} is damaged: {reason}") from None


def _stored_network(directory: Path, settings: Mapping[str, Any], made: Provenance) -> Network:
    origin = {key: value for key, value in settings.items() if key.startswith("topology")}
    network = Network._from_node_link_data(read_json(directory / "network.json"), origin)
    return with_origin(network, Description(origin, made.kinds, {}, {"topology": STORED_NETWORK}))
