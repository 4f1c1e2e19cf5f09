"""The files that say what made a run: run.json, config.yaml and the copies of its inputs."""

import json
import logging
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

import yaml

from qnexp.errors import InputError
from qnexp.identity import identity
from qnexp.identity.inputs import LARGEST_KEPT, Input
from qnexp.runs.provenance import Provenance
from qnexp.simulation.metrics import FORMAT_VERSION

log = logging.getLogger(__name__)

RECORD, CONFIG, INPUTS = "run.json", "config.yaml", "inputs"

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_Dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


def write_record(directory: Path, settings: Mapping[str, Any], provenance: Provenance) -> None:
    copies = _new_copies(directory, provenance)
    record: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "qnexp_version": provenance.versions.get("qnexp"),
        "identity": identity(settings, provenance.kinds),
        "settings": settings,
    }
    if provenance.keeps_inputs:
        listed = [
            {"place": each.place, "given": each.given, "key": each.key, "folder": each.is_folder}
            for each in provenance.inputs.values()
        ]
        record |= {
            "kinds": provenance.kinds,
            "versions": provenance.versions,
            "inputs": listed,
            "messages": provenance.messages,
        }
    write_json(directory / RECORD, record)
    for file, content in copies.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
    if provenance.config:
        (directory / CONFIG).write_text(config_text(provenance.config), encoding="utf-8")


def read_record(directory: Path) -> tuple[dict[str, Any], Provenance]:
    """The settings and the provenance, but for the config, which few readers need."""
    record = read_versioned(directory / RECORD)
    inputs = {each["place"]: _stored_input(directory, each) for each in record.get("inputs", ())}
    return dict(record["settings"]), Provenance(
        kinds=dict(record.get("kinds", {})),
        inputs=inputs,
        versions=dict(record.get("versions") or {"qnexp": record.get("qnexp_version")}),
        messages=list(record.get("messages", ())),
        keeps_inputs="inputs" in record,
        directory=directory.absolute(),
    )


def config_text(config: Mapping[str, Any]) -> str:
    return str(yaml.dump(dict(config), Dumper=_Dumper, sort_keys=False, allow_unicode=True))


def config_of(provenance: Provenance) -> dict[str, Any]:
    """Plain data: nothing in it is resolved or imported. Empty if the run has none."""
    if not provenance.directory or not (file := provenance.directory / CONFIG).is_file():
        return provenance.config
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
    return Input(place, entry["given"], entry["key"], content, entry["folder"])


def _new_copies(directory: Path, provenance: Provenance) -> dict[Path, bytes]:
    """What to write under inputs/, after clearing what an earlier run kept there."""
    earlier: dict[str, Input] = {}
    with suppress(OSError, ValueError, LookupError, TypeError):
        earlier = read_record(directory)[1].inputs
    copies = {}
    for place, kept in provenance.inputs.items():
        file = directory / INPUTS / place
        if (content := content_of(kept)) is not None:
            if place not in earlier and file.exists() and file.read_bytes() != content:
                raise InputError(f"a run would overwrite {file}; choose another directory")
            copies[file] = content
        elif kept.content is None and not kept.is_folder:
            log.warning(f"{kept.given} is over {LARGEST_KEPT >> 20} MB, so the run keeps no copy")
    in_use = {Path(each.given).resolve() for each in provenance.inputs.values()}
    for old in earlier.values():
        if (
            isinstance(old.content, Path)
            and old.content.is_file()
            and old.content.resolve() not in in_use
        ):
            old.content.unlink()
    return copies


def write_json(file: Path, content: object) -> None:
    """All or nothing, even if the process is killed."""
    partial = file.with_name(f".{file.name}.partial")
    text = json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False)
    partial.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")
    partial.replace(file)


def read_json(file: Path) -> Any:
    try:
        return json.loads(file.read_bytes())
    except ValueError as error:
        raise ValueError(f"{file.name} is not valid JSON ({error})") from None


def read_versioned(file: Path) -> dict[str, Any]:
    content: dict[str, Any] = read_json(file)
    if content["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{file} has format version {content['format_version']}, and this qnexp reads up to "
            f"{FORMAT_VERSION}; upgrade qnexp"
        )
    return content
