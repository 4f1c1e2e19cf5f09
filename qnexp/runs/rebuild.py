"""Makes a run's parts again from its config. Code from outside qnexp needs the caller's trust."""

import inspect
import pickle
import pkgutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from qnexp.errors import InputError
from qnexp.identity.recipes import CLASS, PICKLE, STORED_NETWORK, TARGET, public_class
from qnexp.network.network import Network
from qnexp.settings import SHARED_SCHEDULER_KEYS, SettingError, Settings
from qnexp.simulation.scenario import NUMBERS, PARTS, Scenario


def outside_code(node: object) -> Iterator[str]:
    """The names of all that building this would run, other than qnexp's own options."""
    if isinstance(node, list):
        for each in node:
            yield from outside_code(each)
    if not isinstance(node, Mapping):
        return
    if CLASS in node or PICKLE in node:
        yield f"{node.get(CLASS, 'an object')} (pickled)"
    elif TARGET in node:
        kind = public_class(node[TARGET])
        keys = kind._code_keys if kind else (TARGET,)
        yield from (str(node[key]) for key in keys if node.get(key) is not None)
    yield from outside_code(list(node.values()))


def scenario_from(config: Mapping[str, Any], stored: Network, inputs: Path) -> Scenario:
    """`stored` is the run's own network, and `inputs` the folder with its input files."""
    topology = config.get("topology", STORED_NETWORK)
    return Scenario(
        network=stored
        if topology == STORED_NETWORK
        else part_from("topology", topology, inputs).build(),
        **{group: part_from(group, config[group], inputs) for group in PARTS if group in config},
        retries=config["retries"]["max"],
        **{key: config[key] for key in NUMBERS},
    )


def part_from(group: str, node: Mapping[str, Any], inputs: Path) -> Any:
    """This runs whatever the node names, so ask `outside_code` first."""
    if CLASS in node or PICKLE in node:
        if not (file := inputs / node.get(PICKLE, "")).is_file():
            raise InputError(f"its {group}, a {node.get(CLASS)}, could not be stored with it")
        return pickle.loads(file.read_bytes())
    arguments = {
        key: part_from(key, value, inputs) if isinstance(value, dict) and TARGET in value else value
        for key, value in passed(group, node).items()
        if key != TARGET
    }
    target = _target(group, node)
    try:
        return target(**arguments)
    except SettingError as error:
        raise error.under(group) from None


def passed(group: str, node: Mapping[str, Any]) -> dict[str, Any]:
    """The node without the keys that only a sweep's other options take."""
    target = _target(group, node)
    return {k: v for k, v in node.items() if k == TARGET or _is_passed(group, target, k, v)}


def _target(group: str, node: Mapping[str, Any]) -> Any:
    try:
        return public_class(node[TARGET]) or pkgutil.resolve_name(node[TARGET])
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"its {group} {node[TARGET]} is missing: {error}") from None


def _is_passed(group: str, target: Any, key: str, value: object) -> bool:
    shared = group == "scheduler" and key in SHARED_SCHEDULER_KEYS
    if isinstance(target, type) and issubclass(target, Settings):
        named, takes_any = key in target.model_fields, False
    else:
        parameters = inspect.signature(target).parameters
        named = key in parameters
        takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
    return (named and value is not None) if shared else (named or takes_any)
