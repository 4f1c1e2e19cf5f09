"""A few plain lines for what is wrong with a command line."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from qnexp.cli.groups import CONFIG_DIR
from qnexp.errors import InputError
from qnexp.settings import SHARED_SCHEDULER_KEYS, unknown_key
from qnexp.shell import pasteable

_PLUGINS = {"submitit": "hydra-submitit-launcher", "optuna": "hydra-optuna-sweeper"}


@contextmanager
def explained() -> Iterator[None]:
    """Turns Hydra's errors into `InputError`s."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise InputError(_explain(error)) from None


def _explain(error: Exception) -> str:
    lines = [line for line in (str(error) or str(error.__cause__)).splitlines() if line.strip()]
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        package = _PLUGINS.get(option.partition("_")[0])
        if package and option in ("optuna", "submitit_slurm", "submitit_local"):
            return f"this {group} needs a plugin: {pasteable('pip', 'install', package)}"
        if error.options:
            return f"{group}={option}: unknown option; choose from {', '.join(error.options)}"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r} ({lines[0]}); write group=option or key=value"
    if "Ambiguous value" in str(error):
        return f"{lines[0]}\nTo sweep over several values, add --multirun"
    if "does not support sweep type" in str(error):
        return "interval(...) needs a sweeper that searches it, such as hydra/sweeper=optuna"
    return "\n".join(lines[:4])


def unknown_setting(key: str, configs: Sequence[DictConfig]) -> str:
    """`configs` are the job's, and those under the sweep's other options."""
    parent, _, name = key.rpartition(".")
    nodes = [OmegaConf.select(config, parent) for config in configs]
    if not (siblings := [node for node in nodes if isinstance(node, DictConfig)]):
        parent, name, siblings = "", key, list(configs)
    known = {str(each) for node in siblings for each in node} - {"_target_", "hydra"}
    if parent == "scheduler":
        known |= set(get_close_matches(name, SHARED_SCHEDULER_KEYS, n=1))
    message = f"{parent}.{unknown_key(name, known)}".lstrip(".")
    files = sorted((CONFIG_DIR / parent).glob("*.yaml")) if parent.isidentifier() else ()
    if owners := [file.stem for file in files if f"\n{name}:" in file.read_text("utf-8")]:
        return f"{message}\nIt is a key of {parent}={' and '.join(owners[:3])}"
    return message


def not_an_option(override: Override, loader: ConfigLoaderImpl) -> str:
    """For a number, flag or null given to a group, as in `retries=1`."""
    group, text = override.key_or_group, override.get_value_element_as_str()
    options = loader.get_group_options(group)
    message = f"{group}={text}: {group} is a group; choose from {', '.join(options)}"
    default = loader.load_configuration("config", [], RunMode.RUN).get(group)
    keys = [str(key) for key in default or () if key != "_target_"]
    if not keys:
        return message
    if len(keys) > 1:
        return f"{message}, or set {group}.KEY={text}, where KEY is one of {', '.join(keys)}"
    for option in options:
        values = loader.load_configuration("config", [f"{group}={option}"], RunMode.RUN)[group]
        if repr(values.get(keys[0])) == repr(override.value()):
            return f"{message}. Write {group}={option} or {group}.{keys[0]}={text}"
    return f"{message}, or set {group}.{keys[0]}={text}"


def null_hints(overrides: Iterable[str], message: str | None) -> list[str]:
    """Hydra reads Python's None as text. With a `message`, only for the keys that it names."""
    keys = [found[1] for text in overrides if (found := re.fullmatch(r"\+*(.+)=[Nn]one", text))]
    return [
        f"For no value, write {key}=null"
        for key in keys
        if (f"{key}=none" in message.lower() if message else "." in key)
    ]
