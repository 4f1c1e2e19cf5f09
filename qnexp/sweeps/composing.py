"""Composes configs as Hydra does, but so that a sweep's keys need not suit all of its options."""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path

from hydra.core.config_search_path import SearchPathQuery
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from qnexp.errors import InputError
from qnexp.messages import held_back, warn
from qnexp.settings import SHARED_SCHEDULER_KEYS, unknown_key
from qnexp.shell import pasteable
from qnexp.sweeps.config import CONFIG_DIR, as_typed, holds, is_shared, takes
from qnexp.sweeps.hydra_compat import (
    ConfigLoaderImpl,
    Repository,
    create_config_search_path,
    get_overrides_dirname,
)
from qnexp.sweeps.overrides import TOGETHER, combinations, parse, swept, unpaired

_KEPT_COMPOSITIONS = 512


class Composer(ConfigLoaderImpl):
    """Merging files takes longer than a short run, so each choice of options is merged once."""

    def __init__(self, config_dir: str | None = None, config_path: str | None = None) -> None:
        search_path = create_config_search_path(config_path or str(CONFIG_DIR))
        if config_dir is not None:
            if not Path(config_dir).is_dir():
                raise InputError(f"--config-dir {config_dir}: no such directory")
            folder = f"file://{Path(config_dir).absolute()}"
            search_path.prepend("command-line", folder, SearchPathQuery(provider="schema"))
        super().__init__(search_path)
        self.repository = Repository(search_path)
        self._merged: dict[tuple[str | None, ...], bytes] = {}
        self._said: set[str] = set()

    def load_configuration(
        self,
        config_name: str | None,
        overrides: list[str],
        run_mode: RunMode,
        from_shell: bool = True,
        validate_sweep_overrides: bool = True,
    ) -> DictConfig:
        """The config of a single run, or of a sweep as a whole."""
        parsed = list(map(parse, unpaired(overrides)))
        if validate_sweep_overrides:
            self.validate_sweep_overrides_legal(parsed, run_mode, from_shell)
        config = self._with_options(config_name, parsed)
        for override in self._settings(parsed):
            # Which options a sweep's jobs have is open yet, so they judge its keys.
            if run_mode == RunMode.RUN or holds(config, override) or _adds(override):
                self._apply(override, config)
        return _recorded(config, parsed)

    def load_sweep_config(
        self, master_config: DictConfig, sweep_overrides: list[str]
    ) -> DictConfig:
        """The config of one job, without the keys that only the sweep's other options take."""
        sweep = master_config.hydra
        parsed = list(map(parse, unpaired([*as_typed(sweep.overrides.hydra), *sweep_overrides])))
        config = self._with_options(sweep.job.config_name, parsed)
        for override in self._settings(parsed):
            others = [] if takes(config, override) else self._other_options(sweep, config, parsed)
            if any(takes(other, override) for other in others):
                parsed.remove(override)
            else:
                self._apply(override, config, *others)
        config.hydra.mode = RunMode.MULTIRUN
        OmegaConf.copy_cache(master_config, config)  # Holds the time in the sweep's name.
        return _recorded(config, parsed)

    def jobs(self, master_config: DictConfig) -> list[list[str]]:
        """Each job's overrides: those typed, and those that its options list as `params`."""
        sweep = master_config.hydra
        typed, listed = as_typed(sweep.overrides.task), _params(sweep)
        fixed = {parse(text).key_or_group for text in typed}
        own = list(map(parse, as_typed(sweep.overrides.hydra)))
        known: dict[tuple[str, ...], list[str]] = {}

        def extended(job: list[str], done: list[str]) -> Iterator[list[str]]:
            choices = tuple(text for text in unpaired(job) if self._is_choice(parse(text)))
            if choices not in known:
                config = self._with_options(sweep.job.config_name, [*own, *map(parse, choices)])
                known[choices] = _params(config.hydra)
                for part in ("launcher", "sweeper"):
                    if config.hydra[part]._target_ != sweep[part]._target_:
                        self._warn_once(f"hydra/{part} has no effect in an option that is swept")
            more = [p for p in known[choices] if p not in done and _key(p) not in fixed]
            if not more:
                yield job
                return
            kept = [text for text in job if _key(text) not in map(_key, more)]
            for added in combinations(more, self):
                yield from extended([*added, *kept], [*done, *more])

        for place, text in enumerate(typed):
            if parse(text).is_sweep_override() and "{" not in text:
                for later in typed[place + 1 :]:
                    if _key(later) == _key(text) and "{" not in later:
                        self._warn_once(f"{text} has no effect, because {later} comes later")
        jobs = combinations([*listed, *typed], self)
        return [each for job in jobs for each in extended(job, listed)]

    def _warn_once(self, line: str) -> None:
        if line not in self._said:
            self._said.add(line)
            warn(line)

    def _with_options(self, name: str | None, parsed: Sequence[Override]) -> DictConfig:
        """A new config, with the chosen options and Hydra's own settings."""
        choices = [each for each in parsed if self._is_choice(each)]
        key = name, *(each.input_line for each in choices)
        if key not in self._merged:
            for choice in choices:
                self._check_choice(choice)
            lines = [str(each.input_line) for each in choices if not each.is_sweep_override()]
            if len(self._merged) >= _KEPT_COMPOSITIONS:
                self._merged.clear()
            with held_back() as said:  # Hydra reads a file more than once.
                config = super().load_configuration(name, lines, RunMode.MULTIRUN)
            for line in said.lines:
                self._warn_once(line)
            self._merged[key] = pickle.dumps(config)  # Loading is quicker than a deep copy.
        copy: DictConfig = pickle.loads(self._merged[key])
        return copy

    def _other_options(
        self, sweep: DictConfig, config: DictConfig, job: list[Override]
    ) -> list[DictConfig]:
        """The job's config under each option of each swept group."""
        others = []
        for text in [*_params(sweep), *_params(config.hydra), *as_typed(sweep.overrides.task)]:
            if parse(text).is_discrete_sweep() and (
                self._is_choice(parse(text)) or _key(text) == TOGETHER
            ):
                for value in swept(text, self):
                    other = {_key(each): parse(each) for each in unpaired([value])}
                    kept = [each for each in job if each.key_or_group not in other]
                    others.append([*kept, *other.values()])
        return [self._with_options(sweep.job.config_name, other) for other in others]

    def _is_choice(self, override: Override) -> bool:
        key = override.key_or_group
        return override.is_hydra_override() or (
            "." not in key
            and self.repository.group_exists(key)
            and not isinstance(override.value(), dict)
        )

    def _check_choice(self, override: Override) -> None:
        named = override.is_sweep_override() or isinstance(override.value(), str | list)
        if not (named or override.is_delete()) and self.repository.group_exists(
            override.key_or_group
        ):
            raise InputError(not_an_option(override, self))

    def _settings(self, parsed: Sequence[Override]) -> list[Override]:
        return [each for each in parsed if not (each.is_sweep_override() or self._is_choice(each))]

    def _apply(self, override: Override, config: DictConfig, *others: DictConfig) -> None:
        if not (holds(config, override) or _adds(override) or override.is_delete()):
            if not (is_shared(override) or takes(config, override)):
                raise InputError(unknown_setting(override.key_or_group, [config, *others]))
            override = parse(f"++{override.input_line}")
        self._apply_overrides_to_config([override], config)


