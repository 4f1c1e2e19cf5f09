"""XML whose elements know their line. Namespaces are dropped, and entities never expanded."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from qnexp.files.nesting import check_depth, check_openings
from qnexp.files.text import file_error

_DECLARATION = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.-]+)""")
_ENDED_EARLY = {
    expat.errors.XML_ERROR_NO_ELEMENTS,
    expat.errors.XML_ERROR_UNCLOSED_TOKEN,
    expat.errors.XML_ERROR_UNCLOSED_CDATA_SECTION,
}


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
