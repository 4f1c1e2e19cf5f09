"""From an order to checked objects, with the keys that this run has no use for."""

import json
from collections.abc import Iterator, Mapping
from contextlib import chdir, contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import yaml
from filelock import FileLock, Timeout
from pydantic import BeforeValidator, StrictBool

from qnexp.errors import InputError
from qnexp.identity import Description, described
from qnexp.identity.description import public_class
from qnexp.learning.settings import PpoSettings
from qnexp.messages import note
from qnexp.network.network import Network
from qnexp.network.origin import with_origin
from qnexp.runs.building import TARGET, build, construct, constructor, parameters, takes_any_key
from qnexp.runs.defaults import (
    DEFAULT_OPTIONS,
    Resolved,
    chosen_line,
    default_options,
    plain_scenario,
    refuse,
    resolve,
)
from qnexp.runs.record import RECORD, config_text, describe_run
from qnexp.settings import Count, NonNegative, Settings, unknown_key
from qnexp.simulation.scenario import NUMBERS, PARTS, Scenario
from qnexp.simulation.slot import Scheduler
from qnexp.sweeps import CONFIG_DIR
from qnexp.sweeps.naming import labels_of, run_name
from qnexp.sweeps.order import GROUPS, Order
from qnexp.sweeps.overrides import key_of
from qnexp.sweeps.own import keys_of_object, make_importable, remade
from qnexp.tracking.session import Wandb

_BUILT = ("topology", *PARTS, "scheduler", "ppo")


def _listed(value: object) -> object:
    return [] if value is None else value if isinstance(value, list) else [str(value)]


class _Retries(Settings):
    max: Count | None = None


class _TopLevel(Settings):
    milp_similarity: NonNegative | None = None
    max_utility_alpha: NonNegative = 1.0
    figures: StrictBool = True
    metric: Annotated[list[str], BeforeValidator(_listed)] = []  # noqa: RUF012


@dataclass(frozen=True)
class Setup:
    """The objects of one run, with every default filled in."""

    order: Order
    scenario: Scenario
    scheduler: Scheduler
    ppo: PpoSettings
    wandb: Wandb
    figures: bool
    metrics: list[str]
    """The entries of the summary that go back to a sweeper."""
    options: dict[str, str | None]
    """The option in each group, also where the scenario chose it."""
    nodes: dict[str, Any]
    """By group, the class that was called, and all its keys. An object from Python has none."""
    messages: list[str]
    """What was said while the parts were built."""
    chosen: list[str]
    """The keys whose values the scenario decided."""

    @cached_property
    def description(self) -> Description:
        """The run's identity, with each part named by its option."""
        with chdir(self.order.cwd):
            made = describe_run(self.scenario, self.scheduler, self.nodes)
        names = {group: name for group, name in self.options.items() if group in self.nodes}
        return replace(made.named(names), config=self.order.config | made.config | self.nodes)

    @property
    def settings(self) -> dict[str, Any]:
        return self.description.settings

    @property
    def config(self) -> dict[str, Any]:
        """Every key, with the value that the run uses."""
        return self.description.config

    @property
    def name(self) -> str:
        """Its settings, such as `scheduler=milp,topology=ws20,seed=0`."""
        return run_name(labels_of(self.order, self.options))


def set_up(order: Order) -> Setup:
    """A single run refuses a typed key that it has no use for. In a sweep, the plan has decided."""
    with chdir(order.cwd), order.listening() as said:
        parts = Parts(order, refuses=order.sweep is None)
        resolved = parts.resolve()
        chosen = parts.chosen | resolved.chosen
        for line in chosen_line(chosen):
            note(line)
        wandb = construct("wandb", Wandb, order.config.get("wandb", {}))
    scenario, top = resolved.scenario, parts.top_level
    made = parts.built | {group: getattr(scenario, group) for group in PARTS}
    made["scheduler"] = resolved.scheduler
    nodes = {group: _completed(node, made[group]) for group, node in parts.nodes.items()}
    return Setup(
        order,
        scenario,
        resolved.scheduler,
        ppo=made["ppo"],
        wandb=wandb,
        figures=top.figures,
        metrics=top.metric,
        options=parts.options,
        nodes=nodes,
        messages=said.lines,
        chosen=list(chosen),
    )


