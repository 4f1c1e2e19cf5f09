"""From an order to checked objects, with the keys that this run has no use for."""

import inspect
import json
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import yaml
from filelock import FileLock, Timeout

from qnexp import CONFIG_DIR
from qnexp.errors import InputError
from qnexp.identity.description import (
    REPLICATE_KEYS,
    TARGET,
    Description,
    described,
    flatten,
    public_class,
)
from qnexp.messages import captured
from qnexp.network.network import Network
from qnexp.network.origin import topology_of, with_origin
from qnexp.network.sources import as_network, from_networkx
from qnexp.network.topology import Topology
from qnexp.runs.building import build, construct, constructor, parameters, takes_any_key
from qnexp.runs.defaults import DEFAULT_OPTIONS, Resolved, announce, refuse, resolve, usual_options
from qnexp.runs.record import RECORD, config_text, describe_run
from qnexp.settings import Settings, unknown_key
from qnexp.simulation.scenario import NUMBERS, PARTS
from qnexp.sweeps.order import FOR_ONE_SCHEDULER, GROUPS, REPORTING, Order
from qnexp.sweeps.overrides import key_of
from qnexp.tracking.tracker import Wandb

_BUILT = ("topology", *PARTS, "scheduler", "ppo")
_ON_A_FINISHED_NETWORK = {
    *("hardware", "node_table", "link_table"),
    *("mean_link_km", "mean_link_success", "repeater_spacing_km"),
}
_NOT_IN_NAMES = {
    **{"physics": "paper", "arrivals": "poisson", "requests": "single", "pairs": "on_demand"},
    **{"dynamics": "static", "ppo": "quick", "topology.seed": "0", "ppo.seed": "0"},
}
"""The values that a name does not spell, so that a sweep can gain values and keep its runs."""


class Setup:
    """The objects of one run, with every default filled in.

    A single run refuses a typed key that it has no use for. In a sweep, the plan has decided.
    `schedules` is false for work that calls no scheduler, so that none is announced.
    """

    def __init__(self, order: Order, schedules: bool = True) -> None:
        parts = Parts(order)
        self.order, self.options = order, parts.options
        with captured() as said:
            parts.take_keys()
            refuse({} if order.sweep else parts.unused)  # A typo may explain what would fail next.
            self.scenario, self.scheduler, self.chosen, _ = parts.resolve()
            refuse({} if order.sweep else parts.unused)
            announce({k: v for k, v in self.chosen.items() if schedules or "scheduler" not in k})
            self.wandb: Wandb = construct("wandb", Wandb, order.config.get("wandb", {}))
        self.figures, self.messages = order.config.get("figures", True), said.lines
        self._parts = parts.built | dict(self.scenario) | {"scheduler": self.scheduler}
        nodes = {group: _completed(node, self._parts[group]) for group, node in parts.nodes.items()}
        made = describe_run(self.scenario, self.scheduler, nodes)
        made = made.named({group: self.options[group] for group in nodes})
        self.description = replace(made, config=order.config | made.config | nodes)
        """The run's identity, with each part named by its option, and its whole config."""
        self.settings = made.settings
        """What decides its results."""
        self.config = flatten(self.description.config)
        """Every key, dotted, with the value that the run uses."""
        self.name = run_name(labels_of(order, self.options))
        """Its settings, such as `scheduler=milp,topology=ws20,seed=0`."""

    @property
    def counts(self) -> set[str]:
        """The keys that their class declares as whole numbers, and may not check itself."""
        return {
            f"{group}.{each.name}"
            for group in (*PARTS, "scheduler")
            for each in inspect.signature(type(self._parts[group])).parameters.values()
            if each.annotation in (int, int | None, "int", "int | None")
            or (each.annotation is each.empty and type(each.default) is int)
        }

    def value(self, key: str) -> Any:
        """The key's value in the config, or else the one that a null there stands for."""
        own = self.config.get(key)
        return self.settings.get(key) if own is None else own


