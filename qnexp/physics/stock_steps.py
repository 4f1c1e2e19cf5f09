"""The compiled steps of a `Stock`, on its arrays."""

import numpy as np

from qnexp.compiled import inlined, kernel
from qnexp.network.network import Floats, Integers


@kernel
def refill(
    made_in: Integers,
    first: Integers,
    counts: Integers,
    left: Integers,
    channels: Integers,
    chances: Floats,
    draws: Floats,
    turns: Integers,
    ends: Integers,
    memories: Integers,
    slot: int,
) -> tuple[int, int, int]:
    """Returns the pairs made, the pairs lost, and the pairs now in stock."""
    free, heralded = memories.copy(), np.zeros(len(counts), np.int64)
    made = lost = 0
    for link in range(len(counts)):
        excess = counts[link] - channels[link]
        if excess > 0:
            _keep(made_in, first, counts, link, excess, counts[link])
            lost += excess
        free[ends[link, 0]] -= counts[link]
        free[ends[link, 1]] -= counts[link]
        for channel in range(counts[link], channels[link]):
            heralded[link] += draws[first[link] + channel] < chances[link]
    # Links take turns, one pair at a time, for as long as both of their ends have a memory.
    waiting, still = turns.copy(), len(turns)
    while still:
        turn, still = still, 0
        for link in waiting[:turn]:
            if heralded[link] and free[ends[link, 0]] > 0 and free[ends[link, 1]] > 0:
                free[ends[link, 0]] -= 1
                free[ends[link, 1]] -= 1
                made_in[first[link] + counts[link]] = slot
                counts[link] += 1
                heralded[link] -= 1
                made += 1
                waiting[still] = link
                still += 1
    held = 0
    for link in range(len(counts)):
        left[link] = counts[link]
        held += counts[link]
    return made, lost, held


@kernel
def discard(
    made_in: Integers,
    first: Integers,
    counts: Integers,
    left: Integers,
    last_age: Integers,
    newest_first: bool,
    slot: int,
) -> int:
    """Returns the pairs that expired."""
    expired = 0
    for link in range(len(counts)):
        start = 0 if newest_first else counts[link] - left[link]
        end = start + left[link]
        while start < end and slot - made_in[first[link] + start] >= last_age[link]:
            start += 1
            expired += 1
        _keep(made_in, first, counts, link, start, end)
    return expired


@inlined
def _keep(
    made_in: Integers, first: Integers, counts: Integers, link: int, start: int, end: int
) -> None:
    for place in range(start, end if start else 0):
        made_in[first[link] + place - start] = made_in[first[link] + place]
    counts[link] = end - start
