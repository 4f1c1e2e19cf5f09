"""From a path to the law of its outcomes: success, time and fidelity."""
