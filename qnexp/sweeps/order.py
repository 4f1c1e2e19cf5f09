"""An order is what one run is asked to be, as plain data. A task carries it out and replies."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

GROUPS = (
    *("topology", "physics", "arrivals", "requests", "pairs", "retries", "dynamics"),
    *("scheduler", "ppo", "experiment"),
)
"""The config's groups of options."""
FOR_ONE_SCHEDULER = ("milp_similarity", "max_utility_alpha")
"""The top-level keys that only one scheduler's option reads."""
REPORTING = ("wandb", "figures", "metric")
"""The keys that say how a run is reported, and not what it is."""


@dataclass(frozen=True)
class Order:
    """One command line, or one combination of a sweep."""

    config: dict[str, Any]
    """With every interpolation resolved. It lacks the keys that are at their defaults."""
    options: dict[str, str | None]
    """The option chosen in each group. None leaves the choice to the scenario."""
    overrides: list[str]
    presets: frozenset[str]
    """The dotted keys in `config` that the user did not type."""
    unlisted: frozenset[str]
    """The dotted keys that were typed without a `+`, and that no file lists."""
    cwd: Path
    """The shell's directory. The task runs there."""
    folders: list[Path]
    """Where a `_target_` may name a module."""
    given: Mapping[str, Any]
    """The classes and objects that came from Python, by the `_target_` that stands for each."""
    directory: Path = Path()
    sweep: Path | None = None
    """The directory of its sweep, if it is part of one."""
    number: int = 0
    """Its place in that sweep."""
    labels: dict[str, str] = field(default_factory=dict)
    """The settings that name it there."""

    def shown(self, path: Path) -> Path:
        """The path from the shell's directory, if it lies within that."""
        return path.relative_to(self.cwd) if path.is_relative_to(self.cwd) else path


class Reply(NamedTuple):
    """What a finished run hands back to its sweep."""

    line: str
    """For the terminal, where it follows the settings that tell the run from the others."""
    metric: float | list[float] | None = None
    """For a sweeper."""


Task = Callable[[Order], Reply | None]
