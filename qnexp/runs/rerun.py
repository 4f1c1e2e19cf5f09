"""Repeats a stored run from its directory alone.

A run of qnexp 0.1.0 kept no copies of its inputs, so they are looked for in the working directory
and above the run.
"""

import pickle
import sys
from collections.abc import Iterator, Mapping
from contextlib import chdir, contextmanager
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import polars as pl

import qnexp
from qnexp.errors import DamagedRunError, InputError
from qnexp.identity.description import (
    CLASS,
    FINGERPRINT,
    GROUPS,
    PICKLE,
    STORED_NETWORK,
    TARGET,
    kind_behind,
    kind_of,
    public_class,
)
from qnexp.identity.files import Inputs
from qnexp.network.network import Network
from qnexp.runs.building import build, constructor, parameters, takes_any_key
from qnexp.runs.directory import begin_run, differences, finish_run, is_finished, load_run
from qnexp.runs.record import config_of, content_of, describe_run
from qnexp.runs.result import Result
from qnexp.runs.run import Run
from qnexp.settings import SHARED_SCHEDULER_KEYS
from qnexp.simulation.recording import DiskStore, Tables
from qnexp.simulation.scenario import NUMBERS, PARTS, Scenario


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
            result = run.execute(sys.stderr.isatty(), out)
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
        roots, start = _search_folders(original), Path.cwd()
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
    """In the columns that the original stored: those that an old run lacks are only filled in."""
    stored = Tables.scan(original._provenance.directory or Path())
    for name, before, now in zip(Tables._fields, stored, repeated._tables, strict=True):
        columns = [each for each in before.collect_schema() if each in now.collect_schema()]
        if _checksum(before.select(columns)) != _checksum(now.select(columns)):
            yield name


def _checksum(table: pl.LazyFrame) -> tuple[int, ...]:
    """Of the rows in their order, without holding them all."""
    hashes = table.with_row_index("_row").select(hash=pl.struct(pl.all()).hash())
    return hashes.select(pl.len(), pl.col("hash").bitwise_xor()).collect(engine="streaming").row(0)


# From a config to the run's parts. Code from outside qnexp needs the caller's trust.


def outside_code(node: object) -> Iterator[str]:
    """The names of all that building this would run, other than qnexp's own options."""
    if isinstance(node, list):
        for each in node:
            yield from outside_code(each)
    if not isinstance(node, Mapping):
        return
    if CLASS in node or PICKLE in node:
        yield f"{node.get(CLASS, 'an object')} (pickled)"
    elif TARGET in node:
        kind = public_class(node[TARGET])
        keys = kind._code_keys if kind else (TARGET,)
        yield from (str(node[key]) for key in keys if node.get(key) is not None)
    yield from outside_code(list(node.values()))


def scenario_from(config: Mapping[str, Any], stored: Network, inputs: Path) -> Scenario:
    """`stored` is the run's own network, and `inputs` the folder with its input files."""
    topology = config.get("topology", STORED_NETWORK)
    return Scenario(
        network=stored
        if topology == STORED_NETWORK
        else part_from("topology", topology, inputs).build(),
        **{group: part_from(group, config[group], inputs) for group in PARTS if group in config},
        retries=config["retries"]["max"],
        **{key: config[key] for key in NUMBERS if key in config},
    )


def part_from(group: str, node: Mapping[str, Any], inputs: Path) -> Any:
    """This runs whatever the node names, so ask `outside_code` first."""
    if CLASS not in node and PICKLE not in node:
        return build(group, passed(group, node))
    if not (file := inputs / node.get(PICKLE, "")).is_file():
        raise InputError(f"its {group}, a {node.get(CLASS)}, could not be stored with it")
    try:
        return pickle.loads(file.read_bytes())
    except Exception as error:  # Loading runs the user's code, which may raise anything.
        raise InputError(f"its {group}, a {node.get(CLASS)}, cannot be loaded: {error}") from None


def passed(group: str, node: Mapping[str, Any]) -> dict[str, Any]:
    """The node without the keys that only a sweep's other options take."""
    target = constructor(group, node)
    named, takes_any = {TARGET, *parameters(target)}, takes_any_key(target)

    def is_passed(key: str) -> bool:
        if group == "scheduler" and key in SHARED_SCHEDULER_KEYS:
            return key in named and node[key] is not None
        return key in named or takes_any

    return {
        key: passed(key, value) if isinstance(value, dict) and TARGET in value else value
        for key, value in node.items()
        if is_passed(key)
    }


