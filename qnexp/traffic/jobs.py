"""Jobs: sets of requests, some of which wait for others."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from qnexp.traffic.needs import Stated

MAX_TASKS = 1_000_000
"""In one job."""
START = -1
"""The job's arrival, as something to wait for."""

Waits = Sequence[tuple[int, float]]
"""Places of steps in the same job, or `START`, each with the µs of local work that follow it."""


class Task(NamedTuple):
    """A request of a job. Its ends are places in `NewJob.nodes`."""

    name: str
    source: int
    destination: int
    stated: Stated
    first_slot: int = 0
    """It enters the queue no sooner than this many slots after its job has arrived."""


class TaskGraph:
    """What a job has to do, wherever and whenever it runs.

    Each step is a task, or None where local work joins earlier steps. A step waits only for steps
    that are listed before it.
    """

    def __init__(
        self,
        name: str,
        steps: Sequence[tuple[Task | None, Waits]],
        period_slots: int | None = None,
        min_share: float | None = None,
    ) -> None:
        """With a `min_share`, a job outlives its dropped tasks and needs only that share of all."""
        self.name, self.period_slots, self.min_share = name, period_slots, min_share
        self.steps = [task for task, _ in steps]
        self.tasks = [task for task in self.steps if task]
        self.pairs = sum(task.stated.pairs or 1 for task in self.tasks)
        self.wait_counts = [len(waits) for _, waits in steps]
        self.followers: list[list[tuple[int, float]]] = [[] for _ in range(len(steps) + 1)]
        """Of each step, and last of `START`: the steps that wait for it, and their local work."""
        for place, (_, waits) in enumerate(steps):
            for earlier, delay_us in waits:
                self.followers[earlier].append((place, delay_us))
        self.chains = self.longest_after([bool(task) for task in self.steps])
        """Of each step, and last of `START`: the tasks in the longest chain that waits for it."""

    def longest_after(self, lengths: Sequence[Any]) -> list[Any]:
        """For each step, and last for `START`, the longest sum of `lengths` that must follow it."""
        longest: list[Any] = [0] * len(self.followers)
        for place in range(len(self.steps) - 1, START - 1, -1):
            for later, _ in self.followers[place]:
                length = lengths[later] + longest[later]
                if length > longest[place]:
                    longest[place] = length
        return longest

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


class NewJob(NamedTuple):
    """A job as it arrives."""

    graph: TaskGraph
    nodes: Sequence[int]
    """The node that each of its tasks' ends stands for."""
    deadline_slots: int | None = None
    value: float | None = None
