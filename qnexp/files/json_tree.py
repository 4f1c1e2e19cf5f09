"""JSON whose objects know their line."""

import json
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

from qnexp.files.nesting import check_depth, check_openings
from qnexp.files.text import file_error, quoted

_STRING = re.compile(r'"(?:[^"\\\n]++|\\.)*+"?')
_BRACKET = re.compile(r"[][{}]")


class JsonObject(dict[str, Any]):
    __slots__ = ("line",)
    line: int


def parse_json(path: Path, text: str) -> Any:
    check_openings(path, text, "[{")
    lines = iter(_object_lines(path, text))

    def located(pairs: list[tuple[str, Any]]) -> JsonObject:
        found = JsonObject(pairs)
        found.line = next(lines)
        if len(found) < len(pairs):
            keys = sorted(key for key, _ in pairs)
            twice = next(key for key, after in pairwise(keys) if key == after)
            raise file_error(path, found.line, f"an object has the key {quoted(twice)} twice")
        return found

    try:
        return json.loads(text, object_pairs_hook=located, parse_int=_integer)
    except json.JSONDecodeError as error:
        ended = error.msg.startswith("Unterminated") or not text[error.pos :].strip()
        cause = "it ends too early; is it cut off?" if ended else error.msg.removesuffix(" at")
        raise file_error(path, error.lineno, f"is not valid JSON: {cause}") from None


def objects_under(path: Path, parent: JsonObject, key: str) -> list[JsonObject]:
    """The list of objects under a key; none if the key is absent."""
    objects = parent.get(key, [])
    if not isinstance(objects, list) or not all(isinstance(each, JsonObject) for each in objects):
        raise file_error(path, parent.line, f'"{key}" must be a list of objects')
    return objects


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) < 100 else float(digits)  # Python refuses huge integers.


def _object_lines(path: Path, text: str) -> list[int]:
    """The first line of each object, in the order in which the objects close."""
    skeleton = _STRING.sub("", text)
    opened: list[int] = []
    closed = []
    line, counted = 1, 0
    for bracket in _BRACKET.finditer(skeleton):
        if bracket[0] in "[{":
            line += skeleton.count("\n", counted, bracket.start())
            counted = bracket.start()
            opened.append(line)
            check_depth(path, line, len(opened))
        elif not opened:
            break
        elif bracket[0] == "}":
            closed.append(opened.pop())
        else:
            opened.pop()
    return closed
