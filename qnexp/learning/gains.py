"""What a path is expected to add, each further time that it is picked."""

from collections.abc import Sequence

import numpy as np

from qnexp.compiled import kernel
from qnexp.network.network import Floats
from qnexp.routing.path import Path, Request
from qnexp.simulation.slot import Slot

_WIDEST = 16
"""Beyond this width, each further one is taken to add as much as the last."""


def gains_by_width(slot: Slot, rows: Sequence[tuple[Request, Path]], key: bool = False) -> Floats:
    """What picking each row a first, a second, ... time adds, were it alone on its links.

    For a flow that is the pairs expected, or with `key` their key bits. For a request it is the
    chance to get a pair if the narrower path would not have.
    """
    are_flows = slot.flow(rows[0][0]) is not None
    if slot.reserves_pairs:
        gains = _reserved_gains(slot, rows)
    elif slot.has_circuits:
        gains = _circuit_pairs(slot, rows)
        gains = gains if are_flows else -np.expm1(-gains)
    else:
        each = [path.rough_yield.pairs if are_flows else path.rough_probability for _, path in rows]
        gains = np.array(each, float)[:, None]
    if key:
        yields = (path.sampler.guessed_yield for _, path in rows)
        gains *= [[each.key_bits / (each.pairs or 1)] for each in yields]
    return gains


def lanes_running(slot: Slot, request: Request, path: Path) -> int:
    """The width that this circuit had in the last slot."""
    return sum(each.nodes == path.nodes for each in slot.running(request))


def _circuit_pairs(slot: Slot, rows: Sequence[tuple[Request, Path]]) -> Floats:
    """A lane that starts empty is taken to lose half a pair, and at most half of its slot."""
    warm = np.array([[path.sampler.guessed_yield.pairs] for _, path in rows], float)
    widths = np.arange(min(int(slot.network.channels.max()), _WIDEST))
    is_running = widths < np.array([[lanes_running(slot, *row)] for row in rows])
    return np.where(is_running, warm, np.maximum(warm - 0.5, warm / 2))


def _reserved_gains(slot: Slot, rows: Sequence[tuple[Request, Path]]) -> Floats:
    widest = min(int(slot.network.channels.max()), _WIDEST)
    gains = np.zeros((len(rows), widest))
    for row, (request, path) in enumerate(rows):
        joined = _joined_pairs(slot.pair_chances.take(path.links), widest)
        swaps = path.swap_probability if path.success_probability else 0.0
        if slot.needs(request).pairs > 1:
            gains[row] = swaps * np.diff(joined.sum(axis=1))
        else:
            succeeds = joined @ (swaps * (1 - swaps) ** np.arange(widest))
            gains[row] = np.diff(succeeds) / np.maximum(1 - succeeds[:-1], 1e-12)
    return gains.clip(0, 1)


@kernel
def _joined_pairs(chances: Floats, widest: int) -> Floats:
    """`[width, n]` is the chance that so many channels make more than n pairs on every link."""
    joined = np.ones((widest + 1, widest))
    for chance in chances:
        tails = np.zeros(widest + 1)
        tails[0], joined[0] = 1, 0
        for width in range(1, widest + 1):
            for n in range(widest, 0, -1):
                tails[n] = chance * tails[n - 1] + (1 - chance) * tails[n]
                joined[width, n - 1] *= tails[n]
    return joined
