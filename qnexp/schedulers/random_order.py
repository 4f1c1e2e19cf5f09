"""Moved."""

from qnexp.schedulers.orders import RandomOrder as RandomOrder
