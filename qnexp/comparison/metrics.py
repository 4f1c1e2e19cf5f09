"""Which metrics a comparison takes: the user's, or those that suit its kind of scenario."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from qnexp.comparison.ceilings import CEILING_SHARE
from qnexp.comparison.runs import PER_FLOW, TRAINING_METRICS, MetricFunction, StoredRun
from qnexp.errors import InputError
from qnexp.figures.means import PARTS, part_metrics
from qnexp.figures.spelling import listed, typed
from qnexp.messages import choices
from qnexp.simulation.catalog import HEADLINES, METRICS

_KINDS = ("timed_jobs", "jobs", "pair_flows", "key_flows", "needs", "requests", "paper")
"""Where runs are of several kinds, the first of these gives the headlines."""
_ON_REQUEST = (
    *("arrived", "failed", "pending", "unroutable", "dropped", "rejected", "queue_growing"),
    *("p50_delay_us", "p99_delay_us", "mean_queue", "time_limited_slots"),
)
_MOST_USUAL_FLOWS = 16
_LACKING = {
    "flows": "no run has flows that last, as under arrivals=flows with arrivals.sites or between",
    "classes": "no run has classes of requests, as under requests=mixed",
}


class Metrics(NamedTuple):
    shown: list[str]
    """Those of the verdict and the first figure. The first ranks the schedulers."""
    in_frame: list[str]
    series: str | None = None
    of_series: Sequence[str] = ()
    """Those that are drawn for each flow or class."""


def choose_metrics(
    runs: Sequence[StoredRun], wanted: Sequence[str] = (), series: str | None = None
) -> Metrics:
    """A wanted name may hold `*`, as in `class.*.success_ratio`."""
    present = list(dict.fromkeys(name for run in runs for name in run.metrics))
    chosen = [name for pattern in wanted for name in _matching(pattern, present)]
    share = [CEILING_SHARE] if CEILING_SHARE in present else []
    shown = list(dict.fromkeys([*(chosen or _headlines(runs)), *share]))
    in_frame, of_series = shown if chosen else [*_usual(runs, present), *shown], []
    if series:
        have = part_metrics(present, series)
        endings = dict.fromkeys(name.rpartition(".")[2] for name in shown)
        if not (of_series := [name for name in endings if name in have]):
            advice = f"choose metrics that each has: {', '.join(have)}"
            raise InputError(f"series {series}: {advice if have else _LACKING[series]}")
        patterns = [f"{PARTS[series]}.*.{name}" for name in of_series]
        in_frame = in_frame + [name for each in patterns for name in _matching(each, present)]
    return Metrics(shown, list(dict.fromkeys(in_frame)), series, of_series)


def _matching(pattern: str, present: Sequence[str]) -> list[str]:
    if pattern in present:
        return [pattern]
    if matches := [name for name in present if "*" in pattern and fnmatchcase(name, pattern)]:
        return matches
    problem = "no run has a number of that name"
    raise InputError(f"metric {pattern!r}: {problem}; {choices(pattern, present)}")


def _headlines(runs: Sequence[StoredRun]) -> list[str]:
    kinds, values = {run.kind for run in runs}, [run.metrics for run in runs]
    if "training" in kinds:
        return [name for name in TRAINING_METRICS if all(name in run for run in values)][:2]
    usual = [*HEADLINES[next(kind for kind in _KINDS if kind in kinds)]]
    if any((run.get("job_success_ratio", 1) or 0) < 1 for run in values):
        # Completion times would reward a scheduler that gives up its long jobs.
        usual.sort(key=lambda name: name != "job_success_ratio")
    return [name for name in usual if any(run.get(name) is not None for run in values)] or usual


def _usual(runs: Sequence[StoredRun], present: Sequence[str]) -> list[str]:
    """With the causes that occurred, the classes, and a few flows that all runs share."""
    occurred = {name for run in runs for name, value in run.metrics.items() if value}
    known = [name for name in METRICS if name in present and name not in _ON_REQUEST]
    flows = [name for name in present if name.startswith("flow.")]
    are_shared = all(name in run.metrics for run in runs for name in flows)
    return [
        *(name for name in known if name in occurred or not name.startswith("cause.")),
        *(name for name in present if name.startswith("class.")),
        *(flows if are_shared and len(flows) <= _MOST_USUAL_FLOWS * len(PER_FLOW) else ()),
    ]


def named_metrics(metrics: Any) -> tuple[list[str], dict[str, MetricFunction]]:
    """The names of what a user gave as metrics, and those of them that are functions."""
    if metrics is None or isinstance(metrics, str):
        return listed(metrics), {}
    names, functions = list[str](), dict[str, MetricFunction]()
    for each in [metrics] if callable(metrics) or isinstance(metrics, Mapping) else metrics:
        if callable(each):
            name = getattr(each, "__name__", "metric").replace("<lambda>", "metric")
            taken = functions.get(name, each) is not each
            each = {f"{name}_{len(functions) + 1}" if taken else name: each}
        if isinstance(each, Mapping):
            if wrong := [name for name, function in each.items() if not callable(function)]:
                raise InputError(f"metric {wrong[0]!r}: must map to a function of a Result")
            functions |= {typed(name): function for name, function in each.items()}
        names += map(typed, each if isinstance(each, Mapping) else [each])
    return names, functions
