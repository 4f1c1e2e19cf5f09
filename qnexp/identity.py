"""What makes two runs the same run: their settings, flattened to plain JSON values."""

import hashlib
import inspect
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qnexp.settings import Settings

REPLICATE_KEYS = ("seed", "topology.seed", "ppo.seed")
"""Runs that differ only in these are replicates of one experiment."""

_BRAND_NAMES = {"net_squid": "netsquid", "topo_hub": "topohub"}


def recorded(group: str, part: object) -> dict[str, Any]:
    """One part of a run as flat settings: its name under `group`, then its values.

    >>> from qnexp import StaticEfficient
    >>> recorded("scheduler", StaticEfficient())
    {'scheduler': 'static_efficient', 'scheduler.on_conflict': 'skip'}
    """
    words = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(part).__name__).lower()
    values = part.describe() if isinstance(part, Settings) else _plain_attributes(part)
    if not type(part).__module__.startswith("qnexp."):
        values |= _source_of(type(part))
    # The ppo group reaches a run through its scheduler, but keeps its own keys.
    policy = values.pop("ppo", {}) if group == "scheduler" else {}
    name = words.removesuffix(f"_{group}")
    name = _BRAND_NAMES.get(name, name)
    return {group: name} | flatten(values, f"{group}.") | flatten({"ppo": policy})


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted keys. A file becomes its name and a hash of its content."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        elif isinstance(value, Path):
            flat[f"{prefix}{key}"] = _fingerprint(value)
        else:
            flat[f"{prefix}{key}"] = _as_json(value)
    return flat


def identity(settings: Mapping[str, Any]) -> str:
    """A hash of flat settings."""
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]


def _as_json(value: object) -> Any:
    """NumPy values become Python's, tuples lists, and NaN or infinity None."""
    text = json.dumps(
        value, default=lambda odd: odd.tolist() if hasattr(odd, "tolist") else str(odd)
    )
    return json.loads(text, parse_constant=lambda _: None)


def _fingerprint(path: Path) -> str:
    if not path.is_file():
        return str(path)
    with path.open("rb") as file:
        return f"{path.name}#{hashlib.file_digest(file, 'sha256').hexdigest()[:12]}"


def _plain_attributes(part: object) -> dict[str, Any]:
    """The constructor arguments that an object of the user's kept under the same name."""
    arguments = inspect.signature(type(part)).parameters
    values = {name: getattr(part, name) for name in arguments if hasattr(part, name)}
    plain = (bool, int, float, str, Path, list, tuple, type(None))
    return {name: value for name, value in values.items() if isinstance(value, plain)}


def _source_of(kind: type) -> dict[str, Path]:
    """A user's code is an input too: editing it makes a different run."""
    try:
        path = Path(inspect.getfile(kind))
    except (TypeError, OSError):  # Defined in a notebook.
        return {}
    return {"code": path} if path.is_file() else {}
