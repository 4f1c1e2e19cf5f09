"""From a user's file to its bytes, its text or its tree, within limits on size and nesting."""

import gzip
import hashlib
import io
import json
import math
import re
import unicodedata
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, Generic, TypeVar
from xml.etree.ElementTree import Element

from networkx.readwrite.gml import unescape

from qnexp.errors import InputError
from qnexp.limits import MAX_LINKS, MAX_NODES, MAX_TABLE_BYTES
from qnexp.messages import Messages, file_error, held_back, quoted
from qnexp.settings import split_sheet

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_Content = TypeVar("_Content")
MAX_DEPTH = 100
MAX_OPENINGS = 5_000_000
MAX_YAML_VALUES = 1_000_000
_TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep"
_GML_TOKEN = re.compile(
    r'#.*+|(\])|([^\W\d][^\s\[\]"]*+)\s*+(?:(\[)|"([^"]*+)"|([^\s\[\]"#]++))|(\S)'
)
"""A comment, a closing bracket, a key with a bracket, a string or a word, or else a stray sign."""


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """The file's content, unpacked if it is compressed with gzip. The limit holds for both."""
    content = _stored_bytes(path, max_bytes)
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        with gzip.open(io.BytesIO(content)) as packed:
            if packed.seek(max_bytes + 1) > max_bytes:  # Seeking costs no memory.
                cause = f"unpacks to more than the limit of {max_bytes:,} bytes"
                raise file_error(path, None, cause)
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise file_error(path, None, f"is damaged or cut-off gzip ({error})") from None


def _stored_bytes(path: Path, max_bytes: int) -> bytes:
    file, _ = split_sheet(path)
    try:
        if (size := file.stat().st_size) > max_bytes:
            raise file_error(file, None, f"has {size:,} bytes; the limit is {max_bytes:,}")
        return file.read_bytes()
    except OSError as error:
        raise file_error(file, None, f"cannot be read: {error.strerror}") from None


def decode(path: Path, content: bytes) -> str:
    """The text, with every line ending as a newline."""
    from charset_normalizer import from_bytes

    found = from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
    # It ranks by looks, and would now and then rank Windows-1252 above valid UTF-8.
    best = min(found, key=lambda each: "utf_8" not in each.could_be_from_charset, default=None)
    if best is None or "\0" in (text := str(best)):
        cause = "is not text, or is cut off. Unpack it, or save it as UTF-8, .xlsx or GeoJSON"
        raise file_error(path, None, cause)
    if not text.strip():
        raise file_error(path, 1, "the file is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def tidy(name: str) -> str:
    """One spelling for names that look the same. Tables treat their text cells alike."""
    name = name.strip()
    return name if name.isascii() else unicodedata.normalize("NFC", name.replace("\u00a0", " "))


@contextmanager
def blaming(place: object) -> Iterator[None]:
    """Puts the place in front of an error about a value."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


class LastRead(Generic[_Content]):
    """Wraps a reader, and keeps its latest result for as long as the file's bytes are the same."""

    def __init__(self, read: Callable[[Path], _Content]) -> None:
        @lru_cache(maxsize=1)
        def remembered(path: Path, _digest: bytes) -> tuple[_Content, Messages]:
            with held_back() as messages:
                return read(path), messages

        self._remembered = remembered

    def __call__(self, path: Path, *, aloud: bool = False) -> _Content:
        """`aloud` logs the reader's notes and warnings."""
        digest = hashlib.sha256(_stored_bytes(path, MAX_TABLE_BYTES)).digest()
        content, messages = self._remembered(path, digest)
        if aloud:
            messages.say()
        return content


def parse(path: Path, text: str, language: str) -> Any:
    """The root of a text in "JSON", "GML", "YAML" or "XML"."""
    # A search refuses these long before parsing would.
    for mark, noun, limit in (
        (r"[<\[{]", "tags or brackets", MAX_OPENINGS),
        (r"node(?:\s*+\[|(?<=<node)[\s/>])", "nodes", MAX_NODES),
        (r"edge(?:\s*+\[|(?<=<edge)[\s/>])", "links", MAX_LINKS),
    ):
        if len(text) > limit and any(islice(re.finditer(mark, text), limit, None)):
            raise file_error(path, None, f"has more {noun} than the limit of {limit:,}")
    try:
        return PARSERS[language](text)
    except (InputError, RecursionError) as error:
        cause = str(error) if isinstance(error, InputError) else _TOO_DEEP
    except (ValueError, SyntaxError, LookupError) as error:
        cause = f"is not valid {language}, or is cut off: {error}"
    raise file_error(path, None, cause)


def objects_under(path: Path | str, parent: dict[str, Any], *keys: str) -> list[dict[str, Any]]:
    """The objects that are listed under any of the keys."""
    for key in keys:
        found = parent.get(key) or []
        if not isinstance(found, list) or not all(isinstance(each, dict) for each in found):
            raise file_error(path, None, f'"{key}" must be a list of objects')
    return [each for key in keys for each in parent.get(key) or []]


def _branches(parent: Any) -> list[Any]:
    values = parent.values() if isinstance(parent, dict) else parent
    return [value for value in values if isinstance(value, dict | list)]


def _check_depth(root: Any, children: Callable[[Any], Iterable[Any]] = _branches) -> None:
    level = [root]
    for _ in range(MAX_DEPTH):
        level = [child for parent in level for child in children(parent)]
    if level:
        raise InputError(_TOO_DEEP)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        twice = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"an object has the key {quoted(twice)} twice")
    return found


