"""The candidate paths of one node pair, as the arrays that the compiled search reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qnexp.network.network import Floats, Integers
from qnexp.routing.path import Path


class Menu(NamedTuple):
    paths: list[Path]
    probability: Floats
    hops: Integers
    claim_counts: Integers
    claims: Integers
    """Rows of (resource, amount), path after path."""
    best_per_link: float


def menu(candidates: Sequence[Path]) -> Menu:
    """Those of the candidates that can succeed at all."""
    paths = [path for path in candidates if path.success_probability > 0]
    claims = [claim for path in paths for claim in path.claims]
    return Menu(
        paths=paths,
        probability=np.array([path.success_probability for path in paths], np.float64),
        hops=np.array([path.hops for path in paths], np.int64),
        claim_counts=np.array([len(path.claims) for path in paths], np.int64),
        claims=np.array(claims, np.int64).reshape(-1, 2),
        best_per_link=max((path.success_probability / path.hops for path in paths), default=0.0),
    )
