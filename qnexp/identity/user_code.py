"""Fingerprints of a user's objects: their arguments and state, their code, and all that it reads.

Nothing is left out because it looks unimportant. Only a class's own `describe()` leaves things out.
"""

import copyreg
import dis
import hashlib
import inspect
import logging
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from operator import itemgetter
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from qnexp.identity.files import (
    Inputs,
    NoFingerprintError,
    Source,
    digest,
    file_of,
    is_library,
    is_ours,
    named_path,
    nested,
    place_of,
    source_of,
    with_imports,
)
from qnexp.moved import last_released_in
from qnexp.settings import ADDED, Settings

_MOST_OBJECTS = 2_000_000
_SCALARS = (bool, int, float, str, type(None))
_BOOKKEEPING = {"_abc_impl", "_is_protocol", "model_config", "model_post_init"}
"""What base classes put into a class, besides names in double underscores."""
_ADDED_IN_020 = {
    "repeater_spacing_km",
    "length_attribute",
    "length_unit",
    "traffic",
    "slot_discount",
}
_LOOKUPS = {"getattr", "globals", "vars", "eval", "__dict__"}
"""Code that uses one of these may read any value of a module."""


class Held(NamedTuple):
    arguments: dict[str, Any]
    """Those that it kept, by their names in its constructor."""
    state: dict[str, Any]
    """Its other attributes."""
    all_kept: bool


def held_by(part: object) -> Held:
    kind, state = type(part), _attributes(part)
    arguments = part.describe() if isinstance(part, Settings) else {}
    kept: dict[str, str] = {}
    for base in reversed(kind.__mro__):
        if code := getattr(vars(base).get("__init__"), "__code__", None):
            kept |= _kept_arguments(code)
    missed = False
    for name in _parameters(part):
        places = (name, f"_{name}", f"_{kind.__name__.lstrip('_')}__{name}", kept.get(name))
        if place := next((place for place in places if place in state), None):
            arguments[name] = state.pop(place)
        elif isinstance(getattr(kind, name, None), property):
            arguments[name] = getattr(part, name)
        else:
            missed = True
    return Held(arguments, dict(sorted(state.items())), not missed)


def own_description(part: object) -> dict[str, Any] | None:
    """What a user's object says counts, if its class has a `describe()` that returns a mapping.

    A base class cannot speak for a subclass that has a constructor of its own.
    """
    kind = type(part)
    for base in kind.__mro__:
        if base is not kind and is_library(base.__module__, beside=kind.__module__):
            continue
        if isinstance(method := vars(base).get("describe"), FunctionType):
            break
        if "__init__" in vars(base):
            return None
    else:
        return None
    if inspect.getattr_static(kind, "describe") is not method:
        return None
    try:
        inspect.signature(method).bind(part)
    except TypeError:  # A method that only shares the name.
        return None
    described = method(part)
    return dict(described) if isinstance(described, Mapping) else None


