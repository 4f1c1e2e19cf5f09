"""Composes configs as Hydra does, but leaves it to each option's class to judge its keys."""

import pickle
import re
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from hydra.core.utils import setup_globals
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.plugins.config_source import ConfigResult
from hydra.types import RunMode
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import InterpolationKeyError, MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from qnexp import CONFIG_DIR
from qnexp.errors import InputError
from qnexp.settings import unknown_key
from qnexp.shell import pasteable
from qnexp.sweeps.hydra_compat import Loader
from qnexp.sweeps.order import GROUPS, Order
from qnexp.sweeps.overrides import argument_of, key_of, parse, unpaired

_INTO_A_LIST = re.compile(r"\[|\.\d+\b")
_OPEN_CHOICES = ("physics", "scheduler", "retries", "experiment")
"""The groups in which config.yaml chooses no option."""


def prepare_hydra() -> None:
    """Leaves Hydra's global instance alone, which a notebook may be using."""
    hydra.version.setbase("1.3")
    setup_globals()
    OmegaConf.register_new_resolver(
        "qnexp.token", lambda: secrets.token_hex(3), use_cache=True, replace=True
    )


class Merged(NamedTuple):
    """The files of one choice of options."""

    pickled: bytes
    """Their config. Loading it is quicker than a deep copy."""
    listed: frozenset[str]
    """Its dotted keys."""
    typed: frozenset[str]
    """Those that the user states in their own files, and Hydra's keys on the command line."""
    params: list[str]
    """The sweeps that they list."""


