"""Q-CAST as docs/literature.md describes it, in plain Python: an oracle and a yardstick.

It serves flows, and shares no code with the package. Links are named by their sets of two nodes.
"""

import heapq
import math
from collections import Counter
from functools import lru_cache
from itertools import pairwise

import networkx as nx


def links_of(path):
    return [frozenset(ends) for ends in pairwise(path)]


@lru_cache(2**16)
def at_least(width, p):
    """The chances of at least 1, 2, … pairs from this many channels."""
    exactly = [math.comb(width, n) * p**n * (1 - p) ** (width - n) for n in range(width + 1)]
    return [sum(exactly[n:]) for n in range(1, width + 1)]


class PlainQCast:
    """One slot. Creating it reserves the major paths and the recovery paths."""

    def __init__(self, network, p, q, flows, reach=3):
        """`p` is by link and `q` by node. A `reach` of 0 reserves no recovery paths."""
        links = [frozenset(ends) for ends in network.links.tolist()]
        self.channels = dict(zip(links, network.channels.tolist(), strict=True))
        self.memories, self.q = network.memories.tolist(), list(map(float, q))
        self.p = dict(zip(links, map(float, p), strict=True))
        self.neighbours = [[] for _ in network.nodes]
        for one, other in network.links.tolist():
            self.neighbours[one].append((other, frozenset((one, other))))
            self.neighbours[other].append((one, frozenset((one, other))))
        self.reserved, self.majors, self.recoveries = Counter(), [], []
        while found := [best for flow in flows if (best := self.best_path(*flow))]:
            _, path, width = max(found, key=lambda best: best[0])
            self.reserve(path, width)
            self.majors.append((path, width))
        for major, _ in self.majors:
            self.recoveries.append([])
            for hops in range(1, reach + 1):
                for start in range(len(major) - hops):
                    if best := self.best_path(major[start], major[start + hops]):
                        self.reserve(*best[1:])
                        self.recoveries[-1].append((start, start + hops, *best[1:]))

    def expected_yield(self, path, width):
        by_link = [at_least(width, self.p[link]) for link in links_of(path)]
        swaps = math.prod(self.q[node] for node in path[1:-1])
        return swaps * sum(map(math.prod, zip(*by_link, strict=True)))

    def best_path(self, source, destination):
        for width in range(min(self.memories[source], self.memories[destination]), 0, -1):
            labels, settled, waiting = {}, set(), [(0.0, source, (source,))]
            while waiting:
                label, node, path = heapq.heappop(waiting)
                if node == destination:
                    return -label, path, width
                if node in settled:
                    continue
                settled.add(node)
                for neighbour, link in self.neighbours[node]:
                    if neighbour in settled or self.channels[link] < width:
                        continue
                    if neighbour != destination and self.memories[neighbour] < 2 * width:
                        continue
                    label = self.expected_yield((*path, neighbour), width)
                    if label > labels.get(neighbour, -1):
                        labels[neighbour] = label
                        heapq.heappush(waiting, (-label, neighbour, (*path, neighbour)))
        return None

    def reserve(self, path, width):
        for link in links_of(path):
            self.channels[link] -= width
            self.reserved[link] += width
            for node in link:
                self.memories[node] -= width

    def routes(self, pairs):
        """What it allocates once each link has made these pairs, major path by major path."""
        routes = []
        for (major, width), recoveries in zip(self.majors, self.recoveries, strict=True):
            links, times_taken = links_of(major), Counter()
            broken = [hop for hop, link in enumerate(links) if pairs[link] < self.reserved[link]]
            for _ in range(width):
                covered, graph = set(), nx.Graph()
                for hop in broken if len(links) > 1 else ():
                    if hop in covered:
                        continue
                    for start, end, path, its_width in sorted(recoveries):
                        span = set(range(start, end))
                        if hop in span and not span & covered and times_taken[path] < its_width:
                            times_taken[path] += 1
                            covered |= span
                            nx.add_path(graph, path)
                            break
                    else:
                        break
                graph.add_edges_from(link for hop, link in enumerate(links) if hop not in covered)
                routes.append(tuple(min(nx.all_shortest_paths(graph, major[0], major[-1]))))
        return routes


class PlainScheduler:
    """`PlainQCast` as a scheduler of flows."""

    def __init__(self, reach=3):
        self.reach = reach

    def reserve(self, slot):
        flows = [(request.source, request.destination) for request in slot.queue]
        self.links = [frozenset(ends) for ends in slot.network.links.tolist()]
        self.plan = PlainQCast(
            slot.network, slot.pair_chances, slot.swap_chances, flows, self.reach
        )
        return {number: self.plan.reserved[link] for number, link in enumerate(self.links)}

    def schedule(self, slot):
        by_ends, allocation = {(each.source, each.destination): each for each in slot.queue}, {}
        for route in self.plan.routes(dict(zip(self.links, slot.pair_counts, strict=True))):
            allocation.setdefault(by_ends[route[0], route[-1]], []).append(slot.path(route))
        return allocation
