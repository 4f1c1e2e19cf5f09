"""Queue-based scheduling, which keeps every load stable that can be."""

from qnexp.schedulers.max_weight.scheduler import MaxWeight

__all__ = ["MaxWeight"]
