"""Fingerprints of any value: data, files, and a user's classes and functions."""

import copyreg
import hashlib
import inspect
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from qnexp.identity import modules
from qnexp.identity.bytecode import essence, names_used, nested
from qnexp.identity.hashing import digest
from qnexp.identity.inputs import Inputs, NoFingerprintError, named_path
from qnexp.identity.outputs import only_writes
from qnexp.settings import Settings

_MOST_OBJECTS = 2_000_000
_SCALARS = (bool, int, float, str, type(None))
_BOOKKEEPING = {"_abc_impl", "_is_protocol", "model_config", "model_post_init"}
"""What base classes put into a class, besides names in double underscores."""


class Fingerprints(Inputs):
    """Turns the values of one part of a run into JSON, and notes the files behind them."""

    def __init__(self) -> None:
        super().__init__()
        self.code: dict[str, str] = {}
        """The fingerprints of the user's modules, and of the files that they name."""
        self._seen: dict[int, tuple[int, object]] = {}
        self._open: set[int] = set()

    def setting(self, value: object, key: str, names_files: bool) -> Any:
        """A plain value as it is, and anything else as its type and a hash."""
        if isinstance(value, np.generic):
            value = value.item()
        if names_files and isinstance(value, str):
            value = named_path(value) or value
        if isinstance(value, Path):
            return self.fingerprint(value, key)
        if isinstance(value, float) and not math.isfinite(value):
            return str(value)
        if type(value) in _SCALARS:
            return value
        if type(value) in (list, tuple) and id(value) not in self._open:
            self._open.add(id(value))
            items = [self.setting(each, "", names_files) for each in value]  # type: ignore[attr-defined]
            self._open.remove(id(value))
            return items
        name = getattr(value, "__name__", None) if callable(value) else None
        return f"{name or type(value).__name__}#{digest(self.structure(value))[:12]}"

    def structure(self, value: Any) -> Any:
        """Equal for values that behave alike, in any process."""
        if type(value) in _SCALARS or isinstance(value, Path):
            return self.setting(value, "", names_files=True)
        if type(value) in (tuple, frozenset, bytes):  # Whether these are shared does not matter.
            return self._contents(value)
        if id(value) in self._seen:
            return {"same as": self._seen[id(value)][0]}
        if len(self._seen) > _MOST_OBJECTS:
            raise NoFingerprintError(f"it holds over {_MOST_OBJECTS:,} objects")
        self._seen[id(value)] = len(self._seen), value
        return self._contents(value)

    def behaviour(self, code: type | FunctionType) -> list[Any]:
        """What decides how a user's class or function behaves, beyond the text of its files."""
        if isinstance(code, FunctionType):
            return self._function(code)
        found: list[Any] = []
        for base in code.__mro__:
            if base is code or not modules.is_library(base.__module__, beside=code.__module__):
                self.add_module(base.__module__)
                found += self._class(base)
        return found

    def add_module(self, module: str) -> None:
        for name, file in modules.with_imports(module).items():
            place = modules.place_of(name, file)
            if place in self.code:
                continue
            self.code[place] = self.fingerprint(file, place=place)
            # A script also names its outputs. Its classes' own strings are read with them.
            for text in modules.source_of(file).strings if name != "__main__" else ():
                for folder, inner in ((Path(), Path()), (file.parent, Path(place).parent)):
                    if (path := named_path(text, folder)) and path.is_file():
                        beside = None if Path(text).is_absolute() or ".." in text else inner / text
                        self.code[text] = self.fingerprint(
                            path, place=beside.as_posix() if beside else None
                        )

    def _contents(self, value: Any) -> Any:
        kind = type(value)
        if kind in (list, tuple):
            return [self.structure(each) for each in value]
        if kind in (set, frozenset):
            return sorted(digest(self.structure(each)) for each in value)
        if kind is dict:
            return [[self.structure(key), self.structure(each)] for key, each in value.items()]
        if kind in (bytes, bytearray):
            return hashlib.sha256(value).hexdigest()
        if isinstance(value, ModuleType):
            if not modules.is_library(value.__name__):
                self.add_module(value.__name__)
            return value.__name__
        if isinstance(value, type | FunctionType):
            name = f"{value.__module__}.{value.__qualname__}"
            if not modules.is_library(value.__module__ or "builtins"):
                return [value.__qualname__, self.behaviour(value)]
            return [name, self._closure(value) if isinstance(value, FunctionType) else None]
        if isinstance(value, MethodType):
            return [self.structure(value.__func__), self.structure(value.__self__)]
        if isinstance(value, BuiltinFunctionType):
            return [value.__qualname__, self.structure(value.__self__)]
        return [self.structure(kind), self.structure(_state(value))]

    def _class(self, kind: type) -> Iterator[Any]:
        source = _source(kind.__module__)
        for name, member in sorted(vars(kind).items()):
            if functions := list(_functions_of(member)):
                yield from ([name, found] for each in functions if (found := self._function(each)))
            elif not (
                name.startswith("__")
                or name in _BOOKKEEPING
                or inspect.isdatadescriptor(member)
                or _follows_from_text(source, name, member, kind.__module__)
            ):
                yield [name, self.structure(member)]

    def _function(self, function: FunctionType) -> list[Any]:
        code, module = function.__code__, function.__globals__.get("__name__", "")
        if code.co_qualname.startswith("__create_fn__") or module.startswith("namedtuple_"):
            return []  # Written by a decorator such as dataclass.
        found = self._closure(function)
        if modules.is_library(module or "builtins"):
            return found
        self.add_module(module)
        source = _source(module)
        # The file may have been edited since it was imported, and lambdas share one name.
        texts = (each for each in source.code if each.co_name == code.co_name) if source else ()
        if code.co_name == "<lambda>" or essence(code) not in map(essence, texts):
            found.append(essence(code))
        defaults = function.__defaults__, function.__kwdefaults__
        if any(defaults) and (not source or code.co_name == "<lambda>"):
            found.append(self.structure(defaults))
        if (not source or module == "__main__") and not only_writes(code):
            found += map(self.fingerprint, _files_named(code))
        changing = source.changing if source else names_used(code, "STORE_GLOBAL")
        for name in sorted(names_used(code, "LOAD_GLOBAL") - changing):
            value = function.__globals__.get(name, ...)
            if value is not ... and (shown := self._global(source, name, value, module)):
                found.append(shown)
        return found

    def _global(self, source: modules.Source | None, name: str, value: Any, module: str) -> Any:
        if isinstance(value, type | FunctionType) and source:
            if modules.is_library(value.__module__ or "builtins") or id(value) in self._seen:
                return None
            self._seen[id(value)] = len(self._seen), value
            return self.behaviour(value)
        if _follows_from_text(source, name, value, module) or (source and name in source.outputs):
            return None
        return [name, self.structure(value)]

    def _closure(self, function: FunctionType) -> list[Any]:
        found = []
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        for name, cell in cells:
            with suppress(ValueError):  # An empty cell.
                if name != "__class__":
                    found.append([name, self.structure(cell.cell_contents)])
        return found


