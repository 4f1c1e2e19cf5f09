"""Arrival processes: which requests come in each slot."""
