"""What the compiled searches are asked to solve."""

from typing import NamedTuple

from qnexp.network.network import Floats, Integers

NEGLIGIBLE = 1e-9
"""Expected successes that are not worth a path or an exchange."""

MOST_PATHS = 1_000
"""For one pair. Long odds on a million channels would otherwise take nearly all of them."""


class Problem(NamedTuple):
    """Candidates, grouped by request. Each `first_*` array holds the bounds of the groups.

    A request may take a candidate several times, on different channels.
    """

    first_candidate: Integers
    owner: Integers
    probability: Floats
    hops: Integers
    first_claim: Integers
    claims: Integers
    """Rows of (resource, amount)."""
    at_stake: Floats
    """Per request: its weight, times the chance that the paths it already has all fail."""
    link_price: float
