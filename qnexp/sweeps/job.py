"""One job: the checked objects that its config names, and its hold on its directory."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, chdir, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

from filelock import FileLock, Timeout
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from pydantic import BeforeValidator, StrictBool

from qnexp.errors import InputError
from qnexp.identity import Description, described
from qnexp.identity.description import GROUPS, canonical, public_class
from qnexp.learning.settings import PpoSettings
from qnexp.network.network import Network
from qnexp.network.origin import with_origin
from qnexp.runs.building import build, construct
from qnexp.runs.record import RECORD, config_text, describe_run
from qnexp.settings import Count, NonNegative, Settings, unknown_key
from qnexp.simulation.scenario import NUMBERS, PARTS, Scenario
from qnexp.simulation.slot import Scheduler
from qnexp.sweeps.config import base_config, default_options, scheduler_node
from qnexp.sweeps.launching import in_sweep, once_in_a_sweep
from qnexp.sweeps.naming import job_name
from qnexp.tracking.tracker import Wandb

_ADDED = {
    "requests": {"_target_": "qnexp.SingleRequests"},
    "pairs": {"_target_": "qnexp.OnDemand"},
    "figures": True,
    "metric": None,
}
"""What a config that was stored by 0.1.0 lacks. Later numbers take config.yaml's defaults."""
_LATER_NUMBERS = ("max_utility_alpha", "cooldown_slots")


def _listed(value: object) -> object:
    return value if value is None or isinstance(value, list) else [str(value)]


class _Retries(Settings):
    max: Count = 0


class _TopLevel(Settings):
    milp_similarity: NonNegative | None
    max_utility_alpha: NonNegative
    figures: StrictBool
    metric: Annotated[list[str] | None, BeforeValidator(_listed)]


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
    nodes: dict[str, Any]
    """By group, the class that was called and the arguments that it was given."""
    messages: list[str]
    """What was said while the parts were built."""
    name: str
    """Its settings, such as `scheduler=milp,topology=ws20,seed=0`."""
    sweep: Path | None
    """The directory of its sweep, if it is part of one."""

    @cached_property
    def description(self) -> Description:
        """The run's identity, with each part named by its option."""
        with in_shell_directory():
            made = describe_run(self.scenario, self.scheduler, self.nodes)
        presets = canonical(made.settings, made.kinds)  # For a config that names no options.
        names = {group: self.options[group] or presets.get(group) for group in GROUPS}
        return replace(made.named(names), config=self.config)

    @property
    def settings(self) -> dict[str, Any]:
        return self.description.settings


def build_job(config: DictConfig) -> Job:
    values = _resolved(config)
    added = _ADDED | {key: value for key, value in base_config().items() if key in _LATER_NUMBERS}
    values |= {key: value for key, value in added.items() if key not in values}
    _check_layout(values)
    with in_shell_directory(), once_in_a_sweep() as said:
        nodes = {group: values[group] for group in ("topology", *PARTS, "ppo")}
        parts = {group: build(group, node) for group, node in nodes.items()}
        _TopLevel(**{key: values[key] for key in _TopLevel.model_fields})
        nodes["scheduler"] = scheduler_node(values["scheduler"], warns=not in_sweep())
        scheduler = build("scheduler", nodes["scheduler"])
        wandb = construct("wandb", Wandb, values["wandb"])
        scenario = Scenario(
            **{group: parts[group] for group in PARTS},
            retries=construct("retries", _Retries, values["retries"]).max,
            **{key: values[key] for key in NUMBERS},
            network=_network(parts["topology"], nodes["topology"]),
        )
    choices = HydraConfig.get().runtime.choices
    options = {group: choices.get(group) for group in default_options()}
    hydra: Any = HydraConfig.get()
    sweep = Path(hydra.runtime.cwd, hydra.sweep.dir) if in_sweep() else None
    name = job_name(values, hydra)
    return Job(
        values, options, scenario, scheduler, parts["ppo"], wandb, nodes, said.lines, name, sweep
    )


def _network(topology: Any, node: Mapping[str, Any]) -> Network:
    network: Network = topology.build()
    if public_class(node["_target_"]):
        return network
    made = described("topology", topology, node)  # A user's class may do more than its base.
    return with_origin(network, made | Description(dict(network.origin)))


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


def in_shell_directory() -> AbstractContextManager[None]:
    """Where relative paths start, even if `hydra.job.chdir` has moved the job."""
    return chdir(HydraConfig.get().runtime.cwd)


@contextmanager
def exclusive(directory: Path) -> Iterator[None]:
    """Sweeps into one directory take turns at a job that they share."""
    lock = FileLock(directory / ".lock", blocking=in_sweep())
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another run is writing to {directory}") from None
    try:
        yield
    finally:
        lock.release()


def write_config(job: Job, directory: Path) -> None:
    """The resolved config, at the top and where Hydra's users look for it."""
    hidden = directory / ".hydra"
    hidden.mkdir(exist_ok=True)
    text = config_text(job.config)
    # A run's record brings its own, which also has the settings of a trained policy.
    for folder in (hidden,) if (directory / RECORD).exists() else (directory, hidden):
        (folder / "config.yaml").write_text(text, encoding="utf-8")
    OmegaConf.save(HydraConfig.get().overrides.task, hidden / "overrides.yaml")


def has_config(job: Job, directory: Path) -> bool:
    """Whether `write_config` wrote this very job's config there."""
    file = directory / ".hydra/config.yaml"
    return file.is_file() and file.read_text("utf-8", "replace") == config_text(job.config)


def shown(path: Path) -> Path:
    """From the shell's directory, if it lies within that."""
    cwd = HydraConfig.get().runtime.cwd
    return path.relative_to(cwd) if path.is_relative_to(cwd) else path