class Parts:
    """Builds an order's parts, and notes on the way which typed keys they use."""

    def __init__(self, order: Order) -> None:
        self._order, self.options = order, dict(order.options)
        self.typed = {"dynamics", *NUMBERS} - order.presets.intersection(NUMBERS)
        if "retries.max" not in order.presets or order.options["retries"]:
            self.typed.add("retries")
        self.unused: dict[str, str] = {}
        """The typed keys that no option takes, or that have no effect, each with its refusal."""
        self.nodes: dict[str, dict[str, Any]] = {}
        """By group, the class and the keys that it takes. An object from Python has none."""
        self.built: dict[str, Any] = {}
        self._taken: dict[str, tuple[Any, dict[str, Any]]] = {}

    @property
    def used(self) -> set[str]:
        return self.typed - self.unused.keys()

    def take_keys(self) -> None:
        """Hands the config's keys to the options that it chooses."""
        order, config = self._order, self._order.config
        sys.path += [str(each) for each in (order.cwd, *order.folders) if str(each) not in sys.path]
        known = {*GROUPS, *NUMBERS, *REPORTING, *FOR_ONE_SCHEDULER} - {"experiment"}
        self.unused |= {key: unknown_key(key, known) for key in config.keys() - known}
        for name in config.get("retries", {}).keys() - {"max"}:
            self.unused[f"retries.{name}"] = f"retries.{unknown_key(name, ['max'])}"
        for group in _BUILT:
            if TARGET in config.get(group, ()) or order.options[group]:
                self._take(group, config[group])
        if not isinstance(config.get("figures", True), bool):
            raise InputError(f"figures={config['figures']}: must be a valid boolean")

    def _network(self) -> Network:
        topology, node = self._build("topology"), self.nodes.get("topology")
        network: Network = topology if isinstance(topology, Network) else topology.build()
        if network is topology or node is None or public_class(node[TARGET]):
            return network
        made = described("topology", topology, node)  # A user's class may do more than its base.
        return with_origin(network, made | Description(dict(network.origin)))

    def resolve(self, only_looks: bool = False) -> Resolved:
        """With `only_looks`, it calls no scheduler's constructor that may do real work."""
        config, network = self._order.config, self._network()
        values = {g: self._build(g) for g in PARTS if g != "physics" and g in self._taken}
        values |= {key: config[key] for key in NUMBERS if key in config}
        values["retries"] = config.get("retries", {}).get("max")
        usual = usual_options(network, values.get("arrivals"))
        chosen = {group: option for group, option in usual.items() if group not in self._taken}
        self.options |= chosen
        for group, option in chosen.items():
            node: dict[str, Any] = {TARGET: f"qnexp.{DEFAULT_OPTIONS[option].__name__}"}
            if option == "max_utility":  # As its file does.
                node["alpha"] = config.get("max_utility_alpha", 1.0)
            self._take(group, node | config.get(group, {}))
        kind, keys = self._taken["scheduler"]
        if "ppo" not in keys:  # An experiment may set the group beside any scheduler.
            self.options["ppo"] = None
            typed = (key for key in map(key_of, self._order.overrides) if key.startswith("ppo."))
            reason = "has no effect here, since only a learner such as scheduler=ppo reads it"
            self.unused |= {key: f"{key}: {reason}" for key in typed}
        values["physics"] = self._build("physics")
        if not only_looks or (isinstance(kind, type) and issubclass(kind, Settings)):
            self._build("ppo")
            values["scheduler"] = self._build("scheduler")
        resolved = resolve(network, **values)
        self.unused |= {key: line for key, line in resolved.idle.items() if key in self.typed}
        return resolved._replace(chosen=chosen | resolved.chosen)

    def _take(self, group: str, node: Mapping[str, Any]) -> None:
        """Notes the group's class, or its object from Python, and the keys that it takes."""
        order, given = self._order, self._order.given.get(str(node.get(TARGET)))
        kind = constructor(group, node) if given is None else given
        is_object = given is not None and not isinstance(given, type)
        known = _remaker(group, kind)[1] if is_object else parameters(kind)
        takes_any, keys = not is_object and takes_any_key(kind), dict[str, Any]()
        for name in (name for name in node if name != TARGET):
            key = f"{group}.{name}"
            if is_typed := key not in order.presets:
                self.typed.add(key)
            if name in known or (takes_any and key not in order.unlisted):
                if is_typed or not is_object:  # An object's own values win over a preset's.
                    keys[name] = node[name]
            elif is_typed:
                self.unused[key] = _unknown(group, name, known, is_object)
        self._taken[group] = kind, keys
        if not is_object:
            self.nodes[group] = {TARGET: node[TARGET]} | keys
        elif isinstance(kind, Settings):
            self.typed |= {f"{group}.{name}" for name in kind.typed_keys}

    def _build(self, group: str) -> Any:
        kind, keys = self._taken[group]
        if group in self.nodes:
            part = build(group, deepcopy(keys) | {TARGET: kind}, self._order.presets)
        elif keys:
            part = construct(group, _remaker(group, kind)[0], deepcopy(keys))
        else:  # Each run gets a copy, so that none sees another's state.
            part = as_network(kind) if group == "topology" else deepcopy(kind)
        return self.built.setdefault(group, part)