def _params(hydra: DictConfig) -> list[str]:
    """The sweeps that a config file lists under `hydra.sweeper.params`."""
    return [f"{key}={values}" for key, values in (hydra.sweeper.get("params") or {}).items()]


def _key(text: str) -> str:
    return parse(text).key_or_group


def _adds(override: Override) -> bool:
    return override.is_add() or override.is_force_add()


def _recorded(config: DictConfig, parsed: Sequence[Override]) -> DictConfig:
    """Fills in what Hydra notes about the command line."""
    own = [each for each in parsed if not each.is_hydra_override()]
    config.hydra.overrides.task = [each.input_line for each in own]
    style = config.hydra.job.config.override_dirname
    config.hydra.job.override_dirname = get_overrides_dirname(
        own, style.exclude_keys, style.item_sep, style.kv_sep
    )
    return config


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


def typing_hints(overrides: Iterable[str], message: str | None) -> Iterator[str]:
    """For values that Hydra took as text. With a `message`, only for the keys that it names."""
    for text in overrides:
        key, _, value = text.lstrip("+").partition("=")
        if value in ("none", "None"):
            if f"{key}=none" in message.lower() if message else "." in key:
                yield f"For no value, write {key}=null"
        elif "*" in value and f"{key}=" in (message or ""):
            yield f"To sweep over what a pattern matches, write -m '{key}=glob({value})'"
