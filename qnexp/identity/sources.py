"""The source of a user's code: its files, what they import, and the names that a function reads."""

import ast
import inspect
import linecache
import secrets
import site
import symtable
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from importlib.machinery import PathFinder
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType, FunctionType
from typing import NamedTuple

_MARK = "__qnexp_source__"


class Source(NamedTuple):
    """What the text of a file or of a notebook's cell says."""

    nodes: list[ast.AST]
    imports: list[str]
    """Perhaps relative, and perhaps not modules at all."""
    strings: list[str]
    functions: list[CodeType]
    """What it compiles to. A loaded function that is not among them has another source."""


class Definition(NamedTuple):
    """What the text of one function says."""

    text: str
    """Without comments. For a function with no source, a token that no other function gets."""
    has_source: bool
    globals: list[str]
    words: list[str]
    """Its attributes and imported names, by which it may read the values of other modules."""
    imports: list[str]
    strings: list[str]
    plain_attributes: dict[str, str]
    """By argument, the attribute that it is stored in unchanged, as in `self.most = most`."""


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
        if not (name and (file := Path(name).absolute()).is_file()):
            return None
        # Under a launcher such as a profiler, the file of __main__ is the launcher's.
        return None if module == "__main__" and _is_installed(file) else file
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


def definition_of(function: FunctionType) -> Definition:
    """It stays on the function, so that a worker without the notebook's cells has it too."""
    code, marked = function.__code__, vars(function).get(_MARK)
    if marked and marked[0] is code:
        return Definition(*marked[1])
    if (file := Path(code.co_filename)).is_file():
        # The file may have been edited since it was imported, and then says nothing of it.
        source = source_of(file)
        definition = _defined(source, code) if code in source.functions else None
    else:
        definition = _defined(_parsed("".join(linecache.getlines(code.co_filename))), code)
    if not definition:
        names = sorted({name for inner in _nested(code) for name in inner.co_names})
        definition = Definition(secrets.token_hex(), False, names, names, [], [], {})
    vars(function)[_MARK] = code, tuple(definition)
    return definition


def _defined(source: Source, code: CodeType) -> Definition | None:
    found = [
        node
        for node in source.nodes
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda)
        and getattr(node, "name", "<lambda>") == code.co_name
        and [*getattr(node, "decorator_list", ()), node][0].lineno == code.co_firstlineno
    ]
    if len(found) != 1:  # Lambdas that share a line cannot be told apart.
        return None
    text, nodes = ast.unparse(found[0]), list(ast.walk(found[0]))
    # Inside a function of its own, the variables that it closes over are no globals.
    wrapped = f"def _({','.join(code.co_freevars)}):\n " + text.replace("\n", "\n ")
    words = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    words |= {node.name for node in nodes if isinstance(node, ast.alias)}
    names = sorted(set(_globals_in(symtable.symtable(wrapped, "", "exec"))))
    imports, strings = list(_imports(nodes)), _strings(nodes)
    return Definition(text, True, names, sorted(words), imports, strings, _plain_attributes(nodes))


def _globals_in(scope: symtable.SymbolTable) -> Iterator[str]:
    for symbol in scope.get_symbols():
        if symbol.is_global() and symbol.is_referenced():
            yield symbol.get_name()
    for inner in scope.get_children():
        yield from _globals_in(inner)


def _plain_attributes(nodes: list[ast.AST]) -> dict[str, str]:
    stored = [
        ast.unparse(each) for each in nodes if isinstance(getattr(each, "ctx", None), ast.Store)
    ]
    return {
        value.id: target.attr
        for target, value in _assignments(nodes)
        if isinstance(target, ast.Attribute) and isinstance(value, ast.Name)
        if value.id not in stored and stored.count(ast.unparse(target)) == 1
    }


def _assignments(nodes: list[ast.AST]) -> Iterator[tuple[ast.expr, ast.expr]]:
    for node in nodes:
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                if isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple):
                    yield from zip(target.elts, node.value.elts, strict=False)
                else:
                    yield target, node.value


@lru_cache(256)
def _parsed(text: bytes | str) -> Source:
    try:
        tree = ast.parse(text)
        functions = list(_nested(compile(tree, "", "exec", dont_inherit=True)))
    except (SyntaxError, ValueError):  # Its bytes still count.
        return Source([], [], [], [])
    nodes = list(ast.walk(tree))
    return Source(nodes, list(_imports(nodes)), _strings(nodes), functions)


def _strings(nodes: list[ast.AST]) -> list[str]:
    values = (node.value for node in nodes if isinstance(node, ast.Constant))
    return [value for value in values if isinstance(value, str)]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _nested(inner)


def _imports(nodes: list[ast.AST]) -> Iterator[str]:
    for node in nodes:
        match node:
            case ast.Import():
                yield from (alias.name for alias in node.names)
            case ast.ImportFrom():
                yield (base := "." * node.level + (node.module or ""))
                yield from (f"{base}{'.' if node.module else ''}{each.name}" for each in node.names)
            case ast.Call() if ast.unparse(node.func).endswith(("import_module", "__import__")):
                yield from _strings(list(node.args[:1]))


@cache
def _is_installed(file: Path) -> bool:
    folders = sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()
    return "site-packages" in file.parts or any(map(file.is_relative_to, folders))
