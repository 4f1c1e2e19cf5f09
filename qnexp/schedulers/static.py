"""Moved."""

from qnexp.schedulers.heuristics import StaticEfficient as StaticEfficient
from qnexp.schedulers.heuristics import StaticFifo as StaticFifo
