"""The source files of a user's code: a module, and all of the user's that it imports."""

import ast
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

from qnexp.identity.bytecode import nested
from qnexp.identity.outputs import only_written


class Source(NamedTuple):
    """What one module's text says."""

    imports: list[str]
    """Perhaps relative, and perhaps not modules at all."""
    strings: list[str]
    outputs: set[str]
    """The strings and variables that name files which it only writes."""
    literals: dict[str, list[object]]
    """The plain values that it assigns to each name."""
    changing: set[str]
    """The globals that its functions assign."""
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
    source = Source([], [], set(), {}, set(), [])
    try:
        tree = ast.parse(text)
        source.code.extend(nested(compile(tree, "", "exec", dont_inherit=True)))
    except (SyntaxError, ValueError):  # Its bytes still count.
        return source
    source.outputs.update(only_written(tree))
    for node in ast.walk(tree):
        source.imports.extend(_imported(node))
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            source.strings.extend({node.value} - source.outputs)
        elif isinstance(node, ast.Global):
            source.changing.update(node.names)
        elif isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                with suppress(ValueError, TypeError, AttributeError):
                    value = ast.literal_eval(node.value)
                    source.literals.setdefault(target.id, []).append(value)  # type: ignore[attr-defined]
    return source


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
