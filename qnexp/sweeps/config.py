"""The config's groups and options, the packaged ones and a user's, and the keys that each takes."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib import invalidate_caches
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, ListConfig, OmegaConf

from qnexp.errors import InputError
from qnexp.messages import warn
from qnexp.runs.building import construct, constructor, parameters, takes_any_key
from qnexp.settings import SHARED_SCHEDULER_KEYS
from qnexp.shell import pasteable

_PACKAGE = Path(__file__).parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


@cache
def base_config() -> dict[str, Any]:
    """config.yaml before any group is merged in."""
    return dict(yaml.safe_load((CONFIG_DIR / "config.yaml").read_bytes()))


def default_options() -> dict[str, str | None]:
    entries = (entry for entry in base_config()["defaults"] if isinstance(entry, dict))
    return {
        group: option
        for entry in entries
        for group, option in entry.items()
        if not group.startswith("override")
    }


def holds(config: DictConfig, override: Override) -> bool:
    """Whether the config lists the key already."""
    parent, _, name = override.key_or_group.rpartition(".")
    node = OmegaConf.select(config, parent) if parent else config
    if isinstance(node, DictConfig):
        return name.partition("[")[0] in list(node)
    return isinstance(node, ListConfig)


def takes(config: DictConfig, override: Override) -> bool:
    """Whether the option lists the key, or its class has an argument of that name."""
    if holds(config, override):
        return True
    group, _, name = override.key_or_group.partition(".")
    option = OmegaConf.select(config, group)
    if not (isinstance(option, DictConfig) and "_target_" in option):
        return False
    make_importable(config.hydra)
    target = constructor(group, {"_target_": option._target_})
    if override.is_add() or override.is_force_add():
        name = name.partition(".")[0]
        if takes_any_key(target):
            return True
    return name in parameters(target)


def is_shared(override: Override) -> bool:
    group, _, name = override.key_or_group.partition(".")
    return group == "scheduler" and name in SHARED_SCHEDULER_KEYS


def as_typed(overrides: ListConfig) -> list[str]:
    """Reading Hydra's list of them one by one would resolve any `${...}` in them."""
    return list(map(str, OmegaConf.to_container(overrides) or ()))


def unused_scheduler_keys(values: Mapping[str, Any]) -> set[str]:
    """Those that this scheduler does not take."""
    return set(SHARED_SCHEDULER_KEYS) - parameters(constructor("scheduler", values))


def scheduler_node(values: Mapping[str, Any], warns: bool) -> dict[str, Any]:
    """Just what the scheduler's class is given."""
    unused = unused_scheduler_keys(values)
    for key in sorted(unused):
        if values.get(key) is not None:
            _check_unused(key, values[key])
            if warns:
                warn(f"scheduler.{key} has no effect on this scheduler")
    ignored = unused | {key for key in SHARED_SCHEDULER_KEYS if values.get(key) is None}
    return {key: values[key] for key in values if key not in ignored}


def _check_unused(key: str, value: object) -> None:
    """A value that this scheduler ignores must still suit the one that would take it."""
    for file in sorted((CONFIG_DIR / "scheduler").glob("*.yaml")):
        option = yaml.safe_load(file.read_bytes())
        if key in option:
            construct("scheduler", constructor("scheduler", option), {key: value})
            return


def make_importable(hydra: DictConfig) -> None:
    """Let `_target_` name a module in the working directory, or in or beside a config dir."""
    folders = _config_dirs(hydra)
    for folder in (Path(hydra.runtime.cwd), *folders, *(folder.parent for folder in folders)):
        if str(folder) not in sys.path:
            sys.path.append(str(folder))


@contextmanager
def imports_forgotten() -> Iterator[None]:
    """So that a later sweep in this process reads the user's files anew, as a command would."""
    path, loaded = list(sys.path), set(sys.modules)
    invalidate_caches()
    try:
        yield
    finally:
        folders = [Path.cwd(), *(Path(each) for each in sys.path if each not in path)]
        for name in sys.modules.keys() - loaded:
            if _is_imported_from(name, folders):
                del sys.modules[name]
        sys.path[:] = path


def _is_imported_from(module: str, folders: list[Path]) -> bool:
    file, package = getattr(sys.modules[module], "__file__", None), module.partition(".")[0]
    return (
        package != "qnexp"
        and str(file).endswith(".py")
        and any(
            Path(str(file)).is_relative_to(folder / place)
            for folder in folders
            for place in (package, f"{package}.py")
        )
    )


def warn_of_shadowed_options(hydra: DictConfig) -> None:
    """Hydra silently prefers a packaged option to the user's file of the same name."""
    _refuse_stored_config(hydra)
    for group in default_options():
        option = Path(group, f"{hydra.runtime.choices.get(group)}.yaml")
        for folder in _config_dirs(hydra):
            if (folder / option).exists() and (CONFIG_DIR / option).exists():
                warn(
                    f"{folder / option} is ignored, because qnexp has an option of that name; "
                    "rename your file"
                )


def _refuse_stored_config(hydra: DictConfig) -> None:
    """Hydra would take qnexp's config.yaml for that of the run in --config-dir, without a word."""
    for folder in _config_dirs(hydra):
        run = folder.parent if folder.name == ".hydra" else folder
        if (folder / "config.yaml").exists() and (run / "run.json").exists():
            raise InputError(
                f"--config-dir adds options, and cannot run the config stored in {folder}. "
                f"To repeat that run: {pasteable('qnexp', 'rerun', run)}"
            )


def _config_dirs(hydra: DictConfig) -> list[Path]:
    sources = hydra.runtime.config_sources
    return [Path(source.path) for source in sources if source.provider == "command-line"]
