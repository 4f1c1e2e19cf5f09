"""From overrides to runs: composing configs, planning a sweep, and carrying its runs out."""
