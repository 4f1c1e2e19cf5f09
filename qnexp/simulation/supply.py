"""How links supply the pairs that paths use."""

from qnexp.settings import Settings


class Pairs(Settings):
    """The base of the `pairs` options."""


class OnDemand(Pairs):
    """An allocated path makes its own pairs, and nothing outlives its slot."""
