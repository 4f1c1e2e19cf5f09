"""Gathers a stored run's input files in a folder, and points its config at them."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import qnexp
from qnexp.errors import InputError
from qnexp.identity.hashing import GROUPS, kind_behind, kind_of
from qnexp.identity.inputs import Inputs
from qnexp.identity.recipes import STORED_NETWORK, TARGET, public_class
from qnexp.runs.record import config_of, content_of
from qnexp.runs.result import Result
from qnexp.simulation.scenario import NUMBERS

_FINGERPRINT = re.compile(r"(.+)#[0-9a-f]{12}")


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
        if not (match := _FINGERPRINT.fullmatch(str(value))) or node.get(leaf) is None:
            continue
        given = Path(match[1] if node[leaf] == value else node[leaf]).expanduser()
        present = [file for start in search_folders(result) if (file := start / given).is_file()]
        if same := [file for file in present if Inputs().fingerprint(file) == value]:
            files[key] = same[0]
        else:
            missing.append(f"{key}={given} {'has changed since' if present else 'is missing'}")
    if missing:
        raise InputError(f"qnexp 0.1.0 kept no copy of its inputs, and {'; '.join(missing)}")
    return files


def search_folders(result: Result) -> list[Path]:
    directory = result._provenance.directory
    return [Path.cwd(), *([directory, *directory.parents] if directory else ())]


def _place_in(config: Mapping[str, Any], key: str) -> tuple[dict[str, Any], str]:
    *groups, leaf = key.split(".")
    node: Any = config
    for group in groups:
        node = node.get(group) if isinstance(node, dict) else None
    return (node if isinstance(node, dict) and groups else {}), leaf


def _config_from_settings(result: Result, groups: list[str]) -> dict[str, Any]:
    """`Result.save` of 0.1.0 wrote no config, but its settings name qnexp's own classes."""
    settings = result.settings
    config = {key: settings[key] for key in NUMBERS} | {"retries": {"max": settings["retries.max"]}}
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
