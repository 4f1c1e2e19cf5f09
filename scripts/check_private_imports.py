"""Fails if a module of qnexp imports a private name of another."""

import ast
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]

found = [
    f"{file.relative_to(ROOT)}:{node.lineno}: {alias.name} is private to {node.module}"
    for file in sorted((ROOT / "qnexp").rglob("*.py"))
    for node in ast.walk(ast.parse(file.read_bytes()))
    if isinstance(node, ast.ImportFrom) and (node.level or str(node.module).startswith("qnexp"))
    for alias in node.names
    if alias.name.startswith("_") and not alias.name.endswith("__")
]
sys.exit("\n".join(found) or None)