def _remaker(group: str, given: Any) -> tuple[Callable[..., Any], set[str]]:
    """What copies an object from Python with keys set on top, and the keys that it takes."""
    recipe = topology_of(given) if isinstance(given, Network) else given
    if isinstance(recipe, Settings):
        return deepcopy(recipe).with_typed, parameters(type(recipe))
    if isinstance(given, Network):
        return lambda **keys: from_networkx(given.to_networkx(), **keys), _ON_A_FINISHED_NETWORK
    return partial(from_networkx, given), parameters(Topology) if group == "topology" else set()


def _unknown(group: str, name: str, known: set[str], is_object: bool) -> str:
    """The message for a key that its option lacks, with the options that have it."""
    message, owners = f"{group}.{unknown_key(name, known)}", []
    if is_object:
        return f"{message}\nThese are the keys that can be set on the object that was given"
    for file in sorted((CONFIG_DIR / group).glob("*.yaml")):
        with suppress(InputError):  # A preset names no class, and an extra may be missing.
            if name in parameters(constructor(group, yaml.safe_load(file.read_bytes()))):
                owners.append(f"{group}={file.stem}")
    advice = f"{group}.{name}: unknown key for this {group}; add {' or '.join(owners[:3])}"
    return advice if owners else message


def _completed(node: Mapping[str, Any], part: object) -> dict[str, Any]:
    """The node with the values that its object has for the other keys."""
    whole = dict(node)
    if isinstance(part, Settings) and str(node[TARGET]).endswith(type(part).__name__):
        for key, value in part:
            if isinstance(node.get(key), dict) and TARGET in node[key]:
                whole[key] = _completed(node[key], value)
            elif node.get(key) is None:
                with suppress(TypeError, ValueError):  # A user's default may be any object.
                    whole[key] = json.loads(json.dumps(value))
    return whole


def labels_of(order: Order, options: Mapping[str, str | None]) -> dict[str, str]:
    """What the run was told to be: its overrides, its seeds and its options."""
    labels: dict[str, str] = {}
    for text in order.overrides:
        key, _, value = text.lstrip("+").partition("=")
        if key not in options and key.partition(".")[0] not in REPORTING:
            labels[key] = labels.get(key, "") + value if value.startswith("{") else value
    values = flatten(order.config)
    labels |= {key: str(values.get(key, 0)) for key in REPLICATE_KEYS}
    return labels | {group: option for group, option in options.items() if option}


def run_name(labels: Mapping[str, str]) -> str:
    """The same in whatever order the settings were typed."""
    first = [key for key in ("scheduler", "topology", "seed") if key in labels]
    others = sorted(key for key in labels.keys() - first if labels[key] != _NOT_IN_NAMES.get(key))
    return ",".join(f"{key}={labels[key]}" for key in (*first, *others))


@contextmanager
def exclusive(order: Order) -> Iterator[None]:
    """Makes and holds the directory. Sweeps into one directory take turns at a run they share."""
    try:
        held = FileLock(order.directory / ".lock").acquire(blocking=order.sweep is not None)
    except Timeout:
        raise InputError(f"another run is writing to {order.directory}") from None
    with held:
        yield


def write_config(setup: Setup) -> None:
    """The resolved config, at the top and where Hydra's users look for it."""
    directory, text = setup.order.directory, config_text(setup.description.config)
    (hidden := directory / ".hydra").mkdir(exist_ok=True)
    # A run's record brings its own, which also has the settings of a trained policy.
    for folder in (hidden,) if (directory / RECORD).exists() else (directory, hidden):
        (folder / "config.yaml").write_text(text, encoding="utf-8")
    overrides = yaml.safe_dump(setup.order.overrides, allow_unicode=True)  # Nothing is resolved.
    (hidden / "overrides.yaml").write_text(overrides, encoding="utf-8")