def every_key(order: Order) -> dict[str, Any]:
    """The config with all its keys. Where a required one is missing, with the classes' defaults."""
    try:
        return set_up(order).config
    except InputError as error:
        if "a value is required" not in str(error):
            raise
    config = dict(order.config)
    for group in (group for group in _BUILT if TARGET in config[group]):
        fields = getattr(constructor(group, config[group]), "model_fields", {})
        defaults = {key: "???" if f.is_required() else f.default for key, f in fields.items()}
        config[group] = json.loads(json.dumps(defaults, default=str)) | config[group]
    return config


class Parts:
    """Builds an order's parts, and notes on the way which typed keys they use."""

    def __init__(self, order: Order, refuses: bool) -> None:
        make_importable(order.folders)
        self._order, self._refuses = order, refuses
        self.options = dict(order.options)
        self.chosen: dict[str, str] = {}
        """The options that the scenario decided."""
        self.nodes: dict[str, dict[str, Any]] = {}
        """By group, the class and the keys that it takes. An object from Python has none."""
        self.built: dict[str, Any] = {}
        self.typed = {"dynamics", *NUMBERS} - order.presets.intersection(NUMBERS)
        if "retries.max" not in order.presets or order.options["retries"]:
            self.typed.add("retries")
        self.unknown: dict[str, str] = {}
        """The typed keys that their option does not take, each with the message to refuse it."""
        self.idle: dict[str, str] = {}
        """Likewise, those that it takes to no effect."""
        known = {*GROUPS, *NUMBERS, *_TopLevel.model_fields, "wandb"} - {"experiment"}
        self._note(self.unknown, {k: unknown_key(k, known) for k in order.config.keys() - known})
        self._taken = {
            group: self._take(group, order.config[group])
            for group in _BUILT
            if TARGET in order.config.get(group, ()) or order.options[group]
        }

    @cached_property
    def top_level(self) -> _TopLevel:
        config = self._order.config
        return _TopLevel(**{key: config[key] for key in _TopLevel.model_fields if key in config})

    def network(self) -> Network:
        topology = self._build("topology")
        if isinstance(topology, Network):
            return topology
        network: Network = topology.build()
        node = self.nodes.get("topology")
        if node is None or public_class(node[TARGET]):
            return network
        made = described("topology", topology, node)  # A user's class may do more than its base.
        return with_origin(network, made | Description(dict(network.origin)))

    def resolve(self, network: Network | None = None, only_looks: bool = False) -> Resolved:
        """With `only_looks`, it calls no scheduler's constructor that may do real work."""
        config, top = self._order.config, self.top_level
        values = {g: self._build(g) for g in PARTS if g != "physics" and g in self._taken}
        values |= {key: config[key] for key in NUMBERS if key in config}
        values["retries"] = construct("retries", _Retries, config.get("retries", {})).max
        network = network or self.network()
        for group, option in default_options(plain_scenario(network, values)).items():
            if group not in self._taken:
                self.options[group] = self.chosen[group] = option
                node: dict[str, Any] = {TARGET: f"qnexp.{DEFAULT_OPTIONS[option].__name__}"}
                if option == "max_utility":  # As its file does.
                    node["alpha"] = top.max_utility_alpha
                self._taken[group] = self._take(group, node | config.get(group, {}))
        self._judge_ppo()
        physics, scheduler = self._build("physics"), None
        kind = self._kind("scheduler", self._taken["scheduler"])
        if not only_looks or (isinstance(kind, type) and issubclass(kind, Settings)):
            self._build("ppo")
            scheduler = self._build("scheduler")
        resolved = resolve(network, scheduler, physics=physics, **values)
        self._note(self.idle, {k: each for k, each in resolved.idle.items() if k in self.typed})
        return resolved

    def _kind(self, group: str, node: Mapping[str, Any]) -> Any:
        """Its class, or the class or the object that Python gave."""
        given = self._order.given.get(str(node.get(TARGET)))
        return constructor(group, node) if given is None else given

    def _take(self, group: str, node: Mapping[str, Any]) -> dict[str, Any]:
        """The node without the keys that its class does not take."""
        order, kind = self._order, self._kind(group, node)
        is_object = str(node[TARGET]) in order.given and not isinstance(kind, type)
        known = keys_of_object(group, kind) if is_object else parameters(kind)
        takes_any = not is_object and takes_any_key(kind)
        taken = {TARGET: node[TARGET]}
        for name, value in node.items():
            key = f"{group}.{name}"
            is_typed = name != TARGET and key not in order.presets
            if is_typed:
                self.typed.add(key)
            if name in known or (takes_any and key not in order.unlisted):
                if is_typed or not is_object:  # An object's own values win over a preset's.
                    taken[name] = value
            elif is_typed:
                self._note(self.unknown, {key: _unknown(group, name, known, is_object)})
        if not is_object:
            self.nodes[group] = taken
        elif isinstance(kind, Settings):
            self.typed |= {f"{group}.{name}" for name in kind.typed_keys}
        return taken

    def _judge_ppo(self) -> None:
        """Only learners read the `ppo` group. An experiment may set it beside any scheduler."""
        if "ppo" not in self._taken["scheduler"]:
            self.options["ppo"] = None
            typed = (key for key in map(key_of, self._order.overrides) if key.startswith("ppo."))
            reason = "has no effect here, since only a learner such as scheduler=ppo reads it"
            self._note(self.idle, {key: f"{key}: {reason}" for key in typed})

    def _build(self, group: str) -> Any:
        node = deepcopy(self._taken[group])
        kind = self._kind(group, node)
        if group in self.nodes:
            self.built[group] = build(group, node | {TARGET: kind}, self._order.presets)
        else:
            del node[TARGET]
            self.built[group] = remade(group, kind, node)
        return self.built[group]

    def _note(self, kind: dict[str, str], messages: Mapping[str, str]) -> None:
        kind.update(messages)
        if self._refuses:
            refuse(messages)