class Fingerprints(Inputs):
    """Turns the values of one part of a run into JSON, and notes the files behind them."""

    def __init__(self) -> None:
        super().__init__()
        self.code: dict[str, str] = {}
        """The fingerprints of the user's modules, and of the files that they name."""
        self._reads_data = True
        """False within the code of a class that describes itself."""
        self._seen: dict[tuple[int, bool], tuple[int, object]] = {}
        self._added: set[tuple[str, bool]] = set()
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
        if not self._is_new(value):
            return {"same as": self._seen[id(value), self._reads_data][0]}
        return self._contents(value)

    def behaviour(self, code: type | FunctionType) -> list[Any]:
        """What decides how a user's class or function behaves, beyond the text of its files."""
        if isinstance(code, FunctionType):
            return self._function(code)
        found: list[Any] = []
        for base in code.__mro__:
            if base is code or not is_library(base.__module__, beside=code.__module__):
                self.add_module(base.__module__)
                found += self._class(base)
        return found

    def code_alone(self, kind: type) -> list[Any]:
        """The same without the values and files that the code reads."""
        before, self._reads_data = self._reads_data, False
        try:
            return self.behaviour(kind)
        finally:
            self._reads_data = before

    def add_module(self, module: str) -> None:
        if (module, self._reads_data) in self._added:
            return
        self._added.add((module, self._reads_data))
        for name, file in with_imports(module).items():
            place = place_of(name, file)
            self.code[place] = self.fingerprint(file, place=place)
            # A script's own strings reach a run only through its classes, and are read with them.
            for text in source_of(file).strings if self._reads_data and name != "__main__" else ():
                for folder, inner in ((Path(), Path()), (file.parent, Path(place).parent)):
                    if (path := named_path(text, folder)) and path.is_file():
                        beside = None if Path(text).is_absolute() or ".." in text else inner / text
                        self.code[text] = self.fingerprint(
                            path, place=beside.as_posix() if beside else None
                        )

    def _is_new(self, value: object) -> bool:
        if (key := (id(value), self._reads_data)) in self._seen:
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
        if kind in (bytes, bytearray):
            return hashlib.sha256(value).hexdigest()
        if isinstance(value, ModuleType):
            if is_library(value.__name__):
                return value.__name__
            self.add_module(value.__name__)
            return [value.__name__, self._globals(vars(value), set(vars(value)))]
        if isinstance(value, type | FunctionType):
            if not _is_libraries(value):
                return [value.__qualname__, self.behaviour(value)]
            closure = self._closure(value) if isinstance(value, FunctionType) else None
            return [_released_name(value), closure]
        if isinstance(value, MethodType):
            return [self.structure(value.__func__), self.structure(value.__self__)]
        if isinstance(value, BuiltinFunctionType):
            return [value.__qualname__, self.structure(value.__self__)]
        if hasattr(kind, "describe") and not _is_libraries(kind):
            if (described := own_description(value)) is not None:
                return [kind.__qualname__, self.code_alone(kind), self.structure(described)]
            if isinstance(value, Settings) and (state := _attributes(value)):
                return [self.structure(each) for each in (kind, value.describe(), state)]
        return [self.structure(kind), self.structure(_state(value))]

    def _counts(self, value: object) -> bool:
        return self._reads_data or isinstance(_unwrapped(value), type | FunctionType)

    def _class(self, kind: type) -> Iterator[Any]:
        source = _source(kind.__module__)
        ours = [base for base in kind.__mro__ if is_ours(base.__module__)]
        for name, member in sorted(vars(kind).items()):
            if name == "__hash__" and (fields := _fields_in_hash(kind)):
                yield [name, [["getter", self.structure(itemgetter(*fields))]]]
            elif isinstance(function := _unwrapped(member), FunctionType):
                if found := self._function(function) + _alias(source, name, function):
                    yield [name, found]
            elif self._counts(member) and not (
                name.startswith("__")
                or name in _BOOKKEEPING
                or (name.startswith("_") and any(name in vars(base) for base in ours))
                or inspect.isdatadescriptor(member)
                or _is_as_written(source, f"{kind.__qualname__}.{name}", member)
            ):
                yield [name, self.structure(member)]

    def _function(self, function: FunctionType) -> list[Any]:
        code, module = function.__code__, function.__globals__.get("__name__", "")
        if code.co_qualname.startswith("__create_fn__") or module.startswith("namedtuple_"):
            return []  # Written by a decorator such as dataclass.
        found = self._closure(function)
        if is_library(module or "builtins"):
            return found
        self.add_module(module)
        source = _source(module)
        # The file may have been edited since it was imported, and lambdas share one name.
        texts = (each for each in source.code if each.co_name == code.co_name) if source else ()
        if code.co_name == "<lambda>" or _essence(code) not in map(_essence, texts):
            found.append(_essence(code))
        if self._reads_data:
            defaults = function.__defaults__, function.__kwdefaults__
            values = (*(defaults[0] or ()), *(defaults[1] or {}).values())
            if values and not _is_as_written(source, f"{code.co_qualname}()", values):
                found.append(self.structure(defaults))
            if not source or module == "__main__":
                found += map(self.fingerprint, _files_named(code))
            found += self._changed_in_imports(function)
        mentioned = {name for inner in nested(code) for name in inner.co_names}
        names = _names_used(code, "LOAD_GLOBAL")
        if "globals" in names and source:
            names |= set(function.__globals__)
        return found + self._globals(function.__globals__, names, mentioned)

    def _globals(
        self, values: Mapping[str, Any], names: set[str], mentioned: set[str] = _LOOKUPS
    ) -> list[Any]:
        """These values of a module, and what code that mentions such names reads through them."""
        module = values.get("__name__", "")
        source, found = _source(module), []
        for name in sorted(name for name in names & values.keys() if not name.startswith("__")):
            value, shown = values[name], None
            if isinstance(value, ModuleType) and not is_library(value.__name__):
                shown = self._through_module(value, mentioned)
            elif not self._counts(value):
                continue
            elif not source:
                shown = [name, self.structure(value)]
            elif isinstance(code := _unwrapped(value), type | FunctionType):
                is_new = not _is_libraries(code) and self._is_new(code)
                shown = (self.behaviour(code) if is_new else []) + _alias(source, name, code)
            elif not (_is_as_written(source, name, value) or _is_imported(module, name, value)):
                shown = [name, self.structure(value)]
            found += [shown] if shown else []
        return found

    def _through_module(self, module: ModuleType, mentioned: set[str]) -> list[Any]:
        self.add_module(module.__name__)
        if id(module) in self._open:  # Modules may import each other.
            return []
        self._open.add(id(module))
        names = set(vars(module)) if mentioned & _LOOKUPS else mentioned
        found = self._globals(vars(module), names, mentioned)
        self._open.remove(id(module))
        return found

    def _changed_in_imports(self, function: FunctionType) -> Iterator[Any]:
        """A module that a function imports may not be loaded yet, so only changes to it count."""
        if not _names_used(function.__code__, "IMPORT_NAME"):
            return
        home = function.__globals__.get("__name__", "")
        mentioned = {name for inner in nested(function.__code__) for name in inner.co_names}
        imported = {*with_imports(home), *_names_used(function.__code__, "IMPORT_NAME")}
        for module in sorted(imported & sys.modules.keys() - {home}):
            if not is_library(module or "builtins") and (source := _source(module)):
                values = vars(sys.modules[module])
                for name in sorted(mentioned & values.keys() & source.literals.keys()):
                    if source.literals[name] != {repr(values[name])}:
                        yield [module, name, self.structure(values[name])]

    def _closure(self, function: FunctionType) -> list[Any]:
        found = []
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        for name, cell in cells:
            with suppress(ValueError):  # An empty cell.
                if name != "__class__" and self._counts(cell.cell_contents):
                    found.append([name, self.structure(cell.cell_contents)])
        return found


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
        known |= {n for n in values if isinstance(getattr(ours, n, None), cached_property)}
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
    """The values that an object consists of."""
    if isinstance(value, Settings):
        return value.describe()
    if hasattr(type(value), "fingerprint") and is_ours(type(value).__module__):  # A network.
        return value.fingerprint()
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


