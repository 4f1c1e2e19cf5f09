"""The most that any scheduler could deliver."""
