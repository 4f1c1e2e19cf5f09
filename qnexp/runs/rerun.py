"""Repeats a stored run, and tells whether it is the run that is asked for."""

import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import chdir, contextmanager, suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial
from glob import has_magic
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import polars as pl

from qnexp import __version__, migrations
from qnexp.errors import DamagedRunError, InputError
from qnexp.identity.description import (
    CLASS,
    GROUPS,
    PICKLE,
    STORED_NETWORK,
    TARGET,
    UNKNOWN,
    canonical,
    differing_keys,
    public_class,
)
from qnexp.identity.files import Input
from qnexp.network.network import Network
from qnexp.runs.building import build, constructor, parameters, takes_any_key
from qnexp.runs.directory import begin_run, finish_run, is_finished
from qnexp.runs.record import config_of, content_of, describe_run
from qnexp.runs.result import Result, load_run
from qnexp.runs.run import Run
from qnexp.settings import split_sheet
from qnexp.simulation.recording import Tables, TableStore
from qnexp.simulation.scenario import NUMBERS, PARTS, Scenario


class Repeat(NamedTuple):
    result: Result
    changed_tables: list[str]
    changes: list[str]
    """The settings and versions that are not those of the original."""


def rerun(directory: Path, out: Path, trust_code: bool = False) -> Repeat:
    original, out = load_run(directory), out.absolute()
    if is_finished(out):
        raise InputError(f"{out} already holds a finished run; choose another --out")
    try:
        config = recorded_config(original)
        if (code := list(outside_code(config))) and not trust_code:
            raise InputError(
                f"repeating it runs code from outside qnexp: {', '.join(code)}\n"
                "If you trust that code, add --trust-code"
            )
        with staged(original, config) as inputs, _working_in(inputs, original.provenance.inputs):
            run = _prepared(original, config, inputs, out)
            begin_run(out, run.settings, run.provenance)
            result = run.execute(sys.stderr.isatty(), out)
    except InputError as error:
        raise type(error)(f"{directory}: {error}") from None
    finish_run(result, out)
    before, now = original.provenance.versions, run.provenance.versions
    upgraded = (key for key in before if before[key] != now.get(key))
    upgrades = [f"{key} {before[key]} (now {now.get(key)})" for key in upgraded]
    changed_tables = list(_changed_tables(original, result))
    return Repeat(result, changed_tables, differences(original, run) + upgrades)


def _prepared(original: Result, config: dict[str, Any], inputs: Path, out: Path) -> Run:
    if missing := {"scheduler", "retries", "slots", "seed"} - config.keys():
        raise DamagedRunError(f"its config.yaml has no {min(missing)}")
    scenario, kept = scenario_from(config, original.network, inputs), original.provenance
    scheduler = part_from("scheduler", config["scheduler"], inputs)
    nodes = {key: passed(key, config[key]) for key in GROUPS if TARGET in config.get(key, ())}
    made = describe_run(scenario, scheduler, nodes)
    names = {group: original.settings.get(group) for group in GROUPS}
    run = Run(scenario, scheduler, TableStore(out), made.named(names), chosen=kept.chosen)
    if kept.inputs:  # These name the inputs as the user did.
        as_named = _migrated_config(original)
        run.provenance = replace(run.provenance, inputs=kept.inputs, config=as_named)
    return run


@contextmanager
def _working_in(folder: Path, inputs: Mapping[str, Input]) -> Iterator[None]:
    """A user's code imports its own modules, and opens its inputs by relative names.

    Files that it merely names were not kept, so it finds those in the working directory.
    """
    for entry in Path.cwd().iterdir() if inputs else ():
        with suppress(OSError):
            (folder / entry.name).symlink_to(entry)
    path = sys.path.copy()
    sys.path.insert(0, str(folder))
    try:
        with chdir(folder if inputs else Path()):
            yield
    finally:
        sys.path[:] = path


def _changed_tables(original: Result, repeated: Result) -> Iterator[str]:
    for name, before, now in zip(Tables._fields, original.tables, repeated.tables, strict=True):
        columns = [each for each in before.collect_schema() if each in now.collect_schema()]
        if _checksum(before.select(columns)) != _checksum(now.select(columns)):
            yield name


def _checksum(table: pl.LazyFrame) -> tuple[int, ...]:
    """Of the rows in their order, without holding them all."""
    hashes = table.with_row_index("_row").select(hash=pl.struct(pl.all()).hash())
    return hashes.select(pl.len(), pl.col("hash").bitwise_xor()).collect(engine="streaming").row(0)


# Whether a stored run is the one that a sweep would make.


def why_again(stored: Result, run: Run) -> str | None:
    """Why the stored run cannot stand for this one, if it cannot."""
    if stored.settings["results_version"] != run.settings["results_version"]:
        release = stored.provenance.versions["qnexp"]
        return f"qnexp {release} made it, and {__version__} gives other results"
    if unknown := [key for key, value in run.settings.items() if str(value).startswith(UNKNOWN)]:
        return f"{unknown[0]} cannot be hashed, so the run is never reused"
    keys = differences(stored, run)
    return f"it differs in {', '.join(keys[:4])}" if keys else None


