"""A run: carrying it out, its result, and its directory."""
