"""Where the packaged configs are, and how a config group's keys meet a constructor."""

import inspect
import pkgutil
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from qnexp.errors import InputError
from qnexp.settings import SettingError, Settings, unknown_key

_PACKAGE = Path(__file__).parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

given_classes: dict[str, type] = {}
"""Classes handed to `qnexp.sweep`, by their `_target_`. A notebook's cannot be imported."""


@cache
def base_config() -> dict[str, Any]:
    """config.yaml before any group is merged in."""
    return dict(yaml.safe_load((CONFIG_DIR / "config.yaml").read_bytes()))


def default_options() -> dict[str, str | None]:
    entries = (entry for entry in base_config()["defaults"] if isinstance(entry, dict))
    return {
        group: option
        for entry in entries
        for group, option in entry.items()
        if not group.startswith("override")
    }


def constructor(group: str, values: Mapping[str, Any]) -> Callable[..., Any]:
    if "_target_" not in values:
        raise InputError(f"the {group} option has no _target_, the dotted name of its class")
    if given := given_classes.get(str(values["_target_"])):
        return given
    try:
        target: Callable[..., Any] = pkgutil.resolve_name(str(values["_target_"]))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{group}._target_={values['_target_']}: cannot import it: {error}"
        ) from None
    return target


def parameters(target: Callable[..., Any]) -> set[str]:
    """The keywords that a constructor names."""
    if isinstance(target, type) and issubclass(target, Settings):
        return set(target.model_fields)
    listed = inspect.signature(target).parameters.values()
    return {
        each.name for each in listed if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    }


def construct(group: str, target: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """Call the constructor, and report bad arguments under their command-line keys."""
    try:
        if not (isinstance(target, type) and issubclass(target, Settings)):
            _check_call(target, arguments)
        return target(**arguments)
    except SettingError as error:
        raise error.under(group) from None


def _check_call(target: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
    try:
        inspect.signature(target).bind(**arguments)
    except TypeError as error:
        known = parameters(target)
        extra = [unknown_key(key, known) for key in arguments if key not in known]
        raise SettingError("\n".join(extra) or f"_target_: {error}") from None
