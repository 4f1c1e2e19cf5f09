"""How a request or a job ended, and why if it did not succeed."""

from typing import NamedTuple

STATUSES = ("succeeded", "failed", "pending", "unroutable", "dropped", "rejected")
SUCCEEDED, FAILED, PENDING, UNROUTABLE, DROPPED, REJECTED = range(len(STATUSES))


class Cause(NamedTuple):
    name: str
    label: str
    key: str
    """The setting that bears on it most directly."""


CAUSES = (
    Cause("unknown", "cause unknown", ""),
    # A path's failures, by how far it got. Of several paths, the one that got furthest counts.
    Cause("out_of_time", "out of time", "physics.slot_us"),
    Cause("photons_lost", "photons lost", "physics.attempts"),
    Cause("cutoff", "pairs cut off", "physics.cutoff_us"),
    Cause("swap_failed", "a swap failed", "physics.swap_success"),
    Cause("purification_failed", "purification failed", "physics.attempts"),
    Cause("low_fidelity", "fidelity too low", "physics.source_fidelity"),
    # What kept a request from ever being served.
    Cause("links_down", "links down", "dynamics"),
    Cause("links_busy", "links taken", "topology.channels"),
    Cause("memories_busy", "memories taken", "topology.memories"),
    Cause("no_pairs", "no pairs in stock", "pairs.cutoff_slots"),
    Cause("passed_over", "passed over", "scheduler"),
    Cause("deadline", "past its deadline", "max_wait_slots"),
    Cause("run_ended", "the run ended", "cooldown_slots"),
    Cause("queue_full", "queue full", "queue_limit"),
    Cause("no_route", "no route", "topology"),
    Cause("window_too_large", "too few memories for its window", "topology.memories"),
    Cause("rejected", "rejected by the scheduler", "scheduler"),
    Cause("job_failed", "another task of its job failed", ""),
)
NAMES = tuple(cause.name for cause in CAUSES)

NO_CAUSE = 0
"""A success. The others are numbered from 1, in the order above."""
(
    UNKNOWN, OUT_OF_TIME, PHOTONS_LOST, CUTOFF, SWAP_FAILED, PURIFICATION_FAILED, LOW_FIDELITY,
    LINKS_DOWN, LINKS_BUSY, MEMORIES_BUSY, NO_PAIRS, PASSED_OVER,
    DEADLINE, RUN_ENDED, QUEUE_FULL, NO_ROUTE, WINDOW_TOO_LARGE, REFUSED, JOB_FAILED,
) = range(1, len(CAUSES) + 1)  # fmt: skip
