"""The entries of a run's summary that are compared."""

from typing import NamedTuple


class Metric(NamedTuple):
    heading: str
    decimals: int


METRICS = {
    "succeeded": Metric("Successes", 1),
    "success_ratio": Metric("Success ratio", 4),
    "mean_delay_us": Metric("Delay (µs)", 1),
    "p95_delay_us": Metric("95th percentile delay (µs)", 1),
    "mean_fidelity": Metric("Fidelity", 4),
    "capacity_utilization": Metric("Utilization", 3),
    "handling_rate": Metric("Handling rate", 3),
    "jain_fairness": Metric("Jain's fairness", 4),
    "longest_wait_slots": Metric("Longest wait (slots)", 1),
    "scheduling_ms_per_slot": Metric("Scheduling (ms/slot)", 3),
}
PAPER_METRICS = ("succeeded", "mean_delay_us", "capacity_utilization", "handling_rate")
