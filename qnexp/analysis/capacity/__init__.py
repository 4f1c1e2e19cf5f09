"""The most that any scheduler could deliver in a scenario."""

from qnexp.analysis.capacity.ceiling import Bottleneck, Capacity, capacity, ceiling, ceiling_of

__all__ = ["Bottleneck", "Capacity", "capacity", "ceiling", "ceiling_of"]
