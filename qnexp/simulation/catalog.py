"""What each metric is called, which way is better, and which one a scenario is about."""

from typing import Literal, NamedTuple

from qnexp.causes import CAUSES


class Metric(NamedTuple):
    """`better` is None for a figure that describes a run and does not judge it."""

    label: str
    unit: str = ""
    better: Literal["higher", "lower"] | None = None

    @property
    def title(self) -> str:
        """The label with its unit."""
        return f"{self.label} ({self.unit})" if self.unit else self.label


METRICS = {
    "arrived": Metric("Requests"),
    "succeeded": Metric("Successes", "", "higher"),
    "failed": Metric("Failed requests", "", "lower"),
    "pending": Metric("Pending requests", "", "lower"),
    "unroutable": Metric("Unroutable requests", "", "lower"),
    "dropped": Metric("Dropped requests", "", "lower"),
    "rejected": Metric("Rejected", "", "lower"),
    "successes_per_slot": Metric("Successes per slot", "", "higher"),
    "success_ratio": Metric("Success ratio", "", "higher"),
    "value_ratio": Metric("Share of value delivered", "", "higher"),
    "ceiling_share": Metric("Share of the ceiling", "", "higher"),
    "pairs_per_s": Metric("Pair rate", "pairs/s", "higher"),
    "pairs_per_slot": Metric("Pairs per slot", "", "higher"),
    "key_bits_per_s": Metric("Key rate", "bit/s", "higher"),
    "qber": Metric("QBER", "", "lower"),
    "min_flow_pairs_per_s": Metric("Least flow's pair rate", "pairs/s", "higher"),
    "min_flow_key_bits_per_s": Metric("Least flow's key rate", "bit/s", "higher"),
    "rate_fairness": Metric("Fairness of the flows' rates", "", "higher"),
    "jobs": Metric("Jobs"),
    "jobs_succeeded": Metric("Successful jobs", "", "higher"),
    "jobs_rejected": Metric("Rejected jobs", "", "lower"),
    "job_success_ratio": Metric("Job success ratio", "", "higher"),
    "admitted_success_ratio": Metric("Success ratio of admitted jobs", "", "higher"),
    "mean_job_us": Metric("Mean completion time", "µs", "lower"),
    "p95_job_us": Metric("95th percentile completion time", "µs", "lower"),
    "makespan_us": Metric("Makespan", "µs", "lower"),
    "mean_job_fidelity": Metric("Mean job fidelity", "", "higher"),
    "reward": Metric("Training reward per slot", "", "higher"),
    "held_out_reward": Metric("Held-out reward per slot", "", "higher"),
    "held_out_pairs_per_slot": Metric("Held-out pairs per slot", "", "higher"),
    "mean_delay_us": Metric("Mean delay", "µs", "lower"),
    "p50_delay_us": Metric("Median delay", "µs", "lower"),
    "p95_delay_us": Metric("95th percentile delay", "µs", "lower"),
    "p99_delay_us": Metric("99th percentile delay", "µs", "lower"),
    "mean_fidelity": Metric("Mean fidelity", "", "higher"),
    "capacity_utilization": Metric("Capacity utilization"),
    "handling_rate": Metric("Handling rate"),
    "jain_fairness": Metric("Jain's fairness", "", "higher"),
    "longest_wait_slots": Metric("Longest wait", "slots", "lower"),
    "mean_queue": Metric("Queue", "requests", "lower"),
    "queue_growing": Metric("Share of runs with a growing queue", "", "lower"),
    "scheduling_ms_per_slot": Metric("Scheduling time", "ms/slot", "lower"),
    "time_limited_slots": Metric("At the time limit", "slots", "lower"),
    "mean_stock": Metric("Stock", "pairs"),
    "mean_pair_age_slots": Metric("Mean pair age", "slots", "lower"),
    "pairs_made": Metric("Pairs made"),
    "pairs_used": Metric("Pairs used"),
    "pairs_left": Metric("Pairs left"),
    "pairs_expired": Metric("Pairs expired", "", "lower"),
    "pairs_lost": Metric("Pairs lost", "", "lower"),
} | {
    f"cause.{cause.name}": Metric(cause.label.capitalize(), "requests", "lower") for cause in CAUSES
}

HEADLINES = {
    "paper": ("succeeded", "mean_delay_us", "capacity_utilization", "handling_rate"),
    "requests": ("success_ratio", "mean_delay_us", "mean_fidelity"),
    "needs": ("value_ratio", "success_ratio", "mean_delay_us"),
    "key_flows": ("min_flow_key_bits_per_s", "key_bits_per_s", "pairs_per_s"),
    "pair_flows": ("min_flow_pairs_per_s", "pairs_per_s", "mean_fidelity"),
    "jobs": ("mean_job_us", "p95_job_us", "job_success_ratio"),
    "timed_jobs": ("job_success_ratio", "admitted_success_ratio", "mean_job_us"),
}
"""By a summary's `kind`, the metric that ranks schedulers and then those to show beside it.

Where the first is null, as for flows that do not last, the second ranks them.
"""


def metric_of(name: str) -> Metric | None:
    """The entry of a summary's key, also of one class's or one flow's. None for a user's own.

    >>> metric_of("class.urgent.mean_delay_us").title
    'Mean delay (µs)'
    """
    return METRICS.get(name.rpartition(".")[2] if name.startswith(("class.", "flow.")) else name)


def is_lower_better(name: str) -> bool:
    """A figure of a user's own is judged by the words in its name."""
    if metric := metric_of(name):
        return metric.better == "lower"
    return any(word in name for word in ("delay", "wait", "queue", "error", "_ms_per_slot"))
