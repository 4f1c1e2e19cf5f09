"""The checks that every allocation and reservation passes, whoever made it."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np

from qnexp.errors import AllocationError
from qnexp.network.network import Integers, Network
from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.routing.router import Router
from qnexp.simulation.slot import Allocation, Standing
from qnexp.supply.base import Served
from qnexp.traffic.needs import Needs

_SHAPE = "schedule() must return a dict from requests of slot.queue to lists of paths"


def checked(
    allocation: Allocation, queue: Mapping[int, Request], router: Router, standing: Standing
) -> Served:
    """The served requests with their paths, or an `AllocationError`."""
    needs = standing.needs
    if router.disjoint_paths_fit and _plainly_valid(allocation, queue, router, needs):
        return allocation.items()
    if not isinstance(allocation, Mapping):
        raise AllocationError(f"it returned {type(allocation).__name__}; {_SHAPE}")
    free, served = Residual.of_limits(router, standing.memories), []
    for request, paths in allocation.items():
        if type(request) is not Request or queue.get(request.id) != request:
            raise AllocationError(f"{request!r} is not in the queue; {_SHAPE}")
        if not isinstance(paths, (tuple, list)):
            raise AllocationError(f"request {request.id} got {type(paths).__name__}; {_SHAPE}")
        if paths:
            own = router.for_min_fidelity(needs[request.id].min_fidelity) if needs else router
            served.append((request, [_taken(request, path, free, own) for path in paths]))
    return served


def _plainly_valid(
    allocation: Allocation,
    queue: Mapping[int, Request],
    router: Router,
    needs: Mapping[int, Needs] | None,
) -> bool:
    """A quick yes for the usual case: current paths, with the right ends, that share nothing."""
    context = router.context
    lanes: list[int] = []
    try:
        for request, paths in allocation.items():
            number, source, destination, _, _ = request
            if queue[number] is not request or not paths[0]:  # Indexing refuses a generator.
                return False
            if needs:
                context = router.for_min_fidelity(needs[number].min_fidelity).context
            for path in paths:
                nodes = path.nodes
                if nodes[0] != source or nodes[-1] != destination or path.context is not context:
                    return False
                lanes += path.lanes
    except (AttributeError, LookupError, TypeError, ValueError):
        return False
    return len(set(lanes)) == len(lanes)


def _taken(request: Request, path: Path, free: Residual, router: Router) -> Path:
    if not isinstance(path, Path):
        raise AllocationError(
            f"request {request.id} got {path!r}, which is not a Path; "
            "slot.path(nodes) makes one from node numbers"
        )
    if path.context is not router.context:  # Of an earlier slot or another request.
        path = router.path_through(path.nodes)
    if path.nodes[0] != request.source or path.nodes[-1] != request.destination:
        names = router.network.nodes
        reason = f"it must lead from {names[request.source]} to {names[request.destination]}"
    elif free.take(path):
        return path
    else:
        reason = free.shortage(path)
    raise AllocationError(f"request {request.id} got path {'–'.join(path.chain.nodes)}: {reason}")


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
            name = "–".join(network.nodes[node] for node in network.links[link])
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
