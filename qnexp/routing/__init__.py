"""Cheapest paths, on the whole network and on what is left of it."""
