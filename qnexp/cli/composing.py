"""Composes configs as Hydra does, but so that a sweep's keys need not suit all of its options."""

import pickle
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from pathlib import Path

from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from qnexp.cli.groups import CONFIG_DIR
from qnexp.cli.keys import as_typed, holds, is_shared, takes
from qnexp.cli.mistakes import not_an_option, unknown_setting
from qnexp.errors import InputError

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
        self._merged: dict[tuple[str | None, ...], bytes] = {}

    def load_configuration(
        self,
        config_name: str | None,
        overrides: list[str],
        run_mode: RunMode,
        from_shell: bool = True,
        validate_sweep_overrides: bool = True,
    ) -> DictConfig:
        """The config of a single run, or of a sweep as a whole."""
        parsed = list(map(_parsed, overrides))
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
        parsed = [_parsed(text) for text in (*as_typed(sweep.overrides.hydra), *sweep_overrides)]
        config = self._with_options(sweep.job.config_name, parsed)
        for override in self._settings(parsed):
            others = [] if takes(config, override) else list(self._other_options(sweep, parsed))
            if any(takes(other, override) for other in others):
                parsed.remove(override)
            else:
                self._apply(override, config, *others)
        config.hydra.mode = RunMode.MULTIRUN
        OmegaConf.copy_cache(master_config, config)  # Holds the time in the sweep's name.
        return _recorded(config, parsed)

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
            config = super().load_configuration(name, lines, RunMode.MULTIRUN)
            self._merged[key] = pickle.dumps(config)  # Loading is quicker than a deep copy.
        copy: DictConfig = pickle.loads(self._merged[key])
        return copy

    def _other_options(self, sweep: DictConfig, job: list[Override]) -> Iterator[DictConfig]:
        """The job's config under each option of each swept group."""
        listed = (sweep.sweeper.get("params") or {}).items()
        for text in [f"{key}={values}" for key, values in listed] + as_typed(sweep.overrides.task):
            swept = _parsed(text)
            if swept.is_discrete_sweep() and self._is_choice(swept):
                for option in swept.sweep_string_iterator():
                    other = _parsed(f"{swept.get_key_element()}={option}")
                    changed = [other if o.key_or_group == swept.key_or_group else o for o in job]
                    yield self._with_options(sweep.job.config_name, changed)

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
            override = _parsed(f"++{override.input_line}")
        self._apply_overrides_to_config([override], config)


def _adds(override: Override) -> bool:
    return override.is_add() or override.is_force_add()


@cache
def _parser() -> OverridesParser:
    return OverridesParser.create()


@lru_cache(maxsize=4096)
def _parsed(text: str) -> Override:
    return _parser().parse_overrides([text])[0]


def _recorded(config: DictConfig, parsed: Sequence[Override]) -> DictConfig:
    """Fills in what Hydra notes about the command line."""
    own = [each for each in parsed if not each.is_hydra_override()]
    config.hydra.overrides.task = [each.input_line for each in own]
    style = config.hydra.job.config.override_dirname
    config.hydra.job.override_dirname = get_overrides_dirname(
        own, style.exclude_keys, style.item_sep, style.kv_sep
    )
    return config
