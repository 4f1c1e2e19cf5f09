"""The arguments and the state of an object of the user's."""

import inspect
from contextlib import suppress
from typing import Any, NamedTuple

from qnexp.identity.bytecode import kept_arguments, reset_attributes
from qnexp.identity.modules import is_ours
from qnexp.settings import Settings


class Held(NamedTuple):
    arguments: dict[str, Any]
    """Those that it kept, by their names in its constructor."""
    state: dict[str, Any]
    """Its other attributes, but for those that its `start` resets."""
    all_kept: bool


def held_by(part: object) -> Held:
    kind, state = type(part), _attributes(part)
    arguments = part.describe() if isinstance(part, Settings) else {}
    kept: dict[str, str] = {}
    for base in reversed(kind.__mro__):
        if code := getattr(vars(base).get("__init__"), "__code__", None):
            kept |= kept_arguments(code)
    missed = False
    for name in _parameters(part):
        places = (name, f"_{name}", f"_{kind.__name__.lstrip('_')}__{name}", kept.get(name))
        if place := next((place for place in places if place in state), None):
            arguments[name] = state.pop(place)
        elif isinstance(getattr(kind, name, None), property):
            arguments[name] = getattr(part, name)
        else:
            missed = True
    if not missed and (code := getattr(getattr(kind, "start", None), "__code__", None)):
        state = {name: state[name] for name in state.keys() - reset_attributes(code)}
    return Held(arguments, dict(sorted(state.items())), not missed)


def _parameters(part: object) -> list[str]:
    initializer = type(part).__init__
    if initializer is object.__init__ or is_ours(getattr(initializer, "__module__", "")):
        return []
    try:
        _, *parameters = inspect.signature(initializer).parameters.values()
    except (TypeError, ValueError):
        return []
    if isinstance(part, Settings):  # It passes its fields on.
        fields = type(part).model_fields
        return [p.name for p in parameters if p.name not in fields and p.kind != p.VAR_KEYWORD]
    return [each.name for each in parameters]


def _attributes(part: object) -> dict[str, Any]:
    values = dict(getattr(part, "__dict__", {}))
    if isinstance(part, Settings):
        ours = next(base for base in type(part).__mro__ if is_ours(base.__module__))
        values |= part.__pydantic_private__ or {}
        known = {*type(part).model_fields, *ours.__private_attributes__}  # type: ignore[attr-defined]
        return {name: value for name, value in values.items() if name not in known}
    for base in type(part).__mro__:
        for name, member in vars(base).items():
            if inspect.ismemberdescriptor(member):
                with suppress(AttributeError):  # A slot that is not set.
                    values[name] = getattr(part, name)
    if isinstance(part, tuple):
        values |= zip(getattr(part, "_fields", ()), part, strict=False)
    return values
