"""Composes configs as Hydra does, but leaves it to each option's class to judge its keys."""

import pickle
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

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

from qnexp.errors import InputError
from qnexp.messages import held_back, warn
from qnexp.settings import unknown_key
from qnexp.shell import pasteable
from qnexp.sweeps import CONFIG_DIR
from qnexp.sweeps.hydra_compat import Loader
from qnexp.sweeps.order import GROUPS, Order
from qnexp.sweeps.overrides import combinations, key_of, parse, unpaired

_KEPT_COMPOSITIONS = 512
_PLUGINS = {"submitit": "hydra-submitit-launcher", "optuna": "hydra-optuna-sweeper"}
_OPEN_CHOICES = ("physics", "scheduler", "retries", "experiment")
"""The groups in which config.yaml chooses no option."""


def prepare_hydra() -> None:
    """Leaves Hydra's global instance alone, which a notebook may be using."""
    hydra.version.setbase("1.3")
    setup_globals()
    OmegaConf.register_new_resolver(
        "qnexp.token", lambda: secrets.token_hex(3), use_cache=True, replace=True
    )


class _Merged(NamedTuple):
    """The files of one choice of options."""

    pickled: bytes
    """Their config. Loading it is quicker than a deep copy."""
    listed: frozenset[str]
    """Its dotted keys."""
    typed: frozenset[str]
    """Those that the user's own files state."""


class Composer(Loader):
    """Merging files takes longer than a short run, so each choice of options is merged once."""

    def __init__(self, config_dir: str | None = None, config_path: str | None = None) -> None:
        self.folder = None if config_dir is None else _checked_folder(config_dir)
        super().__init__(config_path or CONFIG_DIR, self.folder)
        self._merged: dict[tuple[str | None, ...], _Merged] = {}
        self._said: set[str] = set()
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
            if not (override.is_sweep_override() or self.is_choice(override)):
                self.apply(self._admitted(override, merged, config), config)
        own = [each for each in parsed if not each.is_hydra_override()]
        config.hydra.overrides.task = [each.input_line for each in own]
        style = config.hydra.job.config.override_dirname
        named = sorted(str(o.input_line) for o in own if o.key_or_group not in style.exclude_keys)
        config.hydra.job.override_dirname = style.item_sep.join(named).replace("=", style.kv_sep)
        return config

    def order(self, config: DictConfig) -> Order:
        """What the config of one run asks for."""
        runtime, overrides = config.hydra.runtime, as_typed(config.hydra.overrides.task)
        merged, parsed = self._merged_for(config), list(map(parse, overrides))
        typed = {_argument(each.key_or_group) for each in parsed if not self.is_choice(each)}
        added = {_argument(each.key_or_group) for each in parsed if _adds(each)}
        values = _resolved(config)
        if isinstance(name := values.get("ppo", {}).get("imitate"), str):
            self._name_teacher(name, values, config)
        cwd, own = Path(runtime.cwd), [self.folder, self.folder.parent] if self.folder else []
        return Order(
            values,
            {group: runtime.choices.get(group) for group in GROUPS},
            overrides,
            presets=merged.listed - merged.typed - typed,
            unlisted=frozenset(typed - added - merged.listed),
            cwd=cwd,
            folders=[cwd, *own],
        )

    def is_typed(self, key: str, config: DictConfig) -> bool:
        """Whether the user set this key of Hydra's own."""
        typed = map(key_of, as_typed(config.hydra.overrides.hydra))
        return key in typed or key in self._merged_for(config).typed

    def combinations(self, sweep: DictConfig) -> list[list[str]]:
        """Each run's overrides: those typed, and those that its options list as `params`."""
        settings = sweep.hydra
        typed, listed = as_typed(settings.overrides.task), swept_params(settings)
        fixed = set(map(key_of, typed))
        known: dict[tuple[str, ...], list[str]] = {}

        def extended(run: list[str], done: list[str]) -> Iterator[list[str]]:
            choices = tuple(text for text in unpaired(run) if self.is_choice(parse(text)))
            if choices not in known:
                own = self.load_sweep_config(sweep, list(choices)).hydra
                known[choices] = swept_params(own)
                for part in ("launcher", "sweeper"):
                    if own[part]["_target_"] != settings[part]["_target_"]:
                        self._warn_once(f"hydra/{part} has no effect in an option that is swept")
            more = [each for each in known[choices] if not (each in done or key_of(each) in fixed)]
            if not more:
                yield list(unpaired(run))
                return
            kept = [text for text in run if key_of(text) not in map(key_of, more)]
            for added in combinations(more, self):
                yield from extended([*added, *kept], [*done, *more])

        for place, text in enumerate(typed):
            if parse(text).is_sweep_override() and "{" not in text:
                for later in typed[place + 1 :]:
                    if key_of(later) == key_of(text) and "{" not in later:
                        self._warn_once(f"{text} has no effect, because {later} comes later")
        runs = combinations([*listed, *typed], self)
        return [each for run in runs for each in extended(run, listed)]

    def is_choice(self, override: Override) -> bool:
        """Whether it decides which files are merged, or is one of Hydra's own settings."""
        key = override.key_or_group
        return override.is_hydra_override() or (
            "." not in key
            and (key in GROUPS or self.repository.group_exists(key))
            and not isinstance(override.value(), dict)
        )

    def _merged_for(self, config: DictConfig) -> _Merged:
        typed = config.hydra.overrides
        overrides = [*as_typed(typed.hydra), *as_typed(typed.task)]
        return self._merge(config.hydra.job.config_name, list(map(parse, overrides)))

    def _merge(self, name: str | None, parsed: Sequence[Override]) -> _Merged:
        chosen = [each for each in parsed if self.is_choice(each)]
        chosen.sort(key=Override.is_hydra_override)
        key = name, *(each.input_line for each in chosen)
        if key not in self._merged:
            if len(self._merged) >= _KEPT_COMPOSITIONS:
                self._merged.clear()
            lines = [str(each.input_line) for each in chosen if self._names_a_file(each)]
            self.loaded.clear()
            with held_back() as said:  # Hydra reads a file more than once.
                config = super().load_configuration(name, lines, RunMode.MULTIRUN)
            self._refuse_shadowed(config.hydra.runtime.choices)
            for line in said.lines:
                self._warn_once(line)
            own = [each.config for each in self.loaded if _is_users(each)]
            typed = frozenset().union(*map(_keys, own))
            self._merged[key] = _Merged(pickle.dumps(config), _keys(config), typed)
        return self._merged[key]

    def _names_a_file(self, choice: Override) -> bool:
        """Refuses a number or a flag that is given to a group, as in `retries=1`."""
        group, value = choice.key_or_group, choice.value()
        if choice.is_sweep_override() or (value is None and group in _OPEN_CHOICES):
            return False
        if isinstance(value, str | list) or choice.is_delete() or group not in GROUPS:
            return True
        text, options = choice.get_value_element_as_str(), ", ".join(self.get_group_options(group))
        key = "retries.max" if group == "retries" else f"{group}.KEY"
        advice = "" if group == "experiment" else f", or set {key}={text}"
        raise InputError(f"{group}={text}: {group} is a group; choose from {options}{advice}")

    def _admitted(self, override: Override, merged: _Merged, config: DictConfig) -> Override:
        """An option's file lists few of its keys, so the others need no `+`."""
        key = override.key_or_group
        if _adds(override) or override.is_delete() or key in merged.listed:
            return override
        group, _, name = key.partition(".")
        if group in GROUPS and name and _argument(key) not in merged.listed:
            return parse(f"++{override.input_line}")
        parent, _, name = key.rpartition(".")
        node = OmegaConf.select(config, parent) if parent else config
        if isinstance(node, ListConfig) or "[" in name:
            return override
        if not isinstance(node, DictConfig):
            if _argument(key) in merged.listed:
                raise InputError(f"{key}: unknown key; to add it, write +{override.input_line}")
            parent, name, node = "", key, config
        known = {str(each) for each in node} - {"hydra"}
        raise InputError(f"{parent}.{unknown_key(name, known)}".lstrip("."))

    def _name_teacher(self, name: str, values: dict[str, Any], config: DictConfig) -> None:
        """`ppo.imitate=NAME` gets the class and the keys that `scheduler=NAME` would."""
        if name in self.get_group_options("scheduler"):
            typed = as_typed(config.hydra.overrides.task)
            others = [text for text in typed if key_of(text).partition(".")[0] != "scheduler"]
            teacher = _resolved(self.load_sweep_config(config, [*others, f"scheduler={name}"]))
            for settings in filter(None, (values["ppo"], values["scheduler"].get("ppo"))):
                settings["imitate"] = teacher["scheduler"]

    def _refuse_shadowed(self, choices: Mapping[str, str | None]) -> None:
        """Hydra silently prefers a packaged option to the user's file of the same name."""
        for group in GROUPS if self.folder else ():
            name = f"{group}/{choices.get(group)}.yaml"
            theirs, ours = Path(str(self.folder), name), CONFIG_DIR / name
            if theirs.exists() and ours.exists() and theirs.read_bytes() != ours.read_bytes():
                raise InputError(f"{theirs}: qnexp has an option of that name; rename your file")

    def _warn_once(self, line: str) -> None:
        if line not in self._said:
            self._said.add(line)
            warn(line)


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


