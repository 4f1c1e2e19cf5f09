"""Moved."""

from qnexp.schedulers.orders import Edf as Edf