def _json(text: str) -> Any:
    _check_depth([root := json.loads(text, object_pairs_hook=_without_repeats)])
    return root


def _gml(text: str) -> Any:
    """Objects of texts, in which a repeated key gives a list. networkx's parser is too slow."""
    values, outer = defaultdict[str, list[Any]](list), list[Any]()
    for token in _GML_TOKEN.finditer(text):
        closing, key, opening, string, word, stray = token.groups()
        if stray or (closing and not outer):
            line = text.count("\n", 0, token.start()) + 1
            raise ValueError(f"a key, value or bracket is amiss near line {line}")
        if opening:
            outer.append((key, values))
            values = defaultdict(list)
        elif closing:
            inner = {k: v if v[1:] or k in ("node", "edge") else v[0] for k, v in values.items()}
            key, values = outer.pop()
            values[key].append(inner)
        elif key:
            values[key].append(word or unescape(string))
        if len(outer) > MAX_DEPTH:
            raise InputError(_TOO_DEEP)
    if outer:
        raise ValueError("a bracket is never closed")
    return values


def _xml(text: str) -> Element:
    """All tags are free of their namespaces."""
    from defusedxml import DefusedXmlException, ElementTree

    try:
        root: Element = ElementTree.fromstring(text.lstrip())
    except DefusedXmlException:
        raise InputError("declares entities, which are not expanded") from None
    _check_depth(root, iter)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _yaml(text: str) -> Any:
    """Objects, lists, None and text. Readers convert the numbers, and a node may be called no."""
    import yaml

    class Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader), yaml.composer.Composer):  # type: ignore[misc]
        # libyaml parses fast, but deep nesting would crash its composer, so Python's is used.
        get_single_node = yaml.composer.Composer.get_single_node
        yaml_implicit_resolvers = {  # noqa: RUF012 - PyYAML's own way to configure it
            first: [each for each in resolvers if each[0].endswith((":null", ":merge"))]
            for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
        }

    values = len(text) // 100

    def children(parent: Any) -> list[Any]:
        """Aliases count each time that they are used, and a long text counts as many values."""
        nonlocal values
        is_text = isinstance(parent, yaml.ScalarNode)
        values += len(parent.value) // 100 if is_text else len(parent.value)
        if values > MAX_YAML_VALUES:
            limit = f"{MAX_YAML_VALUES:,} values"
            raise InputError(f"with its aliases expanded, passes the limit of {limit}")
        if isinstance(parent, yaml.MappingNode):
            return [node for pair in parent.value for node in pair]
        return [] if is_text else parent.value

    try:
        yaml.composer.Composer.__init__(loader := Loader(text))
        if root := loader.get_single_node():
            _check_depth(root, children)
        return root and loader.construct_document(root)
    except yaml.YAMLError as error:
        raise InputError(f"is not valid YAML, or not plain data: {error}") from None


PARSERS: dict[str, Callable[[str], Any]] = {"JSON": _json, "GML": _gml, "YAML": _yaml, "XML": _xml}
