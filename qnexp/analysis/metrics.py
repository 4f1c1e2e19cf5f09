"""The entries of the runs' summaries that are compared."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

from qnexp.errors import InputError
from qnexp.figures.spelling import choices

METRICS = (
    *("succeeded", "success_ratio", "mean_delay_us", "p95_delay_us", "mean_fidelity"),
    *("capacity_utilization", "handling_rate", "jain_fairness", "longest_wait_slots"),
    "scheduling_ms_per_slot",
)
"""Every run has these."""
PAPER_METRICS = ("succeeded", "mean_delay_us", "capacity_utilization", "handling_rate")
CEILING_SHARE = "ceiling_share"

_WHERE_THEY_APPLY = (
    *("successes_per_slot", CEILING_SHARE, "value_ratio", "pairs_per_s", "secret_bits_per_s"),
    *("pairs_made", "pairs_used", "pairs_expired", "pairs_lost", "pairs_left"),
    *("mean_pair_age_slots", "mean_stock"),
)

Values = Mapping[str, float | None]


def usual_metrics(runs: Sequence[Values]) -> list[str]:
    """With the classes, and the causes that occurred."""
    present = dict.fromkeys(name for run in runs for name in run)
    causes = [name for name in present if name.startswith("cause.")]
    return [
        *METRICS,
        *(name for name in _WHERE_THEY_APPLY if name in present),
        *(name for name in causes if any(run.get(name) for run in runs)),
        *(name for name in present if name.startswith("class.")),
    ]


def chosen_metrics(wanted: Sequence[str], runs: Sequence[Values]) -> list[str]:
    """A name may hold `*`, as in `class.*.success_ratio`."""
    present = list(dict.fromkeys(name for run in runs for name in run))
    chosen = []
    for pattern in wanted:
        matches = [name for name in present if "*" in pattern and fnmatchcase(name, pattern)]
        if pattern not in present and not matches:
            problem = "no run has a number of that name"
            raise InputError(f"metric {pattern!r}: {problem}; {choices(pattern, present)}")
        chosen += [pattern] if pattern in present else matches
    return list(dict.fromkeys(chosen))
