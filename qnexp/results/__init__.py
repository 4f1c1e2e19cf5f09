"""What a run leaves: tables, metrics, files, figures and W&B records."""