# From a stored run to its config and its input files.


def recorded_config(result: Result, scheduler: bool = True) -> dict[str, Any]:
    """The nodes that make the run's parts, and its numbers."""
    groups = [group for group in GROUPS if scheduler or group != "scheduler"]
    config = deepcopy(config_of(result._provenance)) or _config_from_settings(result, groups)
    return {key: config[key] for key in (*groups, "retries", *NUMBERS) if key in config}


@contextmanager
def staged(result: Result, config: dict[str, Any]) -> Iterator[Path]:
    """A temporary folder that holds the inputs. The config's file names are changed to match."""
    with TemporaryDirectory(prefix="qnexp-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        files = (
            _kept(result, folder)
            if result._provenance.keeps_inputs
            else _found(result, config, folder)
        )
        for key, file in files.items():
            node, leaf = _place_in(config, key)
            if node.get(leaf) is not None:
                node[leaf] = str(file)
        yield folder


def _kept(result: Result, folder: Path) -> dict[str, Path]:
    files = {}
    for kept in result._provenance.inputs.values():
        file = folder / kept.place
        (file if kept.is_folder else file.parent).mkdir(parents=True, exist_ok=True)
        if (content := content_of(kept)) is not None:
            file.write_bytes(content)
        elif not kept.is_folder:
            file = Path(kept.given).absolute()
            if not (file.is_file() and kept.key):
                raise InputError(f"its input {kept.given} is missing, and so is its copy")
        if kept.key:
            files[kept.key] = file
    return files


def _found(result: Result, config: dict[str, Any], folder: Path) -> dict[str, Path]:
    """A run of 0.1.0 kept no copies: look for the files where it may have been started."""
    files, missing = {}, []
    for key, value in result.settings.items():
        node, leaf = _place_in(config, key)
        if not (match := FINGERPRINT.fullmatch(str(value))) or node.get(leaf) is None:
            continue
        given = Path(match[1] if node[leaf] == value else node[leaf]).expanduser()
        present = [file for start in _search_folders(result) if (file := start / given).is_file()]
        if same := [file for file in present if Inputs().fingerprint(file) == value]:
            files[key] = same[0]
        else:
            missing.append(f"{key}={given} {'has changed since' if present else 'is missing'}")
    if missing:
        raise InputError(f"qnexp 0.1.0 kept no copy of its inputs, and {'; '.join(missing)}")
    return files


def _search_folders(result: Result) -> list[Path]:
    directory = result._provenance.directory
    return [Path.cwd(), *([directory, *directory.parents] if directory else ())]


def _place_in(config: Mapping[str, Any], key: str) -> tuple[dict[str, Any], str]:
    *groups, leaf = f"scheduler.{key}".split(".") if key.startswith("ppo.") else key.split(".")
    node: Any = config
    for group in groups:
        node = node.get(group) if isinstance(node, dict) else None
    return (node if isinstance(node, dict) and groups else {}), leaf


def _config_from_settings(result: Result, groups: list[str]) -> dict[str, Any]:
    """`Result.save` of 0.1.0 wrote no config, but its settings name qnexp's own classes."""
    settings = result.settings
    config = {key: settings[key] for key in NUMBERS if key in settings} | {
        "retries": {"max": settings["retries.max"]}
    }
    for group in (*(group for group in groups if group in settings), "ppo"):
        values = {k[len(group) + 1 :]: v for k, v in settings.items() if k.startswith(f"{group}.")}
        kind = kind_behind(group, settings.get(group, "ppo_settings"), {})
        names = (
            name for name in qnexp.__all__ if kind_of(group, name) in (kind, f"{kind}_{group}")
        )
        target = next((f"qnexp.{name}" for name in names if public_class(f"qnexp.{name}")), None)
        if target and "code" not in values:
            config[group] = {TARGET: target, **values}
        elif group == "topology":
            config[group] = STORED_NETWORK
        else:
            raise InputError(
                f"its {group} {settings[group]} ({values.get('code', 'no file')}) is missing: "
                "qnexp 0.1.0 did not store the objects that it was given from Python"
            )
    config.get("scheduler", {})["ppo"] = config.pop("ppo")
    return config
