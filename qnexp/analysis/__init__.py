"""Comparing finished runs, and the most that any scheduler could deliver."""
