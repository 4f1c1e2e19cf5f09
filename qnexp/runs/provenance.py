"""What a run was made from: enough to tell it from every other run, and to repeat it."""

import logging
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from qnexp import __version__
from qnexp.identity import Description, described
from qnexp.identity.inputs import Input
from qnexp.simulation.scenario import Scenario
from qnexp.simulation.slot import Scheduler

_LIBRARIES = ("numpy", "numba", "scipy", "networkx", "polars", "highspy", "topohub", "torch")
"""Those whose release could change a result."""


@dataclass(frozen=True)
class Provenance:
    kinds: dict[str, str] = field(default_factory=dict)
    inputs: dict[str, Input] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    messages: list[str] = field(default_factory=list)
    """What was said while its inputs were read."""
    keeps_inputs: bool = True
    """0.1.0 kept none, and recorded less of a user's objects."""
    directory: Path | None = None
    """Where a stored run is."""


def describe_run(
    scenario: Scenario, scheduler: Scheduler, config: Mapping[str, Any] | None = None
) -> Description:
    """The one source of a run's identity. `config` holds the nodes that made its parts, if any."""
    config = config or {}
    return scenario._description(config) | described(
        "scheduler", scheduler, config.get("scheduler")
    )


@cache
def versions() -> dict[str, str]:
    found = {"qnexp": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(record.getMessage())
        # Python prints a warning that nobody handles, and this handler must not stop that.
        logger = logging.getLogger("qnexp")
        alone = logger.handlers == [self] and not logging.getLogger().handlers
        if alone and logging.lastResort and record.levelno >= logging.lastResort.level:
            logging.lastResort.handle(record)


@contextmanager
def collected_messages() -> Iterator[list[str]]:
    logger, collector = logging.getLogger("qnexp"), _Collector()
    logger.addHandler(collector)
    try:
        yield collector.lines
    finally:
        logger.removeHandler(collector)
