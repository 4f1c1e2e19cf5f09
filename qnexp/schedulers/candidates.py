"""The paper's k cheapest candidate paths, and its similarity filter."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from qnexp.routing.path import Path, Request
from qnexp.settings import PositiveCount
from qnexp.simulation.slot import Slot

CandidateCount = Annotated[PositiveCount, Field(le=64)]


def similar_paths(
    slot: Slot, request: Request, count: int, similarity: float | None
) -> Sequence[Path]:
    """Those of the `count` cheapest paths that cost at most `similarity` more than the first."""
    paths = slot.cheapest_paths(request, count)
    if similarity is None:
        return paths
    return [path for path in paths if path.cost - paths[0].cost <= similarity]
