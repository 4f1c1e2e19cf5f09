"""The tables of the page on keys, from the settings classes and the packaged options."""

import inspect
import re
from collections import defaultdict
from pathlib import Path

import yaml

from qnexp.identity.description import GROUPS, public_class

CONF = Path(__file__).parents[1] / "conf"
_ARGUMENT = re.compile(r"^    (\w+(?:, \w+)*): (.*(?:\n        .*)*)", re.MULTILINE)


def meanings(kind: type) -> dict[str, str]:
    """What the `Args:` of the class and its bases say of each key."""
    found = {}
    for base in reversed(kind.__mro__):
        for keys, meaning in _ARGUMENT.findall(inspect.cleandoc(vars(base).get("__doc__") or "")):
            found |= dict.fromkeys(keys.split(", "), " ".join(meaning.split()))
    return found


def options(group: str) -> dict[type, list[str]]:
    """The classes of a group, each with the options that name it."""
    found = defaultdict(list)
    for file in sorted((CONF / group).glob("*.yaml")):
        if kind := public_class(_target(file)):
            found[kind].append(file.stem)
    return found


def _target(file: Path) -> str | None:
    """A preset may take its class from the option that it builds on."""
    keys = yaml.safe_load(file.read_text("utf-8")) or {}
    bases = (file.with_stem(each) for each in keys.get("defaults", ()) if str(each).isidentifier())
    return keys.get("_target_") or next((_target(each) for each in bases if each.exists()), None)


def page() -> str:
    lines = []
    for group in (*GROUPS, "ppo"):
        lines += ["", f"## {group}"]
        shown: set[str] = set()
        for kind, names in options(group).items():
            lines += [
                "",
                f"### {kind.__name__}",
                "",
                ", ".join(f"`{group}={each}`" for each in names),
            ]
            lines += ["", *_table(kind, shown)]
    return "\n".join(lines)


def _table(kind: type, shown: set[str]) -> list[str]:
    """A row that is `shown` already, under another option of the group, is only named."""
    described, rows, above = meanings(kind), [], []
    for key, field in kind.model_fields.items():
        if key == "ppo":
            continue
        default = _as_typed(field.get_default(call_default_factory=True))
        cells = f"`{key}`", "required" if field.is_required() else f"`{default}`", described[key]
        row = "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"
        if row in shown:
            above.append(cells[0])
        else:
            rows.append(row)
    shown.update(rows)
    table = ["| Key | Default | Meaning |", "|---|---|---|", *rows, ""] if rows else []
    return table + ([f"It takes {', '.join(above)} as above."] if above else [])


def _as_typed(value: object) -> str:
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return f"{value:g}" if isinstance(value, float) else str(value)
