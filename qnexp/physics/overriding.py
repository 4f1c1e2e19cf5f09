"""What a subclass of a physics inherits, so that what it overrides is always heeded.

Many hooks of `Backend` are shortcuts: they give what `law` or a sampler would, in another form
or sooner. A shortcut is true only of the class that wrote it. So a subclass that overrides a
method which a shortcut stands for gets the plain version of `Backend` back, which either works
from that method or refuses.

A subclass may also be older than a hook or a key, and use that name for something of its own.
Such a namesake is left to the subclass.
"""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, ClassVar, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


def stands_for(*methods: str) -> Callable[[F], F]:
    """Marks a hook that a subclass loses if it overrides one of `methods`, and keeps otherwise."""

    def mark(hook: F) -> F:
        hook.stands_for = methods  # type: ignore[attr-defined]
        return hook

    return mark


def overridden(kind: type, since: type, methods: Collection[str]) -> list[str]:
    """Those of the methods that a class has, and has not inherited from `since`."""
    return [name for name in methods if _author(kind, name) not in (None, *since.__mro__)]


def settle_shortcuts(kind: type, base: type, shortcuts: Mapping[str, Collection[str]]) -> None:
    """Give a new class the plain version of each shortcut that is no longer true of it."""
    lost = {}
    for name, usual in shortcuts.items():
        if (author := _author(kind, name)) in (None, kind, base):
            continue
        hook = vars(author)[name]
        methods = getattr(getattr(hook, "fget", hook), "stands_for", usual)
        if reasons := overridden(kind, author, methods):
            lost[name] = reasons
    fields = {name for each in kind.__bases__ for name in getattr(each, "model_fields", ())}
    for name in lost.keys() - fields - inspect.get_annotations(kind).keys():
        if _can_replace(_versions(kind, name)[0], vars(base)[name]):
            setattr(kind, name, vars(base)[name])
    kind._lost_shortcuts = lost  # type: ignore[attr-defined]


class _Hidden:
    """Hides an inherited hook, so that pydantic and instances see only the field of its name."""

    def __get__(self, instance: object, owner: object = None) -> None:
        raise AttributeError


def hide_hooks(kind: type, names: Iterable[str]) -> None:
    for name in set(names) - vars(kind).keys():
        setattr(kind, name, _Hidden())


def namesakes(kind: type, hooks: Collection[str]) -> frozenset[str]:
    """The hooks whose names a class uses for a field or a method of its own."""
    versions = {name: _versions(kind, name) for name in hooks}
    return frozenset(name for name, each in versions.items() if not _can_replace(each[0], each[-1]))


def own_keys(kind: type, keys: Collection[str], methods: Collection[str]) -> set[str]:
    """Those of its parent's keys that a class, which is being made, uses in a sense of its own.

    They are its methods, and the fields that it declares beside code that could act on them: one
    of these `methods` or a validator. A class without such code only changes their defaults.
    """
    members, annotations = vars(kind), inspect.get_annotations(kind)
    has_code = any(
        name in methods or hasattr(member, "decorator_info") for name, member in members.items()
    )
    own = {key for key in keys if key in members and key not in annotations}
    if own:  # Else pydantic would take these methods for the defaults of the parent's fields.
        kind.__annotations__ = annotations | dict.fromkeys(own, ClassVar)
    return own | {key for key in keys if has_code and key in annotations}


class WithoutNamesakes:
    """A physics whose namesakes are out of sight, so that their names lead to the hooks."""

    def __init__(self, physics: Any) -> None:
        self._physics = physics

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        physics = self._physics
        if name not in physics._namesakes:
            return getattr(physics, name)
        found = _versions(type(physics), name)
        if name in physics._lost_shortcuts:
            return found[-1].__get__(physics)
        hook = next(each for each in found if _can_replace(each, found[-1]))
        return hook.__get__(physics) if hasattr(hook, "__get__") else hook

    def __reduce__(self) -> tuple[Any, ...]:
        return WithoutNamesakes, (self._physics,)


def _versions(kind: type, name: str) -> list[Any]:
    """What a class and each of its ancestors have under this name, the oldest last."""
    return [vars(each)[name] for each in kind.__mro__ if name in vars(each)]


def _author(kind: type, name: str) -> Any:
    """The class that wrote what `kind` has under this name. Namesakes are not counted."""
    writers = [
        each
        for each in kind.__mro__
        if name in vars(each) and name not in vars(each).get("_lost_shortcuts", ())
    ]
    original = vars(writers[-1])[name] if writers else None
    return next((each for each in writers if _can_replace(vars(each)[name], original)), None)


def _can_replace(member: object, hook: object) -> bool:
    """Whether callers of the hook could use this member in its place."""
    if isinstance(member, _Hidden):
        return False
    if not inspect.isfunction(hook):
        return not inspect.isfunction(member)
    if not inspect.isfunction(member):
        return callable(member) or hasattr(member, "func") or isinstance(member, classmethod)
    try:
        inspect.signature(member).bind(*inspect.signature(hook).parameters)
    except TypeError:
        return False
    return True
