"""The files that say what made a run: run.json, config.yaml and the copies of its inputs."""

import json
import platform
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

import yaml

from qnexp import __version__, migrations
from qnexp.errors import InputError
from qnexp.identity.description import RESULTS_VERSION, Description, described, identity
from qnexp.identity.files import LARGEST_KEPT, Input
from qnexp.identity.fingerprints import secrets_by_value
from qnexp.messages import warn
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Scheduler
from qnexp.storing import read_json, write_json

RECORD, CONFIG, INPUTS = "run.json", "config.yaml", "inputs"

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_Dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)

_NAMES_OF_CODE = ("reward", "features", "model", "start_from", "imitate")
_LIBRARIES = ("numpy", "numba", "scipy", "networkx", "polars", "highspy", "topohub", "torch")
"""Those whose release could change a result."""


@dataclass(frozen=True)
class Provenance:
    kinds: dict[str, str] = field(default_factory=dict)
    inputs: dict[str, Input] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    messages: list[str] = field(default_factory=list)
    """What was said while its inputs were read."""
    training: dict[str, Any] = field(default_factory=dict)
    """The settings that a checkpoint was trained with. They are no part of the identity."""
    chosen: list[str] = field(default_factory=list)
    """The keys whose values qnexp chose for this scenario."""
    directory: Path | None = None
    """Where a stored run is."""
    table_stamps: dict[Path, tuple[int, int]] = field(default_factory=dict)
    """The size and time that its tables' files had when it was opened."""


def describe_run(
    scenario: Scenario, scheduler: Scheduler, config: Mapping[str, Any] | None = None
) -> Description:
    """The one source of a run's identity. `config` holds the nodes that made its parts, if any."""
    config = config or {}
    made = described("scheduler", scheduler, config.get("scheduler"))
    return scenario.description(config) | made | Description({"results_version": RESULTS_VERSION})


