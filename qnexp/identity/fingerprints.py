"""Fingerprints of a user's objects: their values, their source, and the values that it names.

Nothing is left out because it looks unimportant. Only a class's own `describe()` leaves things out.
"""

import copyreg
import hashlib
import inspect
import logging
import math
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path
from types import BuiltinFunctionType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from qnexp.identity import sources
from qnexp.identity.files import (
    FileSet,
    Input,
    NoFingerprintError,
    digest,
    fingerprint,
    named_path,
    read_input,
)
from qnexp.identity.sources import definition_of, file_of, is_library, is_ours
from qnexp.settings import Settings

_MOST_OBJECTS = 2_000_000
_SCALARS = (bool, int, float, str, type(None))
_BOOKKEEPING = {"_abc_impl", "_is_protocol", "model_config", "model_post_init"}
"""What base classes put into a class, besides names in double underscores."""
_LOOKUPS = {"getattr", "globals", "vars", "eval", "__dict__"}
"""Code that uses one of these may read any value of a module."""
_SECRET_NAME = re.compile("KEY|TOKEN|SECRET|PASS|CREDENTIAL|AUTH", re.IGNORECASE)


def secrets_by_value() -> dict[str, str]:
    """The names of the environment's variables that seem to hold a secret."""
    named = {value: name for name, value in os.environ.items() if _SECRET_NAME.search(name)}
    return {
        value: name for value, name in named.items() if len(value) >= 8 and not named_path(value)
    }


def mark_sources(value: object) -> None:
    """Call it before a notebook's class or object is sent to a process that lacks its source."""
    with suppress(NoFingerprintError, RecursionError):
        Fingerprints().structure(value)


