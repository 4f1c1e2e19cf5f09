"""A slot's packing problem, and its split into parts that do not interact."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from qnexp.network.network import Integers
from qnexp.routing.path import Path, Request

Offers = Mapping[Request, Sequence[Path]]
"""The candidate paths of each request, cheapest first."""

Claim = tuple[Request, Path, int]
"""A candidate, and how much it takes of some resource."""

Constraint = tuple[list[Claim], int]
"""The claims on one lane or one node's memories, and the capacity that they exceed."""


def constraints(free: Integers, offers: Offers) -> list[Constraint]:
    """The `free` counts that the candidates could exceed. All others can be ignored."""
    on_lane: dict[int, list[Claim]] = defaultdict(list)
    on_node: dict[int, list[Claim]] = defaultdict(list)
    for request, paths in offers.items():
        for path in paths:
            for lane, _ in path.claims[: path.hops]:
                on_lane[lane].append((request, path, 1))
            for node, need in path.claims[path.hops :]:
                on_node[node].append((request, path, need))
    capacity = free.item
    return [
        (claims, capacity(lane)) for lane, claims in on_lane.items() if len(claims) > capacity(lane)
    ] + [
        (claims, capacity(node))
        for node, claims in on_node.items()
        if sum(need for _, _, need in claims) > capacity(node)
    ]


def independent_parts(free: Integers, offers: Offers) -> Iterator[Offers]:
    """Groups of requests such that no two groups compete for anything."""
    group_of = {request: [request] for request in offers}
    for claims, _ in constraints(free, offers):
        group = group_of[claims[0][0]]
        for request, _, _ in claims:
            other = group_of[request]
            if other is not group:
                group += other
                group_of.update(dict.fromkeys(other, group))
    for request, group in group_of.items():
        if request is group[0]:
            yield {member: offers[member] for member in sorted(group)}


def cost_weight(offers: Offers) -> float:
    """A weight on path cost so small that it only ever breaks ties."""
    return 1 / (1 + sum(path.cost for paths in offers.values() for path in paths))
