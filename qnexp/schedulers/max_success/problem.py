"""What the compiled searches are asked to solve."""

from typing import NamedTuple

from qnexp.network.network import Floats, Integers

NEGLIGIBLE = 1e-9
"""Expected successes that are not worth a path or an exchange."""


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
