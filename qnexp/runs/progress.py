"""Counts a run's slots, tells the user how long they will take, and pauses between them."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import chain

from qnexp.compiled import clock

log = logging.getLogger(__name__)

_TRIAL_S, _LONG_S = 3.0, 60.0
_STRETCH_S, _LONGEST_STRETCH = 0.1, 256


def slots_of(
    count: int, bar: bool, first: int = 0, pause: Callable[[], None] | None = None
) -> Iterable[int]:
    """The slots' numbers, under a progress bar or else with one line if they take long.

    `pause` is called between two slots, about ten times a second.
    """
    if first:
        log.info(f"the run resumes from its saved state, at slot {first:,} of {count:,}")
    return chain.from_iterable(_stretches(count, bar, first, pause))


def _stretches(
    count: int, bar: bool, first: int, pause: Callable[[], None] | None
) -> Iterator[range]:
    """Reading the clock after every slot would slow the quickest runs."""
    with ExitStack() as closing:
        if bar:
            from tqdm import tqdm

            shown = closing.enter_context(
                tqdm(total=count, initial=first, unit="slot", leave=False)
            )
        started, done, length, has_told = clock(), first, 1, bar
        while done < count:
            before = clock()
            yield (stretch := range(done, done := min(done + length, count)))
            now = clock()
            length = min(2 * length, _LONGEST_STRETCH) if now - before < _STRETCH_S else 1
            if bar:
                shown.update(len(stretch))
            if done == first + 1:  # The first slot fills the caches, and says little of the rest.
                started = now
            elif not has_told and now - started >= _TRIAL_S:
                has_told = True
                _tell_time_left(done, count, (now - started) / (done - first - 1))
            if pause and done < count:
                pause()


def _tell_time_left(done: int, count: int, slot_s: float) -> None:
    if (left_s := slot_s * (count - done)) > _LONG_S:
        time = f"{left_s / 60:.0f} min" if left_s < 7200 else f"{left_s / 3600:,.0f} hours"
        log.info(
            f"at the pace of its first {done:,} of {count:,} slots, this run takes about {time} "
            "more"
        )
