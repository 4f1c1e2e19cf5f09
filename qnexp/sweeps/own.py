"""What a user brings to a sweep: modules to import, and classes and objects from Python."""

import inspect
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from importlib import invalidate_caches
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from qnexp.errors import InputError
from qnexp.identity.fingerprints import mark_sources
from qnexp.network.network import Network
from qnexp.network.origin import topology_of
from qnexp.network.sources import as_network, from_networkx
from qnexp.network.topology import Topology
from qnexp.runs.building import TARGET, construct, parameters
from qnexp.settings import Settings, unknown_key
from qnexp.simulation.scenario import NUMBERS, PARTS, Scenario
from qnexp.sweeps.composing import Composer

GIVEN = "given"
"""The name of the option that an object from Python becomes."""
_ON_A_FINISHED_NETWORK = {
    *("hardware", "node_table", "link_table"),
    *("mean_link_km", "mean_link_success", "repeater_spacing_km"),
}


def make_importable(folders: Iterable[Path]) -> None:
    sys.path += [folder for folder in dict.fromkeys(map(str, folders)) if folder not in sys.path]


@contextmanager
def imports_forgotten() -> Iterator[None]:
    """So that a later sweep in this process reads the user's files anew, as a command would."""
    path, loaded = list(sys.path), set(sys.modules)
    invalidate_caches()
    try:
        yield
    finally:
        folders = [Path.cwd(), *(Path(each) for each in sys.path if each not in path)]
        for name in sys.modules.keys() - loaded:
            package, file = name.partition(".")[0], str(getattr(sys.modules[name], "__file__", ""))
            places = (folder / each for folder in folders for each in (package, f"{package}.py"))
            is_source = package != "qnexp" and file.endswith(".py")
            if is_source and any(map(Path(file).is_relative_to, places)):
                del sys.modules[name]
        sys.path[:] = path


class OwnOptions:
    """Makes classes and objects into options of the config, until the `with` block ends."""

    def __init__(self, composer: Composer) -> None:
        self.given: dict[str, Any] = {}
        """Each of them, by the `_target_` that stands for it."""
        self.composer, self._store = composer, ConfigStore.instance()
        self._stored: list[tuple[str, str]] = []

    def __enter__(self) -> "OwnOptions":
        return self

    def __exit__(self, *_: object) -> None:
        for group, name in self._stored:
            del self._store.repo[group][f"{name}.yaml"]

    def add_schedulers(self, classes: Mapping[str, type]) -> None:
        if not isinstance(classes, Mapping):
            raise InputError('schedulers: must map names to classes, as in {"mine": Mine}')
        for name, kind in classes.items():
            if not (isinstance(kind, type) and hasattr(kind, "schedule")):
                raise InputError(
                    f"schedulers: {name} must be a class with a schedule(slot) method, not "
                    f"{kind!r}. Each run makes its own instance; set its arguments as "
                    "scheduler.NAME=VALUE"
                )
            target = f"{kind.__module__}.{kind.__qualname__}"
            if self.given.get(target, kind) is not kind:  # Two of the same name.
                target = f"{target}-{name}"
            self._add("scheduler", name, kind, target)

    def add_object(self, group: str, value: object, name: str = GIVEN) -> str:
        """Returns the override that chooses it."""
        if inspect.isclass(value):
            raise InputError(f"{group}: {value.__name__} is a class; pass {value.__name__}()")
        self._add(group, name, value, f"{GIVEN}.{group}.{name}")
        return f"{group}={name}"

    def overrides_for(self, objects: Mapping[str, Any]) -> list[str]:
        """`objects` are keywords of `simulate`."""
        overrides, known = [], ("network", "scheduler", *PARTS, "retries", *NUMBERS)
        for key, value in objects.items():
            if key not in known:
                raise InputError(unknown_key(key, known))
            if value is None:
                continue
            if key in ("retries", *NUMBERS):
                overrides.append(f"{'retries.max' if key == 'retries' else key}={value}")
            else:
                overrides.append(self.add_object("topology" if key == "network" else key, value))
        return overrides

    def _add(self, group: str, name: str, value: object, target: str) -> None:
        if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z_][\w-]*", name, re.ASCII)):
            raise InputError(f"{group}: {name!r} must be a word of letters, digits and _")
        if name in self.composer.get_group_options(group):
            raise InputError(f"{group}={name} exists already; choose another name")
        mark_sources(value)
        self.given[target] = value
        self._store.store(name, {TARGET: target}, group=group)
        self._stored.append((group, name))


def keyword_of(value: object) -> str:
    """The keyword under which `simulate` takes this object."""
    for group in PARTS:
        if isinstance(value, Scenario.model_fields[group].annotation):  # type: ignore[arg-type]
            return group
    if hasattr(value, "schedule"):
        return "scheduler"
    if isinstance(value, Network | Topology) or hasattr(value, "edges"):
        return "network"
    raise InputError(f'{value!r}: give each override as a string, as in "seed=0,1,2"')


def keys_of_object(group: str, given: object) -> set[str]:
    """The keys that an override can set on top of it."""
    recipe = topology_of(given) if isinstance(given, Network) else given
    if isinstance(recipe, Settings):
        return parameters(type(recipe))
    if isinstance(given, Network):
        return _ON_A_FINISHED_NETWORK
    return parameters(Topology) if group == "topology" else set()


def remade(group: str, given: Any, keys: Mapping[str, Any]) -> Any:
    """The object with these keys set. Each run gets a copy, so that none sees another's state."""
    if not keys:
        return as_network(given) if group == "topology" else deepcopy(given)
    recipe = topology_of(given) if isinstance(given, Network) else given
    if isinstance(recipe, Settings):
        return construct(group, deepcopy(recipe).with_typed, keys)
    graph = given.to_networkx() if isinstance(given, Network) else given
    return construct(group, partial(from_networkx, graph), keys)
