"""The scheduling methods, each readable beside the algorithm that it implements."""
