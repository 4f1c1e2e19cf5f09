"""From a composed config to checked objects. Nothing is simulated or written here."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from qnexp.cli.groups import (
    CONFIG_DIR,
    base_config,
    construct,
    constructor,
    default_options,
    unused_scheduler_keys,
)
from qnexp.errors import InputError
from qnexp.identity import recorded
from qnexp.learning.settings import PpoSettings
from qnexp.settings import Count, NonNegative, Settings, unknown_key
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Scheduler
from qnexp.tracking.tracker import Wandb

log = logging.getLogger(__name__)

_SCENARIO_KEYS = ("slots", "seed", "queue_limit", "max_wait_slots")
_NAMED_GROUPS = ("topology", "physics", "arrivals", "dynamics", "scheduler")


class _Retries(Settings):
    max: Count = 0


class _Overlay(Settings):
    milp_similarity: NonNegative | None = None


@dataclass(frozen=True)
class Job:
    """One command line, or one combination of a sweep."""

    config: dict[str, Any]
    """Fully resolved."""
    options: dict[str, str | None]
    """The option chosen in each group."""
    scenario: Scenario
    scheduler: Scheduler
    ppo: PpoSettings
    wandb: Wandb

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The run's identity, with each part named by its option."""
        settings = self.scenario.describe() | recorded("scheduler", self.scheduler)
        return settings | {group: self.options[group] for group in _NAMED_GROUPS}


def build_job(config: DictConfig) -> Job:
    values = _resolved(config)
    _check_layout(values)
    topology, physics, arrivals, dynamics, ppo = (
        _instantiate(group, values[group])
        for group in ("topology", "physics", "arrivals", "dynamics", "ppo")
    )
    _Overlay(milp_similarity=values["milp_similarity"])
    scheduler = _scheduler(values["scheduler"])
    wandb = construct("wandb", Wandb, values["wandb"])
    scenario = Scenario(
        physics=physics,
        arrivals=arrivals,
        dynamics=dynamics,
        retries=construct("retries", _Retries, values["retries"]).max,
        **{key: values[key] for key in _SCENARIO_KEYS},
        network=topology.build(),
    )
    choices = HydraConfig.get().runtime.choices
    options = {group: choices.get(group) for group in default_options()}
    return Job(values, options, scenario, scheduler, ppo, wandb)


def _resolved(config: DictConfig) -> Any:
    try:
        return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key}: a value is required") from None
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None


def _check_layout(values: Mapping[str, Any]) -> None:
    groups = {*default_options(), "wandb"} - {"experiment"}
    known = {*groups, *base_config()} - {"defaults", "hydra"}
    for key in values.keys() - known:
        raise InputError(unknown_key(key, known))
    for key in known - values.keys():
        raise InputError(f"{key}: a value is required")
    for group in groups:
        if not isinstance(values[group], dict):
            raise InputError(f"{group}={values[group]}: is a group of keys; set {group}.KEY=VALUE")


def _instantiate(group: str, values: Mapping[str, Any]) -> Any:
    arguments = {
        key: _instantiate(key, value) if isinstance(value, dict) and "_target_" in value else value
        for key, value in values.items()
        if key != "_target_"
    }
    return construct(group, constructor(group, values), arguments)


def _scheduler(values: Mapping[str, Any]) -> Any:
    shared, unused = base_config()["scheduler"], unused_scheduler_keys(values)
    for key in sorted(unused):
        if values.get(key) is None:
            continue
        _check_shared_key(key, values[key])
        if not in_sweep():
            log.warning("scheduler.%s has no effect on this scheduler", key)
    ignored = unused | {key for key in shared if values.get(key) is None}
    return _instantiate("scheduler", {key: values[key] for key in values if key not in ignored})


def _check_shared_key(key: str, value: object) -> None:
    """A value that this scheduler ignores must still suit the one that would take it."""
    for file in sorted((CONFIG_DIR / "scheduler").glob("*.yaml")):
        option = yaml.safe_load(file.read_bytes())
        if key in option:
            construct("scheduler", constructor("scheduler", option), {key: value})
            return


def in_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN
