"""The checks that every allocation and reservation passes, whoever made it."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np

from qnexp.errors import AllocationError
from qnexp.network.names import link_name
from qnexp.network.network import Integers, Network
from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.routing.router import Router
from qnexp.simulation.slot import Allocation, Standing
from qnexp.supply.base import Served

_SHAPE = "schedule() must return a dict from requests of slot.queue to lists of paths"
_MAPPINGS, _LISTS = (dict, Mapping), (tuple, list)  # The usual kind first, which is far quicker.


def checked(
    allocation: Allocation, queue: Mapping[int, Request], router: Router, standing: Standing
) -> Served:
    """The served requests with their paths, or an `AllocationError`."""
    if not isinstance(allocation, _MAPPINGS):
        raise AllocationError(f"it returned {type(allocation).__name__}; {_SHAPE}")
    needs, context, is_plain = standing.needs, router.context, router.disjoint_paths_fit
    lanes: list[int] = []
    for request, paths in allocation.items():
        if type(request) is not Request or queue.get(request.id) != request:
            raise AllocationError(f"{request!r} is not in the queue; {_SHAPE}")
        if not isinstance(paths, _LISTS):
            raise AllocationError(f"request {request.id} got {type(paths).__name__}; {_SHAPE}")
        if needs:
            context = router.for_min_fidelity(needs[request.id].min_fidelity).context
        for path in paths:
            if not isinstance(path, Path):
                raise AllocationError(
                    f"request {request.id} got {path!r}, which is not a Path; "
                    "slot.path(nodes) makes one from node numbers"
                )
            if path.nodes[0] != request.source or path.nodes[-1] != request.destination:
                source, destination = (router.network.nodes[end] for end in request[1:3])
                raise _refusal(request, path, f"it must lead from {source} to {destination}")
            if path.context is not context:
                is_plain = False
            lanes += path.lanes
    if is_plain and len(set(lanes)) == len(lanes) and all(allocation.values()):
        return allocation.items()  # Current paths that share nothing need no tally.
    free, served = Residual.of_limits(router, standing.memories), []
    for request, paths in allocation.items():
        own = router.for_min_fidelity(needs[request.id].min_fidelity) if needs else router
        if paths:
            served.append((request, [_taken(request, path, free, own) for path in paths]))
    return served


def _taken(request: Request, path: Path, free: Residual, router: Router) -> Path:
    if path.context is not router.context:  # Of an earlier slot or another request.
        path = router.path_through(path.nodes)
    if not free.take(path):
        raise _refusal(request, path, free.shortage(path))
    return path


def _refusal(request: Request, path: Path, reason: str) -> AllocationError:
    return AllocationError(f"request {request.id} got path {'–'.join(path.chain.nodes)}: {reason}")


def checked_reservation(reservation: Mapping[int, int], network: Network) -> Integers:
    """The reserved channels of each link, or an `AllocationError`."""
    shape = "reserve() must return a dict from link numbers to numbers of channels"
    if not isinstance(reservation, Mapping):
        raise AllocationError(f"it returned {type(reservation).__name__}; {shape}")
    reserved = np.zeros(len(network.links), np.int64)
    for link, count in reservation.items():
        if not (isinstance(link, int | Integral) and 0 <= link < len(reserved)):
            raise AllocationError(f"{link!r} is not a link, 0 to {len(reserved) - 1}; {shape}")
        if not (isinstance(count, int | Integral) and 0 <= count <= network.channels[link]):
            name = link_name(network, link)
            state = f"has {most}" if (most := network.channels[link]) else "is down"
            raise AllocationError(f"it reserved {count!r} channels of link {name}, which {state}")
        reserved[link] = count
    taken = np.bincount(network.links.ravel(), reserved.repeat(2), len(network.nodes))
    if network.passive is not None:
        taken[network.passive] = 0
    for node in np.flatnonzero(taken > network.memories):
        raise AllocationError(
            f"it reserved {taken[node]:.0f} channels at node {network.nodes[node]}, which has "
            f"{network.memories[node]} memories; each channel takes one at each end of its link"
        )
    return reserved
