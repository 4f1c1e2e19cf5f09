"""Makes objects from the nodes of a config. Commands use it before they load anything heavy."""

import inspect
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

from qnexp.errors import InputError
from qnexp.settings import SettingError, Settings, unknown_key

given_classes: dict[str, type] = {}
"""Classes handed to `qnexp.sweep`, by their `_target_`. A notebook's cannot be imported."""


def build(group: str, node: Mapping[str, Any]) -> Any:
    """Calls the node's `_target_` with its other keys, of which each node is built first.

    >>> build("arrivals", {"_target_": "qnexp.Poisson", "rate": 2}).rate
    2.0
    """
    arguments = {
        key: build(key, value) if isinstance(value, dict) and "_target_" in value else value
        for key, value in node.items()
        if key != "_target_"
    }
    return construct(group, constructor(group, node), arguments)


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


def takes_any_key(target: Callable[..., Any]) -> bool:
    if isinstance(target, type) and issubclass(target, Settings):
        return False
    listed = inspect.signature(target).parameters.values()
    return any(each.kind == each.VAR_KEYWORD for each in listed)
