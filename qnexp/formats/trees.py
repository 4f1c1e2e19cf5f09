"""Nested formats, parsed within limits into trees that know their lines."""

import json
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.parsers import expat

from qnexp.messages import file_error, listed, quoted, warn

MAX_DEPTH = 100
MAX_OPENINGS = 5_000_000
MAX_YAML_VALUES = 1_000_000
MAX_YAML_CHARACTERS = 100_000_000
_STRING = re.compile(r'"(?:[^"\\\n]++|\\.)*+"?')
_BRACKET = re.compile(r"[][{}]")
_DECLARATION = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.-]+)""")
_ENDED_EARLY = {
    expat.errors.XML_ERROR_NO_ELEMENTS,
    expat.errors.XML_ERROR_UNCLOSED_TOKEN,
    expat.errors.XML_ERROR_UNCLOSED_CDATA_SECTION,
}


def check_openings(path: Path, text: str, marks: str) -> None:
    """Refuse a tree that would take too much memory, before any of it is built."""
    if (count := sum(map(text.count, marks))) > MAX_OPENINGS:
        raise file_error(
            path, None, f"has {count:,} tags or brackets; the limit is {MAX_OPENINGS:,}"
        )


def check_depth(path: Path, line: int, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise file_error(path, line, f"is nested more than {MAX_DEPTH} levels deep")


class JsonObject(dict[str, Any]):
    """An object of JSON, or a mapping of YAML."""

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


@dataclass(slots=True)
class Element:
    tag: str
    attributes: dict[str, str]
    line: int
    children: list["Element"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.pieces).strip()

    def find(self, *tags: str) -> list["Element"]:
        """The elements at the end of a path of tags."""
        found = [self]
        for tag in tags:
            found = [child for parent in found for child in parent.children if child.tag == tag]
        return found

    def text_at(self, *tags: str) -> str | None:
        return next((element.text for element in self.find(*tags)), None)


def declared_encoding(content: bytes) -> str | None:
    declaration = _DECLARATION.match(content[:200])
    name = declaration[1].decode() if declaration else ""
    # A declaration that is legible as ASCII is not in UTF-16, whatever it says.
    return None if re.match("(?i)$|utf-?(16|32)", name) else name


def parse_xml(path: Path, text: str) -> Element:
    check_openings(path, text, "<")
    body = text.lstrip()
    skipped_lines = text.count("\n", 0, len(text) - len(body))
    parser = expat.ParserCreate()
    opened = [Element("", {}, 0)]

    def line() -> int:
        return skipped_lines + parser.CurrentLineNumber

    def start(name: str, attributes: dict[str, str]) -> None:
        element = Element(name.rpartition(":")[2], attributes, line())
        check_depth(path, element.line, len(opened))
        opened[-1].children.append(element)
        opened.append(element)

    def refuse_entities(*_: object) -> None:
        raise file_error(path, line(), "has entities or a DTD of its own, which are not expanded")

    def start_doctype(_name: object, _system: object, _public: object, has_subset: bool) -> None:
        if has_subset:
            refuse_entities()

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: opened.pop()
    parser.CharacterDataHandler = lambda piece: opened[-1].pieces.append(piece)
    parser.StartDoctypeDeclHandler = start_doctype
    parser.SkippedEntityHandler = refuse_entities
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        if cause in _ENDED_EARLY:
            cause = "it ends too early; is it cut off?"
        raise file_error(path, skipped_lines + error.lineno, f"is not valid XML: {cause}") from None
    return opened[0].children[0]


def parse_yaml(path: Path, text: str) -> Any:
    """Objects, lists, None and text. Readers convert the numbers, and a node may be called no."""
    import yaml

    safe: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)

    class Loader(safe):  # type: ignore[misc]
        yaml_implicit_resolvers = {  # noqa: RUF012 - PyYAML's own way to configure it
            first: [each for each in resolvers if each[0].endswith((":null", ":merge"))]
            for first, resolvers in safe.yaml_implicit_resolvers.items()
        }

    def located(loader: Any, node: Any) -> JsonObject:
        line = node.start_mark.line + 1
        keys = Counter(key.value for key, _ in node.value if isinstance(key.value, str))
        if twice := [key for key, count in keys.items() if count > 1 and key != "<<"]:
            warn(f"{path.name}, line {line}: of a repeated key the last is read: {listed(twice)}")
        found = JsonObject((str(key), each) for key, each in loader.construct_mapping(node).items())
        found.line = line
        return found

    def scalar(loader: Any, node: Any) -> Any:
        return loader.construct_scalar(node)

    Loader.add_constructor("tag:yaml.org,2002:map", located)
    for kind in ("int", "float", "bool", "timestamp", "binary"):
        Loader.add_constructor(f"tag:yaml.org,2002:{kind}", scalar)
    try:
        _check_expansion(path, yaml.parse(text, Loader))
        return yaml.load(text, Loader)
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        cause = f"is not valid YAML, or not plain data: {problem or str(error).splitlines()[0]}"
        raise file_error(path, mark and mark.line + 1, cause) from None


def _check_expansion(path: Path, events: Iterable[Any]) -> None:
    """Count what the file holds once its aliases are expanded, before any of it is built."""
    anchored: dict[str | None, tuple[int, int, int]] = {}
    opened: list[tuple[str | None, int, int]] = []
    deepest = [0]  # Below each open collection.
    values = characters = 0
    for event in events:
        kind, line = type(event).__name__, event.start_mark.line + 1
        if kind in ("MappingStartEvent", "SequenceStartEvent"):
            anchored.pop(event.anchor, None)
            opened.append((event.anchor, values, characters))
            deepest.append(0)
            values += 1
        elif kind in ("MappingEndEvent", "SequenceEndEvent"):
            (anchor, values_before, characters_before), depth = opened.pop(), deepest.pop() + 1
            anchored[anchor] = values - values_before, characters - characters_before, depth
            deepest[-1] = max(deepest[-1], depth)
        elif kind in ("ScalarEvent", "AliasEvent"):
            if kind == "ScalarEvent":
                anchored[event.anchor] = 1, len(event.value), 0
            elif event.anchor not in anchored:
                cause = f"the alias {quoted(event.anchor)} names nothing that is complete before it"
                raise file_error(path, line, cause)
            more_values, more_characters, depth = anchored[event.anchor]
            values, characters = values + more_values, characters + more_characters
            deepest[-1] = max(deepest[-1], depth)
        check_depth(path, line, len(opened) + deepest[-1])
        if values > MAX_YAML_VALUES or characters > MAX_YAML_CHARACTERS:
            limit = f"{MAX_YAML_VALUES:,} values and {MAX_YAML_CHARACTERS:,} characters"
            raise file_error(path, line, f"with its aliases expanded, passes the limit of {limit}")
