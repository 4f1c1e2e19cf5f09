"""Success Enhancement: extra paths for the requests that gain most from them."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Self

from pydantic import model_validator

from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.schedulers.candidates import CandidateCount, similar_paths
from qnexp.schedulers.circuits import keep_circuits
from qnexp.settings import NonNegative, Settings
from qnexp.simulation.slot import Allocation, Slot


class _Class(IntEnum):
    """In order of service."""

    MEDIUM = 0
    GOOD = 1
    WORST = 2


class SuccessEnhancement(Settings):
    """Serve medium requests first, on several similar paths; then good, then worst, on one.

    Paths are static, and a request gets all of its chosen paths or waits.

    Args:
        good_below: A request is good if its cheapest path costs less than this.
        worst_above: A request is among the worst if its cheapest path costs more than this.
        similarity: How much more than the cheapest a further path may cost.
        candidates: The most paths that a medium request gets.

    >>> import qnexp
    >>> result = qnexp.simulate(qnexp.paper_network("ws10"), SuccessEnhancement(), slots=9)
    >>> result.summary["succeeded"] > 0
    True
    """

    good_below: NonNegative = 0.6
    worst_above: NonNegative = 1.2
    similarity: NonNegative = 0.2
    candidates: CandidateCount = 2

    @model_validator(mode="after")
    def _check_thresholds(self) -> Self:
        if self.good_below > self.worst_above:
            raise ValueError(
                f"good_below={self.good_below}: must not exceed worst_above ({self.worst_above})"
            )
        return self

    def schedule(self, slot: Slot) -> Allocation:
        allocation, queue = keep_circuits(slot, free := slot.residual())
        ranking = sorted(
            (self._classify(path), path.cost, path.hops, request, path)
            for request in queue
            for path in slot.cheapest_paths(request)
        )
        for kind, _, _, request, cheapest in ranking:
            if not free.fits(cheapest):
                continue
            paths = self._disjoint_paths(slot, request) if kind is _Class.MEDIUM else [cheapest]
            if paths and _take_all(free, paths):
                allocation[request] = paths
        return allocation

    def _classify(self, cheapest: Path) -> _Class:
        if cheapest.cost < self.good_below:
            return _Class.GOOD
        return _Class.WORST if cheapest.cost > self.worst_above else _Class.MEDIUM

    def _disjoint_paths(self, slot: Slot, request: Request) -> list[Path]:
        """The similar paths that the empty network can carry together."""
        alone = slot.residual()
        paths = similar_paths(slot, request, self.candidates, self.similarity)
        return [path for path in paths if alone.take(path)]


def _take_all(free: Residual, paths: Sequence[Path]) -> bool:
    for taken, path in enumerate(paths):
        if not free.take(path):
            for earlier in paths[:taken]:
                free.release(earlier)
            return False
    return True
