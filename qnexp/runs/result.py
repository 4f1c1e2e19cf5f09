"""The result of one run, and opening a stored one."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from qnexp import migrations
from qnexp.errors import InputError
from qnexp.identity.description import STORED_NETWORK, Description
from qnexp.network.network import Network
from qnexp.network.origin import with_origin
from qnexp.runs.data import RunData, stamp_of, unless_damaged
from qnexp.runs.directory import SUMMARY, is_finished, save_run
from qnexp.runs.record import RECORD, Provenance, read_record, read_versioned
from qnexp.simulation.recording import Tables
from qnexp.storing import read_json


class Result(RunData):
    """What `simulate` and `load_run` return. The tables are those of a run directory.

    >>> import qnexp
    >>> result = qnexp.simulate(qnexp.Grid(), qnexp.DynamicFifo(), slots=20)
    >>> result.node_pairs["succeeded"].sum() == result.summary["succeeded"]
    True
    """

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write a run directory, which `load_run` and the commands read.

        Args:
            directory: it is made if need be, and must not hold a finished run already.
        """
        save_run(self, Path(directory))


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
    with unless_damaged(directory):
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


def _stored_network(directory: Path, settings: Mapping[str, Any], made: Provenance) -> Network:
    origin = {key: value for key, value in settings.items() if key.startswith("topology")}
    network = Network.from_node_link_data(read_json(directory / "network.json"), origin)
    return with_origin(network, Description(origin, made.kinds, {}, {"topology": STORED_NETWORK}))