def _unknown(group: str, name: str, known: set[str], is_object: bool) -> str:
    """The message for a key that its option lacks, with the options that have it."""
    message = f"{group}.{unknown_key(name, known)}"
    if is_object:
        return f"{message}\nThese are the keys that can be set on the object that was given"
    owners = []
    for file in sorted((CONFIG_DIR / group).glob("*.yaml")):
        with suppress(InputError):  # A preset names no class, and an extra may be missing.
            if name in parameters(constructor(group, yaml.safe_load(file.read_bytes()))):
                owners.append(f"{group}={file.stem}")
    if not owners:
        return message
    return f"{group}.{name}: unknown key for this {group}; add {' or '.join(owners[:3])}"


def _completed(node: Mapping[str, Any], part: object) -> dict[str, Any]:
    """The node with the values that its object has for the other keys."""
    whole = dict(node)
    if not isinstance(part, Settings) or not str(node[TARGET]).endswith(type(part).__name__):
        return whole
    for key, value in part:
        if isinstance(node.get(key), dict) and TARGET in node[key]:
            whole[key] = _completed(node[key], value)
        elif node.get(key) is None:
            with suppress(TypeError, ValueError):  # A user's default may be any object.
                whole[key] = json.loads(json.dumps(value))
    return whole


@contextmanager
def exclusive(order: Order) -> Iterator[None]:
    """Holds the order's directory. Sweeps into one directory take turns at a run they share."""
    lock = FileLock(order.directory / ".lock", blocking=order.sweep is not None)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another run is writing to {order.directory}") from None
    try:
        yield
    finally:
        lock.release()


def write_config(setup: Setup) -> None:
    """The resolved config, at the top and where Hydra's users look for it."""
    directory, text = setup.order.directory, config_text(setup.config)
    hidden = directory / ".hydra"
    hidden.mkdir(exist_ok=True)
    # A run's record brings its own, which also has the settings of a trained policy.
    for folder in (hidden,) if (directory / RECORD).exists() else (directory, hidden):
        (folder / "config.yaml").write_text(text, encoding="utf-8")
    overrides = yaml.safe_dump(setup.order.overrides, allow_unicode=True)  # Nothing is resolved.
    (hidden / "overrides.yaml").write_text(overrides, encoding="utf-8")
