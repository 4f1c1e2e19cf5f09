"""Tells the files that a user's code only writes, such as its log, from those that it reads."""

import ast
import re
from collections.abc import Iterator
from types import CodeType

_WRITES_ITSELF = {"write_text", "write_bytes", "touch", "mkdir"}
_WRITES_ARGUMENT = re.compile(r"save\w*|to_\w+|write_\w+|\w*FileHandler|basicConfig|makedirs")
_READS = re.compile(r"(read|load|scan|genfrom)\w*")
_NO_FILES = (None, "self", "Path", "str")
_WRITING_MODE = re.compile(r"[wax][bt+]*")


def only_written(tree: ast.AST) -> set[str]:
    """The strings, and the names of variables, that stand for such files."""
    written: set[str] = set()
    read: set[str] = set()
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        name = getattr(call.func, "attr", None) or getattr(call.func, "id", "")
        arguments = [*call.args, *(each.value for each in call.keywords)]
        owner = [call.func.value] if isinstance(call.func, ast.Attribute) else []
        modes = [each for each in arguments if _is_writing_mode(getattr(each, "value", None))]
        if name in _WRITES_ITSELF or (name == "open" and modes):
            written.update(*map(_words, owner or arguments[:1]))
        elif _WRITES_ARGUMENT.fullmatch(name):
            written.update(*map(_words, arguments[:2]))
        elif name == "open" or _READS.fullmatch(name):
            read.update(*map(_words, owner + arguments[:1]))
    for node in ast.walk(tree):
        if isinstance(node, ast.Assign):
            for found in (written, read):
                if found.intersection(_words(node.targets[0])):
                    found.update(_words(node.value))
    return written - read


def only_writes(code: CodeType) -> bool:
    """The same for a function whose text is not at hand."""
    writes = _WRITES_ITSELF.intersection(code.co_names) or any(
        map(_is_writing_mode, code.co_consts)
    )
    return bool(writes) and not any(map(_READS.fullmatch, code.co_names))


def _is_writing_mode(value: object) -> bool:
    return isinstance(value, str) and bool(_WRITING_MODE.fullmatch(value))


def _words(expression: ast.AST) -> Iterator[str]:
    for node in ast.walk(expression):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value
        elif (name := getattr(node, "attr", None) or getattr(node, "id", None)) not in _NO_FILES:
            yield str(name).lstrip("_")
