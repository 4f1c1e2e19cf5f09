"""The files that a run reads: its inputs, and the modules of a user's code."""

import ast
import hashlib
import json
import os
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from importlib.machinery import PathFinder
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType
from typing import NamedTuple

LARGEST_KEPT = 2**28
_MOST_FILES_IN_A_FOLDER = 1000


def digest(content: object) -> str:
    """A hash of JSON values."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


class NoFingerprintError(Exception):
    """Something that a run reads cannot be told from another such thing."""


class Input(NamedTuple):
    place: str
    """Where it is kept, under the run's inputs/."""
    given: str
    """The name by which the run opened it."""
    key: str
    """The setting that named it, if one did."""
    content: bytes | Path | None
    """A path is the copy in a stored run. None is too large to keep."""
    is_folder: bool = False
    """Its files are inputs of their own."""


class Inputs:
    """Collects files as they are fingerprinted, so that later edits do not reach the copies."""

    def __init__(self) -> None:
        self.files: dict[str, Input] = {}

    def fingerprint(self, path: Path, key: str = "", place: str | None = None) -> str:
        """The name and a hash of the content, of a file or a folder."""
        place = place or _place(path)
        if path.is_dir():
            marks = [
                self._keep(file, f"{place}/{inner}", "") + inner
                for file in _files_under(path)
                for inner in [file.relative_to(path).as_posix()]
            ]
            self.files[place] = Input(place, str(path), key, None, is_folder=True)
            return f"{path.name}#{hashlib.sha256(ascii(marks).encode()).hexdigest()[:12]}"
        return f"{path.name}#{self._keep(path, place, key)}" if path.is_file() else str(path)

    def _keep(self, file: Path, place: str, key: str) -> str:
        try:
            with file.open("rb") as stream:
                content = stream.read() if file.stat().st_size <= LARGEST_KEPT else None
                hashed = (
                    hashlib.file_digest(stream, "sha256")
                    if content is None
                    else hashlib.sha256(content)
                )
        except OSError as error:
            raise NoFingerprintError(f"{file} cannot be read ({error.strerror})") from None
        self.files[place] = Input(place, str(file), key, content)
        return hashed.hexdigest()[:12]


def named_path(text: str, folder: Path = Path()) -> Path | None:
    """The file or folder that a user's string names, if it names one."""
    if not text.strip("./\\~ ") or len(text) > 4096:
        return None
    try:
        path = folder / Path(text).expanduser()
        return path if path.is_file() or path.is_dir() else None
    except (OSError, ValueError, RuntimeError):
        return None


def _place(path: Path) -> str:
    """A relative name is kept as it is, so that the user's code finds the copy."""
    if path.is_absolute() or ".." in path.parts:
        return f"{hashlib.sha256(os.fsencode(path)).hexdigest()[:6]}/{path.name}"
    return path.as_posix()


def _files_under(folder: Path) -> list[Path]:
    files: list[Path] = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith((".", "__pycache__"))]
        files += (Path(parent, name) for name in names if not name.startswith("."))
        if len(files) > _MOST_FILES_IN_A_FOLDER:
            raise NoFingerprintError(f"{folder} holds over {_MOST_FILES_IN_A_FOLDER:,} files")
    return sorted(file for file in files if file.is_file())


class Source(NamedTuple):
    """What one module's text says."""

    imports: list[str]
    """Perhaps relative, and perhaps not modules at all."""
    strings: list[str]
    literals: dict[str, set[str]]
    """The `repr` of the literals of each global, `Class.name`, and `function()`'s defaults."""
    code: list[CodeType]


def is_ours(module: str) -> bool:
    return module.partition(".")[0] == "qnexp"


def is_library(module: str, beside: str = "") -> bool:
    """Whether it is qnexp's, Python's or installed. The package of `beside` does not count."""
    package = module.partition(".")[0]
    if is_ours(module) or (package in sys.builtin_module_names and package != "__main__"):
        return True
    file = file_of(package)
    return package != beside.partition(".")[0] and file is not None and _is_installed(file)


def file_of(module: str) -> Path | None:
    """Its file, found without running any of it. A notebook has none."""
    if module in sys.modules:
        name = getattr(sys.modules[module], "__file__", None)
        return Path(name).absolute() if name and Path(name).is_file() else None
    spec, folders = None, None
    for part in module.split("."):
        if (spec and not folders) or not (spec := PathFinder.find_spec(part, folders)):
            return None
        # A namespace package's own list would look for its parent among the imported modules.
        folders = [str(path) for each in folders or sys.path if (path := Path(each, part)).is_dir()]
    return Path(spec.origin).absolute() if spec and spec.origin else None


def place_of(module: str, file: Path) -> str:
    """Its file's name below the folder that it is imported from."""
    depth = module.count(".") + (2 if file.stem == "__init__" else 1)
    return "/".join(file.parts[-depth:])


def with_imports(module: str) -> dict[str, Path]:
    """The files of the module and of the user's modules that it imports, directly or not."""
    files: dict[str, Path] = {}
    waiting, seen = [module], set()
    while waiting:
        if (name := waiting.pop()) in seen:
            continue
        seen.add(name)
        if "." in name:
            waiting.append(name.rpartition(".")[0])
        if is_library(name, beside=module) or not (file := file_of(name)):
            continue
        files[name] = file
        package = name if file.stem == "__init__" else name.rpartition(".")[0]
        for imported in source_of(file).imports:
            with suppress(ImportError):
                waiting.append(resolve_name(imported, package))
    return files


def source_of(file: Path) -> Source:
    return _parsed(file.read_bytes() if file.suffix == ".py" else b"")


@lru_cache(256)
def _parsed(text: bytes) -> Source:
    source = Source([], [], {}, [])
    try:
        tree = ast.parse(text)
        source.code.extend(nested(compile(tree, "", "exec", dont_inherit=True)))
    except (SyntaxError, ValueError):  # Its bytes still count.
        return source
    for node in ast.walk(tree):
        source.imports.extend(_imported(node))
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            source.strings.append(node.value)
    for name, value in _assignments(tree):
        with suppress(ValueError, TypeError):
            literal = repr(ast.literal_eval(value))
            source.literals.setdefault(name, set()).add(literal)
    return source


def nested(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of every function inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def _assignments(parent: ast.AST, scope: str = "") -> Iterator[tuple[str, ast.expr]]:
    for node in ast.iter_child_nodes(parent):
        if isinstance(node, ast.FunctionDef):
            if defaults := [*node.args.defaults, *filter(None, node.args.kw_defaults)]:
                yield f"{scope}{node.name}()", ast.Tuple(defaults)
        elif isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                yield scope + ast.unparse(target), node.value
        elif isinstance(node, ast.ClassDef):
            yield from _assignments(node, f"{scope}{node.name}.")
        elif not isinstance(node, ast.expr):
            yield from _assignments(node, scope)


def _imported(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        base = "." * node.level + (node.module or "")
        yield base
        yield from (f"{base}{'.' * bool(node.module)}{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Call) and "import" in ast.unparse(node.func):
        yield from (str(each.value) for each in node.args[:1] if isinstance(each, ast.Constant))


def _is_installed(file: Path) -> bool:
    return "site-packages" in file.parts or any(map(file.is_relative_to, _library_folders()))


@cache
def _library_folders() -> list[str]:
    return [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
