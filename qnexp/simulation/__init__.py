"""The scheduler's contract, the slot loop, and its tables and metrics."""
