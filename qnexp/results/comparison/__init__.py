"""Comparing finished runs: finding them, grouping replicates, and reporting."""

from qnexp.results.comparison.api import compare_runs

__all__ = ["compare_runs"]
