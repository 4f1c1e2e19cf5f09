"""Capacity accounting and brute force, from node lists alone."""

from collections import Counter
from itertools import pairwise


def within_capacity(network, paths, pairs_held=1):
    channels = {
        frozenset(link): count
        for link, count in zip(network.links.tolist(), network.channels.tolist(), strict=True)
    }
    hops, qubits = Counter(), Counter()
    for path in paths:
        for hop in pairwise(path):
            hops[hop if network.duplex else frozenset(hop)] += 1
            qubits.update(dict.fromkeys(hop, pairs_held))
    return all(count <= channels.get(frozenset(hop), 0) for hop, count in hops.items()) and all(
        count <= network.memories[node] for node, count in qubits.items()
    )


def feasible_sets(network, options, chosen=()):
    """Every subset of the (request, nodes) options that the network can carry."""
    yield chosen
    for place, option in enumerate(options):
        if within_capacity(network, [nodes for _, nodes in (*chosen, option)]):
            yield from feasible_sets(network, options[place + 1 :], (*chosen, option))
