"""What makes two runs the same run: everything that they read, as flat settings."""
