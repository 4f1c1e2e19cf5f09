"""Jobs: sets of requests, some of which wait for others."""

from collections import Counter
from collections.abc import Iterable, Sequence
from graphlib import TopologicalSorter
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple, Self

from qnexp.traffic.needs import Stated

MAX_TASKS = 1_000_000
"""In one job."""
START = -1
"""The job's arrival, as something to wait for."""

Wait = tuple[int, int, float]
"""The place of a step or `START`, of a step that waits for it, and the µs of local work between."""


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

    Each step is a `Task`, or None where local work joins earlier steps. With a `min_share`, the job
    outlives its dropped tasks and needs only that share of all. A circle raises `CycleError`.
    """

    def __init__(
        self,
        name: str,
        steps: Sequence[Any],
        waits: Sequence[Wait],
        period_slots: int | None = None,
        min_share: float | None = None,
    ) -> None:
        self.name, self.period_slots, self.min_share = name, period_slots, min_share
        self.steps, self.tasks = steps, [task for task in steps if task]
        self.pairs = sum(task.stated.pairs or 1 for task in self.tasks)
        self.kinds = Counter(task[1:4] for task in self.tasks)
        """How many tasks have each source, destination and needs."""
        self.followers = {step: tuple(its) for step, its in groupby(sorted(waits), itemgetter(0))}
        self.wait_counts = [0] * len(steps)
        for _, later, _ in waits:
            self.wait_counts[later] += 1
        self._last_first: Iterable[int] = range(len(steps) - 1, START - 1, -1)
        if any(earlier >= later for earlier, later, _ in waits):
            laters = {step: map(itemgetter(1), its) for step, its in self.followers.items()}
            self._last_first = list(TopologicalSorter(laters).static_order())
        self.chains = self.longest_after([bool(task) for task in steps])
        """Of each step, and last of `START`: the tasks in the longest chain that waits for it."""

    def longest_after(self, lengths: Sequence[Any]) -> list[Any]:
        """For each step, and last for `START`, the longest sum of `lengths` that must follow it."""
        longest: list[Any] = [0] * (len(self.steps) + 1)
        for step in self._last_first:
            for _, later, _ in self.followers.get(step, ()):
                longest[step] = max(longest[step], lengths[later] + longest[later])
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
