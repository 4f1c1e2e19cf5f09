"""How to make a part of a run again: its node of config.yaml."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import qnexp
from qnexp.identity.inputs import LARGEST_KEPT, Input
from qnexp.identity.modules import is_ours
from qnexp.settings import Settings

TARGET, PICKLE, CLASS = "_target_", "_pickle_", "_class_"
STORED_NETWORK = {"_stored_": "network.json"}
"""The node of a network that no settings can make again."""


def recipe(group: str, part: object) -> tuple[dict[str, Any], dict[str, Input]]:
    """One of our classes with its values, or else the object pickled, as a file to keep."""
    if is_public(type(part)):
        with suppress(TypeError):
            return _plain(part), {}
    if group == "topology":
        return STORED_NETWORK, {}
    import cloudpickle

    node = {CLASS: f"{type(part).__module__}.{type(part).__qualname__}"}
    try:
        content = cloudpickle.dumps(part)
    except Exception:  # The run can do without it, and `rerun` says what is missing.
        return node, {}
    place = f"{group}.pkl"
    kept = Input(place, place, "", content if len(content) <= LARGEST_KEPT else None)
    return node | {PICKLE: place}, {place: kept}


def is_public(kind: object) -> bool:
    """Whether it is the class of one of qnexp's own options."""
    if not (isinstance(kind, type) and issubclass(kind, Settings)):
        return False
    return kind.__name__ in qnexp.__all__ and getattr(qnexp, kind.__name__) is kind


def public_class(target: object) -> Any:
    """The class that a `_target_` names, if it is ours. Nothing else is imported."""
    package, _, name = str(target).partition(".")
    found = getattr(qnexp, name) if package == "qnexp" and name in qnexp.__all__ else None
    return found if is_public(found) else None


def _plain(value: Any) -> Any:
    if isinstance(value, Settings):
        fields = {key: _plain(getattr(value, key)) for key in type(value).model_fields}
        if not is_ours(type(value).__module__):
            raise TypeError(value)
        target = {TARGET: f"qnexp.{type(value).__name__}"}
        return target | fields if is_public(type(value)) else fields
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, Path):
        return str(value)
    if type(value) in (bool, int, float, str, type(None)):
        return value
    raise TypeError(value)
