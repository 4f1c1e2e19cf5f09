"""Moved."""

from qnexp.schedulers.orders import ShortestJob as ShortestJob
