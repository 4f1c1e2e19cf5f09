"""Moved."""

from qnexp.schedulers.heuristics import DynamicEfficient as DynamicEfficient
from qnexp.schedulers.heuristics import DynamicFifo as DynamicFifo
