"""Independent random streams, so that no part of a run disturbs another's draws."""

from collections.abc import Callable, Iterator
from enum import IntEnum
from itertools import chain, compress, count, islice, tee
from typing import Any, Generic, TypeVar

import numpy as np

T = TypeVar("T")


class Stream(IntEnum):
    """What a stream is for. The numbers are part of every seeded result."""

    TOPOLOGY = 0
    TRAFFIC = 1
    PHYSICS = 2
    DYNAMICS = 3
    POLICY = 4
    CLASSES = 5
    STOCK = 6
    SCHEDULER = 7


def generator(seed: int, stream: Stream) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream),)))


def uniforms(rng: np.random.Generator) -> Iterator[float]:
    """Endless draws from [0, 1), made in blocks because single draws are slow."""
    return chain.from_iterable(rng.random(4096).tolist() for _ in count())


class Replayable(Generic[T]):
    """Holds an iterator, `items`. It can be copied, and pickled if `make` can, to draw again."""

    def __init__(self, make: Callable[[], Iterator[T]], position: int = 0) -> None:
        self._make, source = make, make()
        next(islice(source, position, position), None)
        self._follow(source, position)

    def _follow(self, source: Iterator[T], position: int) -> None:
        self._source, self._counter = source, count(position + 1)
        self.items = compress(source, self._counter)

    def _position(self) -> int:
        position = next(self._counter) - 1
        self._follow(self._source, position)
        return position

    def __reduce__(self) -> tuple[Any, ...]:
        return Replayable, (self._make, self._position())

    def __deepcopy__(self, memo: dict[int, Any]) -> "Replayable[T]":
        other, position = Replayable.__new__(Replayable), self._position()
        other._make = self._make
        ours, theirs = tee(self._source)
        self._follow(ours, position)
        Replayable._follow(other, theirs, position)
        return other
