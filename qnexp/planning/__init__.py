"""Where to build repeaters."""