class Composer(Loader):
    """Merging files takes longer than a short run, so each choice of options is merged once."""

    def __init__(self, config_dir: str | None = None, config_path: str | None = None) -> None:
        self.folder = None if config_dir is None else _checked_folder(config_dir)
        super().__init__(config_path or CONFIG_DIR, self.folder)
        self.given: dict[str, Any] = {}
        """As in `Order`."""
        self._merged: dict[tuple[str | None, ...], Merged] = {}
        prepare_hydra()

    def load_configuration(
        self,
        config_name: str | None,
        overrides: list[str],
        run_mode: RunMode,
        from_shell: bool = True,
        validate_sweep_overrides: bool = True,
    ) -> DictConfig:
        """The config of one run, or of a sweep as a whole."""
        parsed = list(map(parse, unpaired(overrides)))
        if validate_sweep_overrides:
            self.validate_sweep_overrides_legal(parsed, run_mode, from_shell)
        merged = self._merge(config_name, parsed)
        config: DictConfig = pickle.loads(merged.pickled)
        for override in parsed:
            if not (override.is_sweep_override() or self._is_choice(override)):
                self.apply(parse(_admitted(str(override.input_line), merged.listed)), config)
        own = [each for each in parsed if not each.is_hydra_override()]
        config.hydra.overrides.task = [each.input_line for each in own]
        style = config.hydra.job.config.override_dirname
        named = sorted(str(o.input_line) for o in own if o.key_or_group not in style.exclude_keys)
        config.hydra.job.override_dirname = style.item_sep.join(named).replace("=", style.kv_sep)
        return config

    def order(self, config: DictConfig) -> Order:
        """What the config of one run asks for."""
        runtime, overrides = config.hydra.runtime, as_typed(config.hydra.overrides.task)
        merged, values = self.merged(config, overrides), _resolved(config)
        typed = set(map(argument_of, overrides))
        added = {argument_of(text) for text in overrides if text.startswith("+")}
        # ppo.imitate=NAME gets the class and the keys that scheduler=NAME would.
        name = values.get("ppo", {}).get("imitate")
        if isinstance(name, str) and name in self.get_group_options("scheduler"):
            others = [text for text in overrides if key_of(text).partition(".")[0] != "scheduler"]
            teacher = _resolved(self.load_sweep_config(config, [*others, f"scheduler={name}"]))
            for settings in filter(None, (values["ppo"], values["scheduler"].get("ppo"))):
                settings["imitate"] = teacher["scheduler"]
        return Order(
            values,
            {group: runtime.choices.get(group) for group in GROUPS},
            overrides,
            presets=merged.listed - merged.typed - typed,
            unlisted=frozenset(typed - added - merged.listed),
            cwd=Path(runtime.cwd),
            folders=[self.folder, self.folder.parent] if self.folder else [],
            given=self.given,
        )

    def merged(self, config: DictConfig, overrides: Sequence[str]) -> Merged:
        """The files that these overrides choose, beside the config's own settings of Hydra."""
        words = unpaired([*as_typed(config.hydra.overrides.hydra), *overrides])
        return self._merge(config.hydra.job.config_name, list(map(parse, words)))

    def _merge(self, name: str | None, parsed: Sequence[Override]) -> Merged:
        chosen = sorted(filter(self._is_choice, parsed), key=Override.is_hydra_override)
        lines = [str(each.input_line) for each in chosen if self._names_a_file(each)]
        if (key := (name, *lines)) not in self._merged:
            self.loaded.clear()
            config = super().load_configuration(name, lines, RunMode.MULTIRUN)
            self._refuse_shadowed(config.hydra.runtime.choices)
            own = (_keys(each.config) for each in self.loaded if _is_users(each))
            typed = frozenset(map(key_of, lines)).union(*own)
            pickled = cloudpickle.dumps(config)  # Hydra reloads its plugins' classes in a worker.
            self._merged[key] = Merged(pickled, _keys(config), typed, params(config))
        return self._merged[key]

    def _is_choice(self, override: Override) -> bool:
        """Whether it decides which files are merged, or is one of Hydra's own settings."""
        key = override.key_or_group
        is_group = "." not in key and (key in GROUPS or self.repository.group_exists(key))
        return override.is_hydra_override() or (is_group and not isinstance(override.value(), dict))

    def _names_a_file(self, choice: Override) -> bool:
        """Refuses a number or a flag that is given to a group, as in `retries=1`."""
        group, value = choice.key_or_group, choice.value()
        if choice.is_sweep_override() or (value is None and group in _OPEN_CHOICES):
            return False
        if isinstance(value, str | list) or choice.is_delete() or group not in GROUPS:
            return True
        text, options = choice.get_value_element_as_str(), ", ".join(self.get_group_options(group))
        advice = f", or set retries.max={text}" if group == "retries" else ""
        raise InputError(f"{group}={text}: {group} is a group; choose from {options}{advice}")

    def _refuse_shadowed(self, choices: DictConfig) -> None:
        """Hydra silently prefers a packaged option to the user's file of the same name."""
        for group in GROUPS if self.folder else ():
            name = f"{group}/{choices.get(group)}.yaml"
            theirs, ours = Path(str(self.folder), name), CONFIG_DIR / name
            if theirs.exists() and ours.exists() and theirs.read_bytes() != ours.read_bytes():
                raise InputError(f"{theirs}: qnexp has an option of that name; rename your file")


def _admitted(text: str, listed: frozenset[str]) -> str:
    """An option's file lists few of its keys, so the others need no `+`."""
    key = key_of(text)
    if text.startswith(("+", "~")) or key in listed or _INTO_A_LIST.search(key):
        return text
    group, parent = key.partition(".")[0], key.rpartition(".")[0]
    if group in GROUPS and argument_of(text) not in listed:
        return f"++{text}"
    known = {each for each in listed if each.rpartition(".")[0] == parent} - {"hydra"}
    if group in GROUPS and not known:
        raise InputError(f"{key}: unknown key; to add it, write +{text}")
    raise InputError(unknown_key(key, known or GROUPS))


def _checked_folder(config_dir: str) -> Path:
    folder = Path(config_dir).absolute()
    if not folder.is_dir():
        raise InputError(f"--config-dir {config_dir}: no such directory")
    if run := _run_of(folder):  # Hydra would take qnexp's config.yaml for it, without a word.
        raise InputError(
            f"--config-dir adds options, and cannot run the config stored in {folder}. "
            f"To repeat that run: {pasteable('qnexp', 'rerun', run)}"
        )
    return folder


