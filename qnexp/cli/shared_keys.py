"""The `scheduler.*` keys that 0.1.0 accepted beside every scheduler, and that stay so."""

import logging
from collections.abc import Mapping
from typing import Any

import yaml

from qnexp.cli.groups import CONFIG_DIR, construct, constructor, parameters
from qnexp.settings import SHARED_SCHEDULER_KEYS

log = logging.getLogger(__name__)


def unused_scheduler_keys(values: Mapping[str, Any]) -> set[str]:
    """Those that this scheduler does not take."""
    return set(SHARED_SCHEDULER_KEYS) - parameters(constructor("scheduler", values))


def scheduler_node(values: Mapping[str, Any], warn: bool) -> dict[str, Any]:
    """Just what the scheduler's class is given."""
    unused = unused_scheduler_keys(values)
    for key in sorted(unused):
        if values.get(key) is not None:
            _check(key, values[key])
            if warn:
                log.warning("scheduler.%s has no effect on this scheduler", key)
    ignored = unused | {key for key in SHARED_SCHEDULER_KEYS if values.get(key) is None}
    return {key: values[key] for key in values if key not in ignored}


def _check(key: str, value: object) -> None:
    """A value that this scheduler ignores must still suit the one that would take it."""
    for file in sorted((CONFIG_DIR / "scheduler").glob("*.yaml")):
        option = yaml.safe_load(file.read_bytes())
        if key in option:
            construct("scheduler", constructor("scheduler", option), {key: value})
            return
