"""Makes objects from the nodes of a config."""

import inspect
import pkgutil
from collections.abc import Callable, Container, Mapping
from functools import partial
from typing import Any, TypeGuard

from qnexp.errors import InputError
from qnexp.identity.description import TARGET
from qnexp.settings import SettingError, Settings


def build(group: str, node: Mapping[str, Any], presets: Container[str] | None = None) -> Any:
    """Calls the node's `_target_`, a class or its dotted name, with the other keys, built likewise.

    `presets` are the dotted keys that the user did not type. Without them the node is a stored
    one, in which no key is typed.

    >>> build("arrivals", {"_target_": "qnexp.Poisson", "rate": 2}).rate
    2.0
    """
    arguments = {
        key: build(key, value, presets) if isinstance(value, dict) and TARGET in value else value
        for key, value in node.items()
        if key != TARGET
    }
    target = constructor(group, node)
    if not _is_settings(target):
        return construct(group, target, arguments)
    untyped = [key for key in arguments if presets is None or f"{group}.{key}" in presets]
    preset = {key: arguments.pop(key) for key in untyped}
    return construct(group, partial(target.from_preset, preset), arguments)


def constructor(group: str, node: Mapping[str, Any]) -> Callable[..., Any]:
    if TARGET not in node:
        raise InputError(f"the {group} option has no _target_, the dotted name of its class")
    named = node[TARGET]
    try:
        target: Callable[..., Any] = named if callable(named) else pkgutil.resolve_name(str(named))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{group}._target_={named}: cannot import it: {error}") from None
    return target


def _is_settings(target: object) -> TypeGuard[type[Settings]]:
    return isinstance(target, type) and issubclass(target, Settings)


def parameters(target: Callable[..., Any]) -> set[str]:
    """The keywords that a constructor names."""
    if _is_settings(target):
        return set(target.model_fields)
    listed = inspect.signature(target).parameters.values()
    return {one.name for one in listed if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)}


def takes_any_key(target: Callable[..., Any]) -> bool:
    listed = () if _is_settings(target) else inspect.signature(target).parameters.values()
    return any(one.kind == one.VAR_KEYWORD for one in listed)


def construct(group: str, target: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """Call the constructor, and report bad arguments under their command-line keys."""
    try:
        if not _is_settings(target):
            inspect.signature(target).bind(**arguments)
    except TypeError as error:
        raise SettingError(f"{group}._target_: {error}") from None
    try:
        return target(**arguments)
    except SettingError as error:
        raise error.under(group) from None