def _argument(key: str) -> str:
    """The key as far as it names an argument of an option's class."""
    return ".".join(key.partition("[")[0].split(".")[:2])


def _adds(override: Override) -> bool:
    return override.is_add() or override.is_force_add()


def _resolved(config: DictConfig) -> dict[str, Any]:
    """Without Hydra's own part, some of whose values are known only once a run has started."""
    try:
        with as_if_running(config):
            values = {str(key): _plain(config[key]) for key in config if key != "hydra"}
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key}: a value is required") from None
    except OmegaConfBaseException as error:
        reason = str(error).splitlines()[0]
        if isinstance(error, InterpolationKeyError):
            reason += "; ${...} can refer only to a key that is set"
        raise InputError(f"{error.full_key}: {reason}") from None
    for group in values.keys() & {*GROUPS, "wandb"}:
        if not isinstance(values[group], dict):
            raise InputError(f"{group}={values[group]}: is a group of keys; set {group}.KEY=VALUE")
    return values


def _plain(value: Any) -> Any:
    is_node = OmegaConf.is_config(value)
    return OmegaConf.to_container(value, resolve=True, throw_on_missing=True) if is_node else value


def as_typed(overrides: ListConfig) -> list[str]:
    """Reading Hydra's list of them one by one would resolve any `${...}` in them."""
    return list(map(str, OmegaConf.to_container(overrides) or ()))


def swept_params(settings: DictConfig) -> list[str]:
    """The sweeps that a config file lists under `hydra.sweeper.params`."""
    return [f"{key}={values}" for key, values in (settings.sweeper.get("params") or {}).items()]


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
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        if option in ("optuna", "submitit_slurm", "submitit_local"):
            package = _PLUGINS[option.partition("_")[0]]
            return f"this {group} needs a plugin: {pasteable('pip', 'install', package)}"
        if error.options:
            return f"{group}={option}: unknown option; choose from {', '.join(error.options)}"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r} ({lines[0]}); write group=option or key=value"
    if "Ambiguous value" in str(error):
        return f"{lines[0]}\nTo sweep over several values, add --multirun"
    return "\n".join(lines[:4])
