"""Questions that take many runs: is a scheduler better, what is enough, and what matters most."""