def _state(value: Any) -> Any:
    """The values that an object consists of."""
    if isinstance(value, Settings):
        return value.describe()
    if hasattr(type(value), "_content"):
        return value._content
    if hasattr(type(value), "detach"):  # A tensor.
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return value.dtype.str, value.shape, value.tobytes()
    if wrapped := getattr(value, "__wrapped__", None):  # Cached or compiled.
        return wrapped
    if isinstance(value, Mapping) and not hasattr(value, "__dict__"):
        return dict(value)
    try:
        reduce = copyreg.dispatch_table.get(type(value))
        parts = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception:  # Whatever an object raises, it cannot say what it holds.
        raise NoFingerprintError(f"it holds a {type(value).__name__}") from None
    if isinstance(parts, str):
        return parts
    return *parts[:3], *(list(items or ()) for items in parts[3:5])


def _source(module: str) -> modules.Source | None:
    file = modules.file_of(module) if module in sys.modules else None
    return modules.source_of(file) if file else None


def _follows_from_text(source: modules.Source | None, name: str, value: Any, module: str) -> bool:
    """Whether a global or a class's attribute is covered by the hash of its file.

    A module's tables are taken to be, since they are often caches. A script's are its inputs.
    """
    if source is None:
        return False
    if isinstance(value, (*_SCALARS, tuple, list, dict)):
        with suppress(ValueError):  # Arrays do not compare.
            if value in source.literals.get(name, ()):
                return True
    if isinstance(value, ModuleType):
        return True
    return module != "__main__" and not isinstance(value, (*_SCALARS, Path))


def _functions_of(member: Any) -> Iterator[FunctionType]:
    if isinstance(member, property):
        member = member.fget
    elif isinstance(member, cached_property):
        member = member.func
    while not isinstance(member, FunctionType) and hasattr(member, "__wrapped__"):
        member = member.__wrapped__
    if isinstance(member, FunctionType):
        yield member


def _files_named(code: CodeType) -> Iterator[Path]:
    for inner in nested(code):
        for text in inner.co_consts:
            if isinstance(text, str) and (path := named_path(text)) and path.is_file():
                yield path
