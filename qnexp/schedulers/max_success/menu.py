"""The candidate paths of one node pair, as the arrays that the compiled search reads."""

from typing import NamedTuple

import numpy as np

from qnexp.network.network import Floats, Integers
from qnexp.routing.router import Route, Router


class Menu(NamedTuple):
    routes: list[Route]
    probability: Floats
    hops: Integers
    claim_counts: Integers
    claims: Integers
    """Rows of (resource, amount), path after path. Resources are the lanes, then the nodes."""
    best_per_link: float


def menu(router: Router, source: int, destination: int, count: int) -> Menu:
    """Those of the `count` cheapest paths that can succeed at all."""
    routes, paths, claims = [], [], []
    first_node = len(router.lane_capacity)
    for route in router.many_routes(source, destination, count):
        path = router.path_along(route)
        if path.success_probability > 0 and router.has_memory(path, router.memories):
            routes.append(route)
            paths.append(path)
            claims.append([(lane, 1) for lane in path._lanes])
            if router.limits_memory:
                resources = (first_node + node for node in path.nodes)
                claims[-1] += zip(resources, path.qubits, strict=True)
    return Menu(
        routes=routes,
        probability=np.array([path.success_probability for path in paths], np.float64),
        hops=np.array([path.hops for path in paths], np.int64),
        claim_counts=np.array([len(each) for each in claims], np.int64),
        claims=np.array([claim for each in claims for claim in each], np.int64).reshape(-1, 2),
        best_per_link=max((path.success_probability / path.hops for path in paths), default=0.0),
    )
