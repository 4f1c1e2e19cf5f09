"""Moved."""

from qnexp.schedulers.orders import CriticalPath as CriticalPath
