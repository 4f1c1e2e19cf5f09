"""Moved."""

from qnexp.schedulers.exact import MaxWeight as MaxWeight
