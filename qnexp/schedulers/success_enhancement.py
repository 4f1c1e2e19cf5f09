"""Moved."""

from qnexp.schedulers.heuristics import SuccessEnhancement as SuccessEnhancement