@cache
def versions() -> dict[str, str]:
    found = {"qnexp": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found


def provenance_of(made: Description, scheduler: Scheduler, messages: Iterable[str]) -> Provenance:
    training: dict[str, Any] = getattr(scheduler, "trained_with", dict)()
    config = _with_training(made.config, training)
    return Provenance(made.kinds, made.inputs, config, versions(), list(messages), training)


def _with_training(config: dict[str, Any], training: Mapping[str, Any]) -> dict[str, Any]:
    """A checkpoint brings its own settings, so the config shows those."""
    if not training:
        return config
    config = dict(json.loads(json.dumps(config)))  # Unlike a deep copy, it shares no node.
    scheduler = config.get("scheduler", {})
    for key, value in training.items():
        group, _, name = key.partition(".")
        if group == "ppo" and "ppo" in config:
            config["ppo"][name] = value
        # `rerun` builds this node, and must not load what a checkpoint names.
        node = scheduler.get("ppo", {}) if group == "ppo" else scheduler
        if name in node and name not in _NAMES_OF_CODE:
            node[name] = value
    return config


def write_record(
    directory: Path, settings: Mapping[str, Any], provenance: Provenance, replaces: bool
) -> None:
    """Unless it `replaces` an earlier run, a file that is in the way is the user's, and stays."""
    copies = _new_copies(directory, provenance, replaces)
    listed = [
        {"place": each.place, "given": _relative(each), "key": each.key, "folder": each.is_folder}
        for each in provenance.inputs.values()
    ]
    record = {
        "format_version": migrations.FORMAT_VERSION,
        "identity": identity(settings, provenance.kinds),
        "settings": settings,
        "kinds": provenance.kinds,
        "versions": provenance.versions,
        "inputs": listed,
        "messages": provenance.messages,
        "training": provenance.training,
        "chosen": provenance.chosen,
    }
    write_json(directory / RECORD, record)
    for file, (content, mode) in copies.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.unlink(missing_ok=True)
        file.touch(mode)
        file.write_bytes(content)
    if provenance.config:
        (directory / CONFIG).write_text(config_text(provenance.config), encoding="utf-8")


def _relative(kept: Input) -> str:
    """Its name without the folders of this machine, unless the original is the only copy."""
    path, here = Path(kept.given), Path.cwd()
    if not path.is_absolute() or (kept.content is None and not kept.is_folder):
        return kept.given
    return str(path.relative_to(here)) if path.is_relative_to(here) else path.name


def read_record(directory: Path) -> tuple[dict[str, Any], Provenance]:
    """The settings and the provenance, but for the config, which few readers need."""
    record = migrations.record(read_versioned(directory / RECORD), lambda: _config_in(directory))
    return dict(record["settings"]), Provenance(
        kinds=dict(record["kinds"]),
        inputs={each["place"]: _stored_input(directory, each) for each in record["inputs"]},
        versions=dict(record["versions"]),
        messages=list(record["messages"]),
        training=dict(record["training"]),
        chosen=list(record["chosen"]),
        directory=directory.absolute(),
    )


def config_text(config: Mapping[str, Any]) -> str:
    """As YAML, in which a secret from the environment is only named."""
    text = str(yaml.dump(dict(config), Dumper=_Dumper, sort_keys=False, allow_unicode=True))
    for secret, name in secrets_by_value().items():
        text = text.replace(secret, f"${{oc.env:{name}}}")
    return text


def config_of(provenance: Provenance) -> dict[str, Any]:
    """Plain data: nothing in it is resolved or imported. Empty if the run has none."""
    return _config_in(provenance.directory) if provenance.directory else provenance.config


def _config_in(directory: Path) -> dict[str, Any]:
    if not (file := directory / CONFIG).is_file():
        return {}
    try:
        return dict(yaml.load(file.read_bytes(), _Loader))
    except (yaml.YAMLError, TypeError, ValueError) as error:
        raise InputError(f"{file} is damaged: {str(error).splitlines()[0]}") from None


def content_of(kept: Input) -> bytes | None:
    if isinstance(kept.content, Path):
        return kept.content.read_bytes() if kept.content.is_file() else None
    return kept.content


def _stored_input(directory: Path, entry: Mapping[str, Any]) -> Input:
    """A directory may be a stranger's, so none of its names may lead out of it."""
    place, folder = entry["place"], (directory / INPUTS).absolute()
    if any(p.anchor or ".." in p.parts for p in (PurePosixPath(place), PureWindowsPath(place))):
        raise ValueError(f"its input {place!r} lies outside it")
    inside = (folder / place).resolve().is_relative_to(directory.resolve())
    content = folder / place if inside else None
    mode = content.stat().st_mode & 0o666 if content and content.is_file() else 0o666
    return Input(place, entry["given"], entry["key"], content, entry["folder"], mode | 0o600)


def _new_copies(
    directory: Path, provenance: Provenance, replaces: bool
) -> dict[Path, tuple[bytes, int]]:
    """What to write under inputs/, after clearing what an earlier run kept there."""
    earlier: dict[str, Input] = {}
    with suppress(OSError, ValueError, LookupError, TypeError):
        earlier = read_record(directory)[1].inputs
        replaces = False  # The record says which files are that run's.
    copies = {}
    for place, kept in provenance.inputs.items():
        file = directory / INPUTS / place
        if (content := content_of(kept)) is not None:
            is_foreign = not replaces and place not in earlier and file.exists()
            if is_foreign and file.read_bytes() != content:
                raise InputError(f"a run would overwrite {file}; choose another directory")
            copies[file] = content, kept.mode
        elif kept.content is None and not kept.is_folder:
            warn(f"{kept.given} is over {LARGEST_KEPT >> 20} MB, so the run keeps no copy")
    in_use = {Path(each.given).resolve() for each in provenance.inputs.values()}
    for old in (each.content for each in earlier.values()):
        if isinstance(old, Path) and old.is_file() and old.resolve() not in in_use:
            old.unlink()
    return copies


def read_versioned(file: Path) -> dict[str, Any]:
    content: dict[str, Any] = read_json(file)
    migrations.check_version(file, content["format_version"], migrations.FORMAT_VERSION)
    return content
