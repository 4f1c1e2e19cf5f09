"""The run directory: claiming it, filling it, and reading it back."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from qnexp import __version__
from qnexp.errors import DamagedRunError, InputError
from qnexp.files.spreadsheet import write_csv
from qnexp.identity import identity
from qnexp.network.network import Network
from qnexp.runs.result import Result
from qnexp.simulation.metrics import FORMAT_VERSION
from qnexp.simulation.store import Tables

SUMMARY, RECORD = "summary.json", "run.json"
FIGURES = ("network.png", "metrics.png")
_OTHER_FILES = (SUMMARY, "config.yaml", "links.csv", "network.json", *FIGURES)
_DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, pl.exceptions.PolarsError)


def is_finished(directory: Path) -> bool:
    return (directory / SUMMARY).exists()


def begin_run(directory: Path, settings: Mapping[str, Any]) -> None:
    """Mark the directory as holding an unfinished run with these settings."""
    if not (directory / RECORD).exists():
        for file in (*Tables.files(directory), *(directory / name for name in _OTHER_FILES)):
            if file.exists():
                raise InputError(f"a run would overwrite {file}; choose another directory")
    directory.mkdir(parents=True, exist_ok=True)
    (directory / SUMMARY).unlink(missing_ok=True)
    record = {
        "format_version": FORMAT_VERSION,
        "qnexp_version": __version__,
        "identity": identity(settings),
        "settings": settings,
    }
    write_json(directory / RECORD, record)


def finish_run(result: Result, directory: Path, figures: bool = True) -> None:
    """Write all but the tables, which must be there already. The summary comes last."""
    write_csv(pl.DataFrame(result.network.link_columns()), directory / "links.csv")
    write_json(directory / "network.json", result.network.node_link_data())
    if figures:
        from qnexp.figures.run import draw_metrics, draw_network

        draw_network(result.network, directory / FIGURES[0])
        draw_metrics(result.windows, directory / FIGURES[1])
    write_json(directory / SUMMARY, result.summary)


def save_run(result: Result, directory: Path, figures: bool = True) -> None:
    if is_finished(directory):
        raise InputError(f"{directory} already holds a finished run; choose another directory")
    begin_run(directory, result.settings)
    for table, file in zip(result._tables, Tables.files(directory), strict=True):
        table.sink_parquet(file)
    finish_run(result, directory, figures)


def load_run(directory: str | os.PathLike[str]) -> Result:
    """Open a finished run. An unfinished or damaged one is refused with the reason."""
    directory = Path(directory)
    if not is_finished(directory):
        state = "is an unfinished run" if (directory / RECORD).exists() else "is not a run"
        raise InputError(f"{directory} {state}: it has no {SUMMARY}")
    try:
        summary = _read_versioned(directory / SUMMARY)
        settings = _read_versioned(directory / RECORD)["settings"]
        network = Network._from_node_link_data(_read_json(directory / "network.json"), settings)
        tables = Tables.scan(directory)
        requests, _, slots = (table.select(pl.len()).collect().item() for table in tables)
        if (requests, slots) != (summary["arrived"], summary["slots"]):
            raise ValueError(f"its tables do not match its {SUMMARY}")
    except InputError:
        raise
    except _DAMAGE as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DamagedRunError(f"{directory} is damaged: {reason}") from None
    return Result(summary, settings, network, tables)


def write_json(file: Path, content: object) -> None:
    """All or nothing, even if the process is killed."""
    partial = file.with_name(f".{file.name}.partial")
    text = json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False)
    partial.write_text(text + "\n", encoding="utf-8")
    partial.replace(file)


def _read_json(file: Path) -> Any:
    try:
        return json.loads(file.read_bytes())
    except ValueError as error:
        raise ValueError(f"{file.name} is not valid JSON ({error})") from None


def _read_versioned(file: Path) -> dict[str, Any]:
    content: dict[str, Any] = _read_json(file)
    if content["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{file} has format version {content['format_version']}, and this qnexp reads up to "
            f"{FORMAT_VERSION}; upgrade qnexp"
        )
    return content
