"""All that qnexp takes from Hydra's private modules. Check this file when Hydra's version moves."""

# ruff: noqa: SLF001

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from io import StringIO
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.override_parser.types import Override
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf
from omegaconf._utils import get_yaml_loader

from qnexp.formats.text import decode
from qnexp.messages import file_error

__all__ = ["Callbacks", "Hydra", "get_args_parser"]

_TEXT = "tag:yaml.org,2002:str"
_FLAG_WORDS = ("yes", "no", "on", "off")
_KEYED_BY_NAMES = ("classes", "hardware")


@contextmanager
def help_unchecked() -> Iterator[None]:
    """From Python 3.14, argparse refuses one of Hydra's help texts, which is not a `str`."""
    container: Any = argparse._ActionsContainer
    if check := getattr(container, "_check_help", None):
        container._check_help = lambda self, action: None
    try:
        yield
    finally:
        if check:
            container._check_help = check


def value_as_parsed(override: Override) -> Any:
    """`Override.value` would drop the quotes of text."""
    return override._value


class Loader(ConfigLoaderImpl):
    """Hydra's loader, which also notes each file that it reads."""

    def __init__(self, main: Path | str, further: Path | None) -> None:
        search_path = create_config_search_path(str(main))
        if further:
            search_path.prepend("command-line", f"file://{further}", SearchPathQuery("schema"))
        super().__init__(search_path)
        self.repository = _Repository(search_path)
        self.loaded: list[ConfigResult] = []

    def apply(self, override: Override, config: DictConfig) -> None:
        self._apply_overrides_to_config([override], config)

    def _load_single_config(self, default: Any, repo: Any) -> ConfigResult:
        self.loaded.append(result := super()._load_single_config(default, repo))
        return result


class _Repository(ConfigRepository):
    """Reads YAML files as `_UsersFiles` does."""

    def initialize_sources(self, config_search_path: ConfigSearchPath) -> None:
        super().initialize_sources(config_search_path)
        self.sources = [
            _UsersFiles(each.provider, each.full_path()) if each.scheme() == "file" else each
            for each in self.sources
        ]


class _UsersFiles(FileConfigSource):
    """Takes any encoding that an editor may have chosen, and keeps names such as `no` as text."""

    def load_config(self, config_path: str) -> ConfigResult:
        file = Path(self.path, self._normalize_file_name(config_path))
        content = file.read_bytes()
        text = decode(file, content) if content.strip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n") else ""
        stream = StringIO(text)
        stream.name = str(file)  # For YAML's messages.
        loader = get_yaml_loader()(stream)
        if root := loader.get_single_node():
            _keep_names(root, loader, "", set())
        values = loader.construct_document(root) if root else None
        if not isinstance(values, dict | list | None):
            raise file_error(file, 1, "an option's file holds lines of the form `key: value`")
        config = OmegaConf.create({} if values is None else values)
        return ConfigResult(self.provider, self.full_path(), config, self._get_header_dict(text))


def _keep_names(node: yaml.Node, loader: Any, key: str, seen: set[int]) -> None:
    """Marks as text what YAML would take for a flag or a number, where a name is meant."""
    if id(node) in seen:
        return
    seen.add(id(node))
    if isinstance(node, yaml.MappingNode):
        for name, value in node.value:
            if _is_flag_word(name) or (key in _KEYED_BY_NAMES and _is_misread(name, loader)):
                name.tag = _TEXT
            _keep_names(value, loader, str(name.value), seen)
    elif isinstance(node, yaml.SequenceNode):
        among_text = any(each.tag == _TEXT for each in node.value)
        for each in node.value:
            _keep_names(each, loader, "name" if among_text or key == "nodes" else "", seen)
    elif key == "name" and _is_flag_word(node):
        node.tag = _TEXT


def _is_flag_word(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and node.value.lower() in _FLAG_WORDS


def _is_misread(node: yaml.Node, loader: Any) -> bool:
    """As `true`, `null`, `007` and `1.10` are."""
    construct = isinstance(node, yaml.ScalarNode) and loader.yaml_constructors.get(node.tag)
    return bool(construct and str(construct(loader, node)) != node.value)
