"""What the schedulers that choose among candidate paths share."""

from collections.abc import Iterable, Iterator, Sequence
from math import expm1, prod
from typing import Annotated, TypeVar

import numpy as np
from pydantic import Field

from qnexp.network.network import Integers, Network
from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.settings import PositiveCount
from qnexp.simulation.slot import Allocation, Slot
from qnexp.traffic.needs import FLOW_PAIRS, Needs

CandidateCount = Annotated[PositiveCount, Field(le=64)]
T = TypeVar("T")


def node_pair(request: Request) -> tuple[int, int]:
    """Its two nodes, the lower number first."""
    _, source, destination, _, _ = request
    return (source, destination) if source < destination else (destination, source)


def is_flow(needs: Needs) -> bool:
    """Whether the request wants as many pairs as it can get in this one slot."""
    return needs.pairs == FLOW_PAIRS and needs.deadline_slots == 0


def same_network(one: Network, other: Network | None) -> bool:
    """By their content, since a run that is resumed has copies of its networks."""
    return one is other or (other is not None and one.fingerprint() == other.fingerprint())


def bounds(sizes: Integers) -> Integers:
    """Where groups of these sizes start when they lie end to end, and where the last ends."""
    return np.concatenate([[0], sizes.cumsum()])


def independent_parts(members: Iterable[T], rivals: Iterable[Sequence[T]]) -> list[list[T]]:
    """The smallest groups of the members, in their order, that keep all `rivals` together."""
    group_of = {member: [member] for member in members}
    for first, *others in rivals:
        for member in others:
            if (other := group_of[member]) is not (group := group_of[first]):
                if len(other) > len(group):
                    group, other = other, group
                group += other
                group_of.update(dict.fromkeys(other, group))
    parts: dict[int, list[T]] = {}
    for member, group in group_of.items():
        parts.setdefault(id(group), []).append(member)
    return list(parts.values())


def similar_paths(
    slot: Slot, request: Request, count: int, similarity: float | None
) -> Sequence[Path]:
    """Those of the `count` cheapest paths that cost at most `similarity` more than the first."""
    paths = slot.cheapest_paths(request, count)
    if similarity is None:
        return paths
    return [path for path in paths if path.cost - paths[0].cost <= similarity]


def link_capacity(slot: Slot, empty: Residual) -> Integers:
    """By link, no more paths than this can take it in one direction. A buffer can hold the most."""
    channels = slot.network.channels
    if slot.network.duplex:
        return channels
    return np.maximum(channels, empty.counts()[: len(channels)])


def chance_of(path: Path) -> float:
    """That it delivers in this slot. A circuit's is that of its long run, whatever the slot."""
    if path.context.has_circuits:
        return -expm1(-path.expected(1).pairs)
    return path.success_probability


def pairs_of(path: Path, streams: bool) -> float:
    """What the path is expected to deliver in one slot, to a request that streams or does not."""
    return path.expected_pairs if streams else path.rough_probability


class Guesses:
    """What paths may deliver on one state of the network, judged by their links alone.

    Sampling a long path takes milliseconds, and most candidates are never chosen. So a scheduler
    chooses by guesses, confirms what it chose, and chooses again if it was `surprised`.
    """

    def __init__(self) -> None:
        self._of_links: dict[tuple[int, bool], float] = {}

    def of(self, slot: Slot, path: Path, streams: bool) -> float:
        """Above 0. It leaves out failed swaps and low fidelity, so it is seldom much too low."""
        known, alone = self._of_links, []
        for hop, link in enumerate(path.links):
            if (link, streams) not in known:
                known[link, streams] = pairs_of(slot.path(path.nodes[hop : hop + 2]), streams)
            alone.append(max(known[link, streams], 1e-9))
        if not streams:
            # A sampled chance is never quite 1, which must not add up along the path.
            return max(0.99 * prod(chance for chance in alone if chance < 0.99), 1e-9)
        # About one over the mean time that the last of its links takes.
        return 1 / sum(1 / (rank * pairs) for rank, pairs in enumerate(sorted(alone), 1))

    @staticmethod
    def correction(guess: float, truth: float, is_first: bool) -> float:
        """A factor for the guesses at a streaming path's rivals, which may still be better."""
        return max(truth / guess, 0.5 if is_first else 1.0)

    @staticmethod
    def surprised(guess: float, truth: float, streams: bool) -> bool:
        return truth < (0.85 if streams else 0.95) * guess


def still_possible(slot: Slot, allocation: Allocation) -> Allocation:
    """Without the paths that earlier ones leave only stored pairs too old to succeed."""
    if not slot.stores_pairs:
        return allocation
    free = slot.residual()
    kept = {request: list(filter(free.take, paths)) for request, paths in allocation.items()}
    return {request: paths for request, paths in kept.items() if paths}


def doomed_paths(
    slot: Slot, requests: Iterable[Request], count: int, free: Residual
) -> Iterator[tuple[Request, Path]]:
    """A free path for each request that no candidate could ever serve, so that it ends."""
    intact = slot.intact()
    for request in () if slot.stores_pairs else requests:
        hopeless = not any(map(chance_of, intact.cheapest_paths(request, count)))
        if hopeless and (path := free.cheapest_path(request)) and free.take(path):
            yield request, path