def _run_of(folder: Path) -> Path | None:
    """The run whose stored config the folder holds, if it holds one."""
    run = folder.parent if folder.name == ".hydra" else folder
    return run if (folder / "config.yaml").exists() and (run / "run.json").exists() else None


def _is_users(loaded: ConfigResult) -> bool:
    scheme, _, folder = loaded.path.partition("://")
    if scheme != "file":
        return loaded.provider.startswith("hydra.searchpath")
    return Path(folder) != CONFIG_DIR and not _run_of(Path(folder))


def _keys(config: Any, prefix: str = "") -> frozenset[str]:
    node = OmegaConf.to_container(config) if OmegaConf.is_config(config) else config
    if not isinstance(node, dict):
        return frozenset()
    below = (_keys(value, f"{prefix}{key!s}.") for key, value in node.items())
    return frozenset(f"{prefix}{key!s}" for key in node).union(*below)


def _resolved(config: DictConfig) -> dict[str, Any]:
    """Without Hydra's own part, some of whose values are known only once a run has started."""
    with as_if_running(config):
        values = {str(key): config[key] for key in config if key != "hydra"}
        for key, node in values.items():
            if OmegaConf.is_config(node):
                values[key] = OmegaConf.to_container(node, resolve=True, throw_on_missing=True)
            if key in (*GROUPS, "wandb") and not isinstance(values[key], dict):
                raise InputError(f"{key}={node}: is a group of keys; set {key}.KEY=VALUE")
    return values


def as_typed(overrides: ListConfig) -> list[str]:
    """Reading Hydra's list of them one by one would resolve any `${...}` in them."""
    return list(map(str, OmegaConf.to_container(overrides) or ()))


def as_list(value: Any) -> list[Any]:
    """The values of a key that takes one value, a list of them, or null."""
    return list(value) if isinstance(value, list | ListConfig) else [] if value is None else [value]


def params(config: DictConfig) -> list[str]:
    """The sweeps that a config lists under `hydra.sweeper.params`, as overrides."""
    return [f"{key}={each}" for key, each in (config.hydra.sweeper.get("params") or {}).items()]


@contextmanager
def as_if_running(config: DictConfig) -> Iterator[None]:
    """Lets `${hydra:...}` and `HydraConfig.get()` see the config, without Hydra's deep copy."""
    shared: Any = HydraConfig.instance()
    before, shared.cfg = shared.cfg, config
    try:
        yield
    finally:
        shared.cfg = before


@contextmanager
def explained() -> Iterator[None]:
    """Turns Hydra's errors into `InputError`s."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise InputError(_explain(error)) from None


def _explain(error: Exception) -> str:
    lines = [line for line in (str(error) or str(error.__cause__)).splitlines() if line.strip()]
    match error:
        case MissingMandatoryValue():
            return f"{error.full_key}: a value is required"
        case InterpolationKeyError():
            return f"{error.full_key}: {lines[0]}; ${{...}} can refer only to a key that is set"
        case OverrideParseException():
            return f"cannot read {error.override!r} ({lines[0]}); write group=option or key=value"
        case MissingConfigException(missing_cfg_file=str(file)):
            group, _, option = file.rpartition("/")
            if option in ("optuna", "submitit_slurm", "submitit_local"):
                package = f"hydra-{option.partition('_')[0]}-{group.rpartition('/')[2]}"
                return f"this {group} needs a plugin: {pasteable('pip', 'install', package)}"
            if error.options:
                return f"{group}={option}: unknown option; choose from {', '.join(error.options)}"
    if "Ambiguous value" in str(error):
        return f"{lines[0]}\nTo sweep over several values, add --multirun"
    return "\n".join(lines[:4])
