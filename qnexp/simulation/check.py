"""The check that every allocation passes, whoever made it."""

from collections.abc import Mapping, Sequence

from qnexp.errors import AllocationError
from qnexp.routing.path import Path, Request
from qnexp.routing.residual import Residual
from qnexp.routing.router import Router
from qnexp.schedulers.protocol import Allocation

_SHAPE = "schedule() must return a dict from requests of slot.queue to lists of paths"


def checked(
    allocation: Allocation, queue: Mapping[int, Request], router: Router
) -> list[tuple[Request, Sequence[Path]]]:
    """The served requests in queue order, with their paths, or an `AllocationError`."""
    if not isinstance(allocation, dict | Mapping):
        raise AllocationError(f"it returned {type(allocation).__name__}; {_SHAPE}")
    free, network = Residual(router), router.network
    served = []
    for request, paths in allocation.items():
        if type(request) is not Request or queue.get(request.id) != request:
            raise AllocationError(f"{request!r} is not in the queue; {_SHAPE}")
        if type(paths) is not tuple and type(paths) is not list:
            raise AllocationError(f"request {request.id} got {type(paths).__name__}; {_SHAPE}")
        current = []
        for path in paths:
            if type(path) is not Path:
                raise AllocationError(
                    f"request {request.id} got {path!r}, which is not a Path; "
                    "slot.path(nodes) makes one from node numbers"
                )
            if path._network is not network:  # Kept from an earlier slot: its law is stale.
                path = router.path_through(path.nodes)
            if path.nodes[0] != request.source or path.nodes[-1] != request.destination:
                ends = network.nodes[request.source], network.nodes[request.destination]
                raise _refusal(request, path, f"it must lead from {ends[0]} to {ends[1]}")
            if not free.take(path):
                raise _refusal(request, path, free._shortage(path))
            current.append(path)
        if current:
            served.append((request, current))
    served.sort()
    return served  # type: ignore[return-value]


def _refusal(request: Request, path: Path, reason: str) -> AllocationError:
    return AllocationError(f"request {request.id} got path {'–'.join(path.chain.nodes)}: {reason}")
