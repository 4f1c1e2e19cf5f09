"""All that qnexp takes from Hydra's private modules. Check this file when Hydra's version moves."""

# ruff: noqa: SLF001

from functools import lru_cache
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
    def initialize_sources(self, config_search_path: ConfigSearchPath) -> None:
        super().initialize_sources(config_search_path)
        self.sources = [
            _Files(each.provider, each.full_path()) if each.scheme() == "file" else each
            for each in self.sources
        ]


class _Files(FileConfigSource):
    def load_config(self, config_path: str) -> ConfigResult:
        file = Path(self.path, self._normalize_file_name(config_path))
        text, values = _read_option(file, file.read_bytes())
        header = self._get_header_dict(text)
        return ConfigResult(self.provider, self.full_path(), OmegaConf.create(values), header)


@lru_cache(maxsize=256)
def _read_option(file: Path, content: bytes) -> tuple[str, Any]:
    """Takes any encoding that an editor may have chosen, and keeps names such as `no` as text."""
    text = decode(file, content) if content.strip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n") else ""
    stream = StringIO(text)
    stream.name = str(file)  # For YAML's messages.
    loader = get_yaml_loader()(stream)
    if not (root := loader.get_single_node()) or root.tag.endswith(":null"):
        return text, {}
    if isinstance(root, yaml.ScalarNode):
        raise file_error(file, 1, "an option's file holds lines of the form `key: value`")
    _keep_names(root, loader, "")
    return text, loader.construct_document(root)


def _keep_names(node: yaml.Node, loader: Any, key: str) -> None:
    """Marks as text what YAML would take for a flag or a number, where a name is meant."""
    if isinstance(node, yaml.MappingNode):
        for name, value in node.value:
            _keep_names(name, loader, "name")
            construct = key in ("classes", "hardware") and loader.yaml_constructors.get(name.tag)
            if construct and name.id == "scalar" and str(construct(loader, name)) != name.value:
                name.tag = _TEXT  # Such as null, 007 and 1.10.
            _keep_names(value, loader, str(name.value))
    elif isinstance(node, yaml.SequenceNode):
        among_text = any(each.tag == _TEXT for each in node.value)
        for each in node.value:
            _keep_names(each, loader, "name" if among_text or key == "nodes" else "")
    elif key == "name" and node.value.lower() in _FLAG_WORDS:
        node.tag = _TEXT
