"""The check that every allocation passes, whoever made it."""

from collections.abc import Mapping, Sequence

from qnexp.errors import AllocationError
from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.routing.router import Router
from qnexp.simulation.slot import Allocation

Served = list[tuple[Request, Sequence[Path]]]

_SHAPE = "schedule() must return a dict from requests of slot.queue to lists of paths"


def checked(allocation: Allocation, queue: Mapping[int, Request], router: Router) -> Served:
    """The served requests in queue order, with their paths, or an `AllocationError`."""
    if router.disjoint_paths_fit and _plainly_valid(allocation, queue, router):
        return sorted(allocation.items())
    if not isinstance(allocation, Mapping):
        raise AllocationError(f"it returned {type(allocation).__name__}; {_SHAPE}")
    free = Residual(router)
    served: Served = []
    for request, paths in allocation.items():
        if type(request) is not Request or queue.get(request.id) != request:
            raise AllocationError(f"{request!r} is not in the queue; {_SHAPE}")
        if not isinstance(paths, (tuple, list)):
            raise AllocationError(f"request {request.id} got {type(paths).__name__}; {_SHAPE}")
        if paths:
            served.append((request, [_taken(request, path, free, router) for path in paths]))
    return sorted(served)


def _plainly_valid(allocation: Allocation, queue: Mapping[int, Request], router: Router) -> bool:
    """A quick yes for the usual case: current paths, with the right ends, that share nothing."""
    network = router.network
    lanes: list[int] = []
    try:
        for request, paths in allocation.items():
            number, source, destination, _, _ = request
            if queue[number] is not request or not paths[0]:  # Indexing refuses a generator.
                return False
            for path in paths:
                nodes = path.nodes
                if path._network is not network or nodes[0] != source or nodes[-1] != destination:
                    return False
                lanes += path._lanes
    except (AttributeError, LookupError, TypeError, ValueError):
        return False
    return len(set(lanes)) == len(lanes)


def _taken(request: Request, path: Path, free: Residual, router: Router) -> Path:
    if type(path) is not Path:
        raise AllocationError(
            f"request {request.id} got {path!r}, which is not a Path; "
            "slot.path(nodes) makes one from node numbers"
        )
    if path._network is not router.network:  # Kept from an earlier slot: its law is stale.
        path = router.path_through(path.nodes)
    if path.nodes[0] != request.source or path.nodes[-1] != request.destination:
        names = router.network.nodes
        reason = f"it must lead from {names[request.source]} to {names[request.destination]}"
    elif free.take(path):
        return path
    else:
        reason = free._shortage(path)
    raise AllocationError(f"request {request.id} got path {'–'.join(path.chain.nodes)}: {reason}")