def differences(stored: Result, run: Run) -> list[str]:
    """The keys in which they differ."""
    theirs = canonical(stored.settings, stored.provenance.kinds)
    keys = differing_keys([theirs, canonical(run.settings, run.provenance.kinds)])
    if not keys and _links_and_roles(stored.network) != _links_and_roles(run.scenario.network):
        return ["the network"]  # A library now reads its file or draws it differently.
    return keys


def _links_and_roles(network: Network) -> tuple[str, list[int]]:
    return network.digest(), network.endpoints.tolist()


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
        keys = kind.code_keys if kind else (TARGET,)
        yield from (str(node[key]) for key in keys if node.get(key) is not None)
    yield from outside_code(list(node.values()))


def scenario_from(config: Mapping[str, Any], stored: Network, inputs: Path) -> Scenario:
    """`stored` is the run's own network, and `inputs` the folder with its input files."""
    is_stored = config.get("topology", STORED_NETWORK) == STORED_NETWORK
    return Scenario(
        network=stored if is_stored else part_from("topology", config["topology"], inputs).build(),
        **{group: part_from(group, config[group], inputs) for group in PARTS if group in config},
        retries=config["retries"]["max"],
        **{key: config[key] for key in NUMBERS if key in config},
    )


def part_from(group: str, node: Mapping[str, Any], inputs: Path) -> Any:
    """This runs whatever the node names, so ask `outside_code` first."""
    if CLASS not in node and PICKLE not in node:
        return build(group, passed(group, node))
    if not (file := inputs / node.get(PICKLE, "")).is_file():
        raise InputError(
            f"its {group}, a {node.get(CLASS)}, was not stored with it, since it cannot be pickled "
            "or holds a text that is neither an argument nor in its code"
        )
    try:
        part = migrations.unpickled(file.read_bytes())
        return part() if isinstance(part, partial) else part
    except Exception as error:  # Loading runs the user's code, which may raise anything.
        raise InputError(f"its {group}, a {node.get(CLASS)}, cannot be loaded: {error}") from None


def passed(group: str, node: Mapping[str, Any]) -> dict[str, Any]:
    """The node without the keys that only a sweep's other options take."""
    target = constructor(group, node)
    named, takes_any = {TARGET, *parameters(target)}, takes_any_key(target)

    def resolved(key: str, value: Any) -> Any:
        if isinstance(value, dict) and TARGET in value:
            return passed(key, value)
        if isinstance(value, str) and not public_class(node[TARGET]):  # Its code is trusted.
            return re.sub(r"\$\{oc\.env:(\w+)\}", lambda name: os.environ.get(name[1], ""), value)
        return value

    return {key: resolved(key, value) for key, value in node.items() if key in named or takes_any}


# From a stored run to its config and its input files.


def recorded_config(result: Result, scheduler: bool = True) -> dict[str, Any]:
    """The nodes that make the run's parts, and its numbers."""
    groups = [group for group in GROUPS if scheduler or group != "scheduler"]
    config = _migrated_config(result)
    return {key: config[key] for key in (*groups, "retries", *NUMBERS) if key in config}


def _migrated_config(result: Result) -> dict[str, Any]:
    return migrations.config(deepcopy(config_of(result.provenance)), result.settings)


@contextmanager
def staged(result: Result, config: dict[str, Any]) -> Iterator[Path]:
    """A temporary folder that holds the inputs. The config's file names are changed to match."""
    with TemporaryDirectory(prefix="qnexp-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        for key, file in _kept(result, folder).items():
            node, leaf = _place_in(config, key)
            if node.get(leaf) is not None:
                sheet = split_sheet(Path(str(node[leaf])))[1]
                node[leaf] = f"{file}#{sheet}" if sheet else str(file)
        yield folder


def _kept(result: Result, folder: Path) -> dict[str, Path]:
    files = {}
    for kept in result.provenance.inputs.values():
        file = folder / kept.place
        is_folder = kept.is_folder and not has_magic(kept.place)
        (file if is_folder else file.parent).mkdir(parents=True, exist_ok=True)
        if (content := content_of(kept)) is not None:
            file.write_bytes(content)
        elif not kept.is_folder:
            file = Path(kept.given).absolute()
            if not (file.is_file() and kept.key):
                raise InputError(f"its input {kept.given} is missing, and so is its copy")
        if kept.key:
            files[kept.key] = file
    return files


def _place_in(config: Mapping[str, Any], key: str) -> tuple[dict[str, Any], str]:
    *groups, leaf = f"scheduler.{key}".split(".") if key.startswith("ppo.") else key.split(".")
    node: Any = config
    for group in groups:
        node = node.get(group) if isinstance(node, dict) else None
    return (node if isinstance(node, dict) and groups else {}), leaf
