"""The paper's schedulers written plainly with networkx and PuLP, sharing no code with qnexp.

Each takes a graph from `as_graph` and requests as (id, source, destination), oldest first, and
returns {id: [list of nodes, ...]}. The benchmarks time qnexp against these.
"""

import math
from itertools import islice, pairwise

import networkx as nx
import pulp

REPEATER_COST = (1e3 + 1e5) * 500e-9 - math.log(0.8)


def as_graph(network):
    graph = nx.empty_graph(len(network.nodes))
    links = zip(
        network.links.tolist(),
        (network.length_km * network.attenuation_db_km).tolist(),
        network.channels.tolist(),
        strict=True,
    )
    for (u, v), loss_db, channels in links:
        if channels:
            weight = -math.log(10 ** (-loss_db / 10)) + REPEATER_COST
            graph.add_edge(u, v, weight=weight, free=channels)
    return graph.to_directed() if network.duplex else graph


def cost(graph, path):
    return round(sum(graph[u][v]["weight"] for u, v in pairwise(path)) - REPEATER_COST, 9)


def rank(graph, path):
    return cost(graph, path), len(path)


def any_cheapest(graph, source, destination):
    """Whichever cheapest path networkx finds first. The benchmarks use this faster one."""
    try:
        return nx.dijkstra_path(graph, source, destination)
    except nx.NetworkXNoPath:
        return None


def any_cheapest_paths(graph, source, destination, count):
    """The same for several paths."""
    return islice(nx.shortest_simple_paths(graph, source, destination, "weight"), count)


def cheapest_paths(graph, source, destination, count):
    """With ties going to fewer hops, then node order."""
    paths = []
    if nx.has_path(graph, source, destination):
        for path in nx.shortest_simple_paths(graph, source, destination, "weight"):
            if len(paths) >= count and cost(graph, path) > cost(graph, paths[-1]):
                break
            paths.append(path)
    return sorted(paths, key=lambda path: (*rank(graph, path), path))[:count]


def cheapest(graph, source, destination):
    return next(iter(cheapest_paths(graph, source, destination, 1)), None)


def fits(graph, path):
    return all(graph.has_edge(u, v) for u, v in pairwise(path))


def occupy(graph, path):
    for u, v in pairwise(path):
        graph[u][v]["free"] -= 1
        if not graph[u][v]["free"]:
            graph.remove_edge(u, v)


def dynamic_efficient(graph, requests, route=cheapest):
    left, waiting, chosen = graph.copy(), list(requests), {}
    while True:
        options = [(request, route(left, *request[1:])) for request in waiting]
        options = [(request, path) for request, path in options if path]
        if not options:
            return chosen
        request, path = min(options, key=lambda option: rank(left, option[1]))
        chosen[request[0]] = [path]
        occupy(left, path)
        waiting.remove(request)


def dynamic_fifo(graph, requests, route=cheapest):
    left, chosen = graph.copy(), {}
    for number, source, destination in requests:
        if path := route(left, source, destination):
            chosen[number] = [path]
            occupy(left, path)
    return chosen


def static(graph, requests, by_cost, stop):
    options = [(number, cheapest(graph, *ends)) for number, *ends in requests]
    options = [(number, path) for number, path in options if path]
    if by_cost:
        options.sort(key=lambda option: rank(graph, option[1]))
    left, chosen = graph.copy(), {}
    for number, path in options:
        if fits(left, path):
            chosen[number] = [path]
            occupy(left, path)
        elif stop:
            break
    return chosen


def success_enhancement(graph, requests):
    medium, good, worst = [], [], []
    for number, *ends in requests:
        paths = cheapest_paths(graph, *ends, 2)
        if not paths:
            continue
        lowest = cost(graph, paths[0])
        if 0.6 <= lowest <= 1.2:
            similar = cost(graph, paths[-1]) - lowest <= 0.2
            medium.append((number, paths if similar and left_after(graph, paths) else paths[:1]))
        else:
            (good if lowest < 0.6 else worst).append((number, paths[:1]))
    left, chosen = graph, {}
    for group in (medium, good, worst):
        for number, paths in sorted(group, key=lambda option: rank(graph, option[1][0])):
            if after := left_after(left, paths):
                chosen[number], left = paths, after
    return chosen


def left_after(graph, paths):
    """The graph without these paths, or None if they do not fit together."""
    left = graph.copy()
    for path in paths:
        if not fits(left, path):
            return None
        occupy(left, path)
    return left


def milp(graph, requests, candidates=cheapest_paths):
    """The paper's program: one model for the slot, with the solver's defaults."""
    problem = pulp.LpProblem("slot", pulp.LpMaximize)
    x, y, users = {}, {}, {}
    for number, source, destination in requests:
        paths = candidates(graph, source, destination, 2)
        y[number] = problem.add_variable(f"y{number}", cat="Binary")
        own = []
        for k, path in enumerate(paths):
            use = x[number, tuple(path)] = problem.add_variable(f"x{number}_{k}", cat="Binary")
            own.append(use)
            problem += use <= y[number]
            for edge in pairwise(path):
                link = edge if graph.is_directed() else tuple(sorted(edge))
                users.setdefault(link, []).append(use)
        problem += pulp.lpSum(own) >= y[number]
    for edge, uses in users.items():
        problem += pulp.lpSum(uses) <= graph.edges[edge]["free"]
    problem += 10 * pulp.lpSum(y.values()) + pulp.lpSum(x.values())
    problem.solve(pulp.HiGHS(msg=False))
    chosen = {}
    for (number, path), use in x.items():
        if use.value() > 0.5:
            chosen.setdefault(number, []).append(list(path))
    return chosen
