"""Only this knows W&B."""