def _fields_in_hash(kind: type) -> list[str]:
    """pydantic gives each class a `__hash__` that lists its fields, and stored identities hold it.

    So the list must not grow with the keys that our classes have gained since 0.2.0.
    """
    if not issubclass(kind, Settings) or "pydantic" not in getattr(kind.__hash__, "__module__", ""):
        return []
    fields = kind.model_fields
    return [name for name in fields if ADDED not in fields[name].metadata or name in _ADDED_IN_020]


def _released_name(code: type | FunctionType) -> str:
    """Moving one of our classes to another module must not change an identity."""
    home = last_released_in(code.__qualname__) if is_ours(code.__module__ or "") else None
    return f"{home or code.__module__}.{code.__qualname__}"


def _is_libraries(code: type | FunctionType) -> bool:
    return is_library(code.__module__ or "builtins")


def _source(module: str) -> Source | None:
    file = file_of(module) if module in sys.modules else None
    return source_of(file) if file else None


def _is_as_written(source: Source | None, name: str, value: object) -> bool:
    """Whether the hash of the file covers a value: a constant, and the only one given that name."""
    return source is not None and _is_constant(value) and source.literals.get(name) == {repr(value)}


def _is_constant(value: Any) -> bool:
    return type(value) in _SCALARS or (type(value) is tuple and all(map(_is_constant, value)))


def _is_imported(module: str, name: str, value: object) -> bool:
    """Whether a global is a library, or one of its tools, such as `heappush` or a logger."""
    if isinstance(value, ModuleType):
        return True
    if module == "__main__":  # The stored identities of scripts hold these.
        return False
    return isinstance(value, logging.Logger) or (
        callable(value)
        and any(
            getattr(library, "__dict__", {}).get(name) is value and is_library(its_name)
            for its_name, library in list(sys.modules.items())
        )
    )


def _alias(source: Source | None, name: str, code: type | FunctionType) -> list[str]:
    """Which function a name stands for, where it could have been given another."""
    is_own = name.endswith(code.__name__) or name.startswith("__") or name in _BOOKKEEPING
    return [] if is_own or not source else [name, code.__qualname__]


def _unwrapped(member: Any) -> Any:
    """The function behind a property, a static method, or a cached or compiled function."""
    if isinstance(member, property):
        member = member.fget
    elif isinstance(member, cached_property):
        member = member.func
    while not isinstance(member, type | FunctionType | MethodType) and "__wrapped__" in dir(member):
        member = member.__wrapped__
    return member


# A notebook's functions have no file, but they have bytecode.


def _essence(code: CodeType) -> list[Any]:
    """What it does, without where it stands in which file."""
    constants = [
        _essence(each)
        if isinstance(each, CodeType)
        else sorted(map(repr, each))
        if isinstance(each, frozenset)
        else repr(each)
        for each in code.co_consts
    ]
    return [code.co_code.hex(), code.co_names, code.co_varnames, constants]


def _names_used(code: CodeType, operation: str) -> set[str]:
    steps = (step for inner in nested(code) for step in dis.get_instructions(inner))
    return {step.argval for step in steps if step.opname == operation}


def _files_named(code: CodeType) -> Iterator[Path]:
    for inner in nested(code):
        for text in inner.co_consts:
            if isinstance(text, str) and (path := named_path(text)) and path.is_file():
                yield path


def _kept_arguments(initializer: CodeType) -> dict[str, str]:
    """The attribute of each plain `self.attribute = argument`. It only gives the value its key."""
    kept, loaded = {}, list[str]()
    reassigned = _names_used(initializer, "STORE_FAST")
    for step in dis.get_instructions(initializer):
        if step.opname.startswith("LOAD_FAST"):
            loaded += step.argval if isinstance(step.argval, tuple) else [step.argval]
            continue
        if step.opname == "STORE_ATTR" and len(loaded) == 2 and loaded[0] not in reassigned:
            kept[loaded[0]] = step.argval
        loaded = []
    return kept
