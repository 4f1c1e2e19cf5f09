"""Warnings about nodes that no request can reach, and links that no photon crosses."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from qnexp.files.messages import listed, some
from qnexp.network.network import Integers, Network

DEAD_DB = 60
"""One photon in a million gets through."""


def reach_warnings(network: Network) -> Iterator[str]:
    parts = _parts(len(network.nodes), network.links)
    if apart := _outside_the_largest(parts):
        yield (
            f"the network is in {len(set(parts)):,} parts, and requests between them are "
            f"unroutable; outside the largest: {listed([network.nodes[node] for node in apart])}"
        )
    loss_db = network.length_km * network.attenuation_db_km
    if not (dead := np.flatnonzero(loss_db >= DEAD_DB)).size:
        return
    shown = ", ".join(
        f"{'–'.join(network.nodes[end] for end in network.links[link])} "
        f"({network.length_km[link]:,.0f} km, {loss_db[link]:,.0f} dB)"
        for link in dead[np.argsort(-loss_db[dead], kind="stable")[:3]]
    )
    usable = _parts(len(network.nodes), network.links[loss_db < DEAD_DB])
    cut_off = set(_outside_the_largest(usable)) - set(apart)
    names = [network.nodes[node] for node in sorted(cut_off)]
    yield (
        f"{some(dead.size, 'link')} can never succeed in practice, with {DEAD_DB} dB of loss or "
        f"more: {shown}{', …' * (dead.size > 3)}"
        + (f". So {listed(names)} cannot be reached" if names else "")
        + ". Check the lengths, or add repeaters with physics=repeater "
        "topology.repeater_spacing_km=50"
    )


def _parts(nodes: int, links: Integers) -> list[int]:
    """For each node, one node that stands for its connected part."""
    leaders = list(range(nodes))

    def leader(node: int) -> int:
        while leaders[node] != node:
            leaders[node] = leaders[leaders[node]]
            node = leaders[node]
        return node

    for source, target in links.tolist():
        leaders[leader(source)] = leader(target)
    return list(map(leader, range(nodes)))


def _outside_the_largest(parts: list[int]) -> list[int]:
    largest = Counter(parts).most_common(1)[0][0]
    return [node for node, part in enumerate(parts) if part != largest]
