"""JSON, YAML and XML, parsed by their libraries within limits on size and nesting."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from qnexp.errors import InputError
from qnexp.messages import file_error, quoted

MAX_DEPTH = 100
MAX_OPENINGS = 5_000_000
MAX_YAML_VALUES = 1_000_000
_TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep"


@contextmanager
def within_limits(path: Path | str, text: str) -> Iterator[None]:
    """Refuses a tree that would take too much memory, or that is too deep for its parser."""
    if (count := sum(map(text.count, "<[{"))) > MAX_OPENINGS:
        cause = f"has {count:,} tags or brackets; the limit is {MAX_OPENINGS:,}"
        raise file_error(path, None, cause)
    try:
        yield
    except RecursionError:
        raise file_error(path, None, _TOO_DEEP) from None


def _check_depth(path: Path, root: Any, children: Callable[[Any], Iterable[Any]]) -> None:
    level = [root]
    for _ in range(MAX_DEPTH):
        level = [child for parent in level for child in children(parent)]
    if level:
        raise file_error(path, None, _TOO_DEEP)


def parse_json(path: Path, text: str) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            twice = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise file_error(path, None, f"an object has the key {quoted(twice)} twice")
        return found

    def children(parent: Any) -> list[Any]:
        values = parent.values() if isinstance(parent, dict) else parent
        return [value for value in values if isinstance(value, dict | list)]

    try:
        with within_limits(path, text):
            root = json.loads(text, object_pairs_hook=without_repeats)
    except InputError:
        raise
    except ValueError as error:
        raise file_error(path, None, f"is not valid JSON, or is cut off: {error}") from None
    _check_depth(path, [root], children)
    return root


def objects_under(path: Path | str, parent: dict[str, Any], *keys: str) -> list[dict[str, Any]]:
    """The objects that are listed under any of the keys."""
    for key in keys:
        found = parent.get(key) or []
        if not isinstance(found, list) or not all(isinstance(each, dict) for each in found):
            raise file_error(path, None, f'"{key}" must be a list of objects')
    return [each for key in keys for each in parent.get(key) or []]


def parse_xml(path: Path, text: str) -> Element:
    """The root, with all tags free of their namespaces."""
    from defusedxml import DefusedXmlException, ElementTree

    try:
        with within_limits(path, text):
            root: Element = ElementTree.fromstring(text.lstrip())
    except DefusedXmlException:
        raise file_error(path, None, "declares entities, which are not expanded") from None
    except (ParseError, ValueError, LookupError) as error:
        raise file_error(path, None, f"is not valid XML, or is cut off: {error}") from None
    _check_depth(path, root, iter)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def parse_yaml(path: Path, text: str) -> Any:
    """Objects, lists, None and text. Readers convert the numbers, and a node may be called no."""
    import yaml

    class Loader(yaml.SafeLoader):  # type: ignore[misc]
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
            cause = f"with its aliases expanded, passes the limit of {MAX_YAML_VALUES:,} values"
            raise file_error(path, None, cause)
        if isinstance(parent, yaml.MappingNode):
            return [node for pair in parent.value for node in pair]
        return [] if is_text else parent.value

    try:
        with within_limits(path, text):
            root = (loader := Loader(text)).get_single_node()
        if root is None:
            return None
        _check_depth(path, root, children)
        return loader.construct_document(root)
    except InputError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        cause = f"is not valid YAML, or not plain data: {problem}"
        raise file_error(path, mark and mark.line + 1, cause) from None
