"""Which metrics a comparison takes: the user's, or those that suit its kind of scenario."""

from collections.abc import Callable, Collection, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from qnexp.errors import InputError
from qnexp.figures.means import PARTS, part_names
from qnexp.figures.spelling import typed
from qnexp.messages import choices
from qnexp.runs.result import Result
from qnexp.simulation.catalog import HEADLINES, METRICS

Values = Mapping[str, float | None]
MetricFunction = Callable[[Result], float | None]

TRAINING_METRICS = ("held_out_pairs_per_slot", "held_out_reward", "reward")
PER_FLOW = ("key_bits_per_s", "pairs_per_s", "mean_fidelity", "qber")
"""What is kept of each flow that lasts, as `flow.A–B.METRIC`."""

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


def headline_metrics(kinds: Collection[str], runs: Sequence[Values]) -> list[str]:
    """Those that are shown unless the user chooses. The first ranks the schedulers."""
    if "training" in kinds:
        return [name for name in TRAINING_METRICS if all(name in run for run in runs)][:2]
    usual = [*HEADLINES[next(kind for kind in _KINDS if kind in kinds)]]
    if any((run.get("job_success_ratio", 1) or 0) < 1 for run in runs):
        # Completion times would reward a scheduler that gives up its long jobs.
        usual.sort(key=lambda name: name != "job_success_ratio")
    return [name for name in usual if any(run.get(name) is not None for run in runs)] or usual


def usual_metrics(runs: Sequence[Values]) -> list[str]:
    """With the causes that occurred, the classes, and a few flows that all runs share."""
    present = _present(runs)
    known = [name for name in METRICS if name in present and name not in _ON_REQUEST]
    flows = [name for name in present if name.startswith("flow.")]
    shared = all(name in run for run in runs for name in flows)
    return [
        *(n for n in known if not n.startswith("cause.") or any(run.get(n) for run in runs)),
        *(name for name in present if name.startswith("class.")),
        *(flows if shared and len(flows) <= _MOST_USUAL_FLOWS * len(PER_FLOW) else ()),
    ]


def chosen_metrics(wanted: Sequence[str], runs: Sequence[Values]) -> list[str]:
    """A name may hold `*`, as in `class.*.success_ratio`."""
    present, chosen = _present(runs), []
    for pattern in wanted:
        matches = [name for name in present if "*" in pattern and fnmatchcase(name, pattern)]
        if pattern not in present and not matches:
            problem = "no run has a number of that name"
            raise InputError(f"metric {pattern!r}: {problem}; {choices(pattern, present)}")
        chosen += [pattern] if pattern in present else matches
    return list(dict.fromkeys(chosen))


def series_metrics(series: str, shown: Sequence[str], runs: Sequence[Values]) -> list[str]:
    """Those of the shown metrics that each flow or each class has too."""
    group = PARTS[series]
    own = [name for name in _present(runs) if name.startswith(f"{group}.")]
    wanted = dict.fromkeys(name.rpartition(".")[2] for name in shown)
    if found := [name for name in wanted if part_names(own, group, [name])]:
        return found
    have = ", ".join(dict.fromkeys(name.rpartition(".")[2] for name in own))
    advice = f"choose metrics that each has: {have}" if have else _LACKING[series]
    raise InputError(f"series {series}: {advice}")


def _present(runs: Sequence[Values]) -> list[str]:
    return list(dict.fromkeys(name for run in runs for name in run))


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
            functions |= {str(name): function for name, function in each.items()}
        names += map(typed, each if isinstance(each, Mapping) else [each])
    return names, functions


def listed(names: str | Sequence[object] | None) -> list[str]:
    """Text is split at its commas."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",") if name.strip()]
    return [typed(name) for name in names or ()]
