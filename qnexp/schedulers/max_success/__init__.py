"""Scheduling for the most expected successes."""

from qnexp.schedulers.max_success.scheduler import MaxSuccess

__all__ = ["MaxSuccess"]