class Fingerprints:
    """Turns the values of one part of a run into JSON, and notes what stands behind them."""

    def __init__(self) -> None:
        self.files: dict[str, Input] = {}
        """What the run's directory may keep: code, and the files that arguments name."""
        self.code: dict[str, str] = {}
        """The fingerprints of the user's modules, and of the files that they name."""
        self.without_source: list[str] = []
        self.texts: set[str | bytes] = set()
        """The texts that hashed values hold."""
        self.written: set[str] = set()
        """The texts that the code itself spells out."""
        self._reads_data = True
        """False within the code of a class that describes itself."""
        self._seen: dict[tuple[int, object], tuple[int, object]] = {}
        self._added: set[tuple[str, bool]] = set()

    def setting(self, value: object, key: str, names_files: bool = True, depth: int = 8) -> Any:
        """An argument: a plain value as it is, a file by its content, and the rest as a hash."""
        if isinstance(value, np.generic):
            value = value.item()
        if names_files and isinstance(value, str):
            if any(secret in value for secret in secrets_by_value()):
                return self.hashed(value)
            value = named_path(value) or value
        if isinstance(value, Path | FileSet):
            mark, files = fingerprint(value, key)
            self.files |= files
            return mark
        if isinstance(value, float) and not math.isfinite(value):
            return str(value)
        if type(value) in _SCALARS:
            return value
        if isinstance(value, list | tuple) and not hasattr(value, "_fields") and depth:
            return [self.setting(each, "", names_files, depth - 1) for each in value]
        return self.hashed(value)

    def hashed(self, value: object) -> str:
        """Its type and a hash, which give nothing of it away."""
        name = getattr(value, "__name__", None) if callable(value) else None
        return f"{name or type(value).__name__}#{digest(self.structure(value))[:12]}"

    def structure(self, value: Any) -> Any:
        """Equal for values that behave alike, in any process."""
        if isinstance(value, str | Path):
            self.texts.add(str(value))
            path = named_path(str(value))
            return fingerprint(path)[0] if path else repr(value)
        if isinstance(value, bytes | bytearray):
            self.texts.add(bytes(value))
            return hashlib.sha256(value).hexdigest()
        if type(value) in _SCALARS:
            return repr(value)
        if type(value) not in (tuple, frozenset) and not self._is_new(value, self._reads_data):
            return {"same as": self._seen[id(value), self._reads_data][0]}
        return self._contents(value)

    def behaviour(self, kind: type, reads_data: bool = True) -> list[Any]:
        """A user's class by its source and, with `reads_data`, by the values that this names."""
        before, found = self._reads_data, []
        self._reads_data &= reads_data
        for base in kind.__mro__:
            if base is kind or not is_library(base.__module__, beside=kind.__module__):
                self.add_module(base.__module__)
                found += [parent.__qualname__ for parent in base.__bases__]
                found += [*self._members(base), *self._fields(base)]
        self._reads_data = before
        return found

    def add_module(self, module: str) -> None:
        """Its file and those that it imports. A file that they merely name is never kept."""
        if (module, self._reads_data) in self._added:
            return
        self._added.add((module, self._reads_data))
        for name, file in sources.with_imports(module).items():
            place, strings = sources.place_of(name, file), sources.source_of(file).strings
            mark, self.files[place] = read_input(file, place)
            self.code[place] = f"{file.name}#{mark}"
            self.written.update(strings)
            if name != "__main__":  # A script's own strings reach a run only through its classes.
                self._add_named_files(strings, file.parent)

    def _add_named_files(self, strings: Iterable[str], *folders: Path) -> None:
        for text in strings if self._reads_data else ():
            for folder in (Path(), *folders):
                if (path := named_path(text, folder)) and path.is_file():
                    self.code[text] = fingerprint(path)[0]

    def _is_new(self, value: object, view: object) -> bool:
        if (key := (id(value), view)) in self._seen:
            return False
        if len(self._seen) > _MOST_OBJECTS:
            raise NoFingerprintError(f"it holds over {_MOST_OBJECTS:,} objects")
        self._seen[key] = len(self._seen), value
        return True

    def _contents(self, value: Any) -> Any:
        kind = type(value)
        if kind in (list, tuple):
            return [self.structure(each) for each in value]
        if kind in (set, frozenset):
            return sorted(digest(self.structure(each)) for each in value)
        if kind is dict:
            return [[self.structure(key), self.structure(each)] for key, each in value.items()]
        if isinstance(value, ModuleType):
            return self._module(value, _LOOKUPS)
        if isinstance(value, FunctionType):
            return [value.__qualname__, self._function(value)]
        if isinstance(value, type):
            if is_library(value.__module__):
                return [value.__module__.partition(".")[0], value.__qualname__]
            return [value.__qualname__, self.behaviour(value)]
        if isinstance(value, MethodType | BuiltinFunctionType):
            # A library's own tools, such as `random.random`, count by their names alone.
            owner, name, function = value.__self__, value.__name__, getattr(value, "__func__", None)
            home = type(owner).__module__
            is_tool = is_library(home) and getattr(sys.modules.get(home), name, None) is value
            return [value.__qualname__, None if is_tool else self.structure((function, owner))]
        if (described := own_description(value)) is not None:
            return [kind.__qualname__, self.behaviour(kind, False), self.structure(described)]
        if isinstance(value, Settings):  # Its fields are arguments.
            fields = {key: self.setting(each, "") for key, each in value.describe().items()}
            return [self.structure(kind), fields, self.structure(attributes_of(value))]
        self.written.update(getattr(value, "__dict__", ()))  # The names of attributes are code.
        return [self.structure(kind), self.structure(_state(value))]

    def _counts(self, value: object) -> bool:
        is_code = isinstance(_unwrapped(value), type | FunctionType | ModuleType)
        return (self._reads_data or is_code) and not isinstance(value, logging.Logger)

    def _members(self, kind: type) -> Iterator[Any]:
        ours = {name for base in kind.__mro__ if is_ours(base.__module__) for name in vars(base)}
        for name, member in sorted(vars(kind).items()):
            if isinstance(member, property):
                yield name, self.structure((member.fget, member.fset))
            elif isinstance(function := _unwrapped(member), FunctionType):
                # A decorator such as dataclass wrote it, from the fields.
                has_no_file = function.__code__.co_filename == "<string>"
                is_generated = name[:2] == "__" and has_no_file and hasattr(kind, "__match_args__")
                yield name, None if is_generated or name == "__hash__" else self.structure(function)
            elif name.startswith("__") or name in _BOOKKEEPING or (name[0] == "_" and name in ours):
                continue
            elif self._counts(member) and not inspect.isdatadescriptor(member):
                yield name, self.structure(member)

    def _fields(self, kind: type) -> Iterator[Any]:
        """A dataclass or a pydantic model keeps their order and defaults apart from its members."""
        library = next(base for base in kind.__mro__ if is_library(base.__module__))
        for place in ("__dataclass_fields__", "__pydantic_fields__"):
            inherited = getattr(library, place, {})
            for name, field in vars(kind).get(place, {}).items():
                if name not in inherited or repr(field.default) != repr(inherited[name].default):
                    yield name, self._counts(field.default) and self.structure(field.default)
                yield self.structure(field.default_factory)

    def _function(self, function: FunctionType) -> list[Any]:
        found, module = [], function.__globals__.get("__name__", "builtins")
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # An empty cell.
                if self._counts(cell.cell_contents):
                    found.append(self.structure(cell.cell_contents))
        if is_library(module):
            return found
        self.add_module(module)
        definition = definition_of(function)
        if not definition.has_source:
            self.without_source.append(function.__qualname__)
        self.written.update(definition.strings)
        self._add_named_files(definition.strings)
        if self._reads_data:
            found.append(self.structure((function.__defaults__, function.__kwdefaults__)))
        words = {*definition.words, *definition.globals}
        looks_up = "globals" in words and file_of(module)
        names = function.__globals__ if looks_up else definition.globals
        found += self._values(function.__globals__, names, words)
        found += self._values(vars(function), vars(function), words)
        for imported in _loaded(definition.imports, function.__globals__.get("__package__")):
            found.append(self._module(imported, words))
        return [definition.text, *found]

    def _values(
        self, values: Mapping[str, Any], names: Iterable[str], words: set[str]
    ) -> list[Any]:
        """These values of a module, and what code with such `words` reads through them."""
        found = []
        for name in sorted(values.keys() & names):
            if isinstance(value := values[name], ModuleType):
                found.append([name, self._module(value, words)])
            elif self._counts(value) and not name.startswith("__"):
                found.append([name, self.structure(_unwrapped(value))])
        return found

    def _module(self, module: ModuleType, words: set[str]) -> Any:
        if is_library(module.__name__) or not self._is_new(module, frozenset(words)):
            return module.__name__
        self.add_module(module.__name__)
        return self._values(vars(module), vars(module) if words & _LOOKUPS else words, words)


