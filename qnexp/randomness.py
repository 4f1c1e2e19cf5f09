"""Independent random streams, so that no part of a run disturbs another's draws."""

from collections.abc import Iterator
from enum import IntEnum
from itertools import chain, count

import numpy as np


class Stream(IntEnum):
    """What a stream is for. The numbers are part of every seeded result."""

    TOPOLOGY = 0
    TRAFFIC = 1
    PHYSICS = 2
    DYNAMICS = 3
    POLICY = 4


def generator(seed: int, stream: Stream) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream),)))


def uniforms(rng: np.random.Generator) -> Iterator[float]:
    """Endless draws from [0, 1), made in blocks because single draws are slow."""
    return chain.from_iterable(rng.random(4096).tolist() for _ in count())
