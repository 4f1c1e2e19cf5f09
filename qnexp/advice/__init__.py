"""Warnings and hints: what went wrong in a run, and which keys would help."""