def _loaded(names: Iterable[str], package: str | None) -> list[ModuleType]:
    """The user's modules that a function imports, whether or not it has been called yet."""
    modules = []
    for name in names:
        with suppress(Exception):  # It may name no module. If it fails, so will the function.
            if not is_library(whole := resolve_name(name, package)):
                modules.append(import_module(whole))
    return modules


def own_description(part: object) -> dict[str, Any] | None:
    """What a user's object says counts, if its class has a `describe()` that returns a mapping.

    A base class cannot speak for a subclass that has a constructor of its own.
    """
    kind = type(part)
    if not hasattr(kind, "describe"):
        return None
    speaker = next(base for base in kind.__mro__ if {"describe", "__init__"} & vars(base).keys())
    method = vars(speaker).get("describe")
    if not isinstance(method, FunctionType) or is_library(speaker.__module__, kind.__module__):
        return None
    try:
        inspect.signature(method).bind(part)
    except TypeError:  # A method that only shares the name.
        return None
    described = method(part)
    return dict(described) if isinstance(described, Mapping) else None


def attributes_of(part: object) -> dict[str, Any]:
    """All that an object holds, but for the fields and caches of qnexp's own classes."""
    values = dict(getattr(part, "__dict__", {}))
    if isinstance(part, Settings):
        ours: Any = next(base for base in type(part).__mro__ if is_ours(base.__module__))
        values |= part.__pydantic_private__ or {}
        known = {*type(part).model_fields, *ours.__private_attributes__}
        known |= {name for name in values if isinstance(getattr(ours, name, None), cached_property)}
        return {name: value for name, value in values.items() if name not in known}
    for base in type(part).__mro__:
        for name, member in vars(base).items():
            if inspect.ismemberdescriptor(member):
                with suppress(AttributeError):  # A slot that is not set.
                    values[name] = getattr(part, name)
    if isinstance(part, tuple):
        values |= zip(getattr(part, "_fields", ()), part, strict=False)
    return values


def _state(value: Any) -> Any:
    """The values that an object consists of. Arrays come as hashes, since they hold no text."""
    if hasattr(type(value), "fingerprint") and is_ours(type(value).__module__):  # A network.
        return int(value.fingerprint(), 16)
    if hasattr(type(value), "detach"):  # A tensor.
        value = value.detach().cpu().numpy()
    if isinstance(value, np.random.Generator):
        return int(digest(repr(value.bit_generator.state)), 16)
    if isinstance(value, np.ndarray | np.number | np.bool_) and value.dtype.kind in "biufc":
        return value.dtype.num, value.shape, int(hashlib.sha256(value.tobytes()).hexdigest(), 16)
    if wrapped := getattr(value, "__wrapped__", None):  # Cached or compiled.
        return wrapped
    if isinstance(value, MappingProxyType):
        return dict(value)
    try:
        reduce = copyreg.dispatch_table.get(type(value))
        parts = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception:  # Whatever an object raises, it cannot say what it holds.
        raise NoFingerprintError(f"it holds a {type(value).__name__}") from None
    if isinstance(parts, str):  # The name of a constant, which is no text of the user's.
        return int(digest(parts), 16)
    return *parts[:3], *(list(items or ()) for items in parts[3:5])


def _unwrapped(member: Any) -> Any:
    """The function behind a cached property, a static method, or a cached or compiled function."""
    if isinstance(member, cached_property):
        member = member.func
    while not isinstance(member, type | FunctionType | MethodType) and "__wrapped__" in dir(member):
        member = member.__wrapped__
    return member
