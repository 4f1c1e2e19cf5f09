"""Tells the user how long a run will take."""

import logging
from collections.abc import Iterable, Iterator
from itertools import chain

from qnexp.compiled import clock

log = logging.getLogger(__name__)

_TRIAL_S, _LONG_S = 3.0, 60.0


def slots_of(count: int, bar: bool) -> Iterable[int]:
    """The slots' numbers, under a progress bar or else with one line if they take long."""
    if bar:
        from tqdm import trange

        slots: Iterable[int] = trange(count, unit="slot", leave=False)
        return slots
    return chain.from_iterable(_timed_stretches(count))


def _timed_stretches(count: int) -> Iterator[range]:
    started, done = clock(), 0
    while done < count and clock() - started < _TRIAL_S:
        yield range(done, done := min(done + 1 + done // 4, count))
    if (left_s := (clock() - started) / done * (count - done)) > _LONG_S:
        time = f"{left_s / 60:.0f} min" if left_s < 7200 else f"{left_s / 3600:,.0f} hours"
        log.info(
            f"at the pace of its first {done:,} of {count:,} slots, this run takes about {time} "
            "more"
        )
    yield range(done, count)
