"""The run directory: claiming it, filling it, and reading it back."""

import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from qnexp import __version__
from qnexp.errors import DamagedRunError, InputError
from qnexp.figures.spelling import differing_keys
from qnexp.formats.table import write_csv
from qnexp.identity import Description, flatten
from qnexp.identity.description import (
    FINGERPRINT,
    GROUPS,
    STORED_NETWORK,
    TARGET,
    canonical,
    is_incidental,
    kind_of,
)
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
from qnexp.simulation.metrics import delivery, queue_kept_growing
from qnexp.simulation.recording import Tables, with_needs

SUMMARY = "summary.json"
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
    write_json(directory / SUMMARY, result.summary)
    (directory / STATE).unlink(missing_ok=True)
    shutil.rmtree(directory / CHUNKS, ignore_errors=True)
    if figures:
        complete_pictures(result, directory)


def save_run(result: Result, directory: Path, figures: bool = True) -> None:
    if is_finished(directory):
        raise InputError(f"{directory} already holds a finished run; choose another directory")
    tables = result._tables
    provenance = replace(result._provenance, config=config_of(result._provenance))
    begin_run(directory, result.settings, provenance)
    for table, file in zip(tables, Tables.files(directory), strict=True):
        table.sink_parquet(file)
    finish_run(result, directory, figures)


def load_run(directory: str | os.PathLike[str]) -> Result:
    """Open a finished run. An unfinished or damaged one is refused with the reason.

    No code in the directory is run. The tables are read when they are first used.

    A run of an earlier release opens with what it lacked filled in, and its files stay as they
    are. Releases before 0.3.0 recorded no error rates, so `error_x` and `error_z` of their runs
    are both 2(1 − `fidelity`)/3, as in a Werner state, and the key rate follows from these.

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
        tables, provenance = Tables.scan(directory), replace(provenance, table_stamps=stamps)
        requests, _, slots = (table.select(pl.len()).collect().item() for table in tables)
        cooldown = slots - summary["slots"]
        if requests != summary["arrived"] or not 0 <= cooldown <= settings.get("cooldown_slots", 0):
            raise ValueError(f"its tables do not match its {SUMMARY}")
        network = _stored_network(directory, settings, provenance)
        return _migrated(Result(summary, settings, network, tables, provenance))
    except InputError:
        raise
    except _DAMAGE as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        if isinstance(error, FileNotFoundError) and error.filename:
            reason = f"{Path(error.filename).name} is missing"
        raise DamagedRunError(f"{directory} is damaged: {reason}") from None


def check_tables(result: Result) -> None:
    """Raises `DamagedRunError` for damage inside a stored table, which `load_run` does not read."""
    if not (directory := result._provenance.directory):
        return
    checksums = read_json(directory / RECORD).get("checksums")
    with result._reading() as tables:
        for table, file in zip(tables, Tables.files(directory), strict=True):
            if not isinstance(checksums, dict):  # Before 0.3.0.
                hashes = table.select(pl.struct(pl.all()).hash().bitwise_xor())
                hashes.collect(engine="streaming")
            elif checksums.get(file.name) != checksum(file):
                raise DamagedRunError(f"{directory} is damaged: {file.name} has changed")


def _stored_network(directory: Path, settings: Mapping[str, Any], made: Provenance) -> Network:
    origin = {key: value for key, value in settings.items() if key.startswith("topology")}
    network = Network._from_node_link_data(read_json(directory / "network.json"), origin)
    return with_origin(network, Description(origin, made.kinds, {}, {"topology": STORED_NETWORK}))


# An earlier release's run is brought up to date as it is opened. Its files stay as they are.


def _migrated(result: Result) -> Result:
    if "cause.unknown" not in result.summary:
        result = _with_causes(result)
    if "qber" not in result.summary:
        result = _with_key_rates(result)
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
    """The columns that 0.1.0 lacked, and its warning on queues judged afresh."""
    summary, tables = dict(result.summary), result._tables
    if "cause" not in tables.requests.collect_schema():
        cause = pl.when(pl.col("status") != "succeeded").then(pl.lit("unknown")).alias("cause")
        tables = tables._replace(requests=with_needs(tables.requests.with_columns(cause)))
    load = summary["slots"], summary["arrived"], result.settings["queue_limit"]
    if summary["queue_growing"] and not queue_kept_growing(tables.slots, *load):
        summary["queue_growing"] = False
        summary["warnings"] = [each for each in summary["warnings"] if "kept growing" not in each]
    return replace(result, summary=summary, _scans=tables)


def _with_key_rates(result: Result) -> Result:
    """0.2.0 recorded no error rates, so those of a Werner state of the same fidelity stand in."""
    tables, summary = result._tables, result.summary
    figures = flatten(delivery(tables.requests, result._seconds, slots=summary["slots"]))
    werner = 2 * (1 - pl.col("fidelity")) / 3
    tables = tables._replace(requests=tables.requests.with_columns(error_x=werner, error_z=werner))
    return replace(result, summary=summary | figures | summary, _scans=tables)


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


# Whether a stored run is the one that a job would make.


def why_again(stored: Result, run: Run) -> str | None:
    """Why the stored run cannot stand for this one, if it cannot."""
    if not (keys := differences(stored, run)):
        return None
    listed, release = ", ".join(keys[:4]), stored._provenance.versions.get("qnexp")
    incidental = all(
        is_incidental(key, run.settings) or is_incidental(key, stored.settings) for key in keys
    )
    if all(key.endswith(".revision") for key in keys):
        return f"qnexp {__version__} corrects or improves its results ({listed})"
    unrecorded = all(_was_unrecorded(key, stored.settings, run.settings) for key in keys)
    if incidental and unrecorded and release in ("0.1.0", "0.2.0"):
        return (
            f"qnexp {release} did not record all that your code holds and reads, so the stored "
            f"run cannot be told from another (it differs in {listed}). This happens once"
        )
    advice = " If that is no input of your class, give the class a describe() method"
    return f"it differs in {listed}" + (f".{advice}" if incidental else "")


def _was_unrecorded(key: str, before: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    """Whether the setting can have gained what was left out, with no edit by the user."""
    if key.endswith(".imports") and key in before:
        return set(before[key].split()) < set(now.get(key, "").split())
    return not FINGERPRINT.fullmatch(str(before.get(key)))


def differences(stored: Result, run: Run) -> list[str]:
    """The keys in which they differ."""
    theirs = canonical(stored.settings, stored._provenance.kinds)
    ours = canonical(run.settings, run.provenance.kinds)
    if not stored._provenance.keeps_inputs:
        ours = as_first_released(ours)
    keys = differing_keys([theirs, ours])
    if not keys and _links_and_roles(stored.network) != _links_and_roles(run.scenario.network):
        return ["the network"]  # Its file or its generator is now read differently.
    return keys


def as_first_released(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Without the state of a user's objects, which 0.1.0 did not record."""
    return {key: value for key, value in settings.items() if key.split(".")[1:2] != ["self"]}


def _links_and_roles(network: Network) -> tuple[str, list[int]]:
    return network.digest(), network.endpoints.tolist()
