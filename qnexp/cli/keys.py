"""Which keys a job's options take."""

import inspect

from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, ListConfig, OmegaConf

from qnexp.cli.groups import constructor, parameters
from qnexp.cli.user_code import make_importable
from qnexp.settings import SHARED_SCHEDULER_KEYS, Settings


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
        if not (isinstance(target, type) and issubclass(target, Settings)):
            arguments = inspect.signature(target).parameters.values()
            if any(each.kind == each.VAR_KEYWORD for each in arguments):
                return True
    return name in parameters(target)


def is_shared(override: Override) -> bool:
    group, _, name = override.key_or_group.partition(".")
    return group == "scheduler" and name in SHARED_SCHEDULER_KEYS


def as_typed(overrides: ListConfig) -> list[str]:
    """Reading Hydra's list of them one by one would resolve any `${...}` in them."""
    return list(map(str, OmegaConf.to_container(overrides) or ()))
