"""Moved."""

from qnexp.schedulers.exact import Milp as Milp
