"""Networks, slots and scripted parts for tests."""

from dataclasses import replace
from itertools import chain, combinations, repeat

import numpy as np
from hypothesis import strategies as st

import qnexp
from qnexp.network.network import UNLIMITED
from qnexp.routing.router import Router
from qnexp.traffic.arrivals import Arrivals

PERFECT = qnexp.PaperPhysics(source_fidelity=1, depolarizing_rate_hz=0, dephasing_rate_hz=0)
"""On links without attenuation, every first attempt succeeds."""
HOPELESS = qnexp.PaperPhysics(slot_us=1)
"""No attempt fits a slot."""


def network_of(
    links, *, nodes=None, km=10, db_km=0.2, channels=1, memories=UNLIMITED, duplex=False
):
    nodes = nodes or int(np.max(links)) + 1
    return qnexp.Network(
        nodes=tuple(map(str, range(nodes))),
        links=np.array(links),
        length_km=np.full(len(links), km, float),
        attenuation_db_km=np.full(len(links), db_km, float),
        channels=np.full(len(links), channels),
        memories=np.full(nodes, memories),
        duplex=duplex,
    )


def random_network(rng, most_nodes=8, memories=False):
    """Often disconnected, and with so few distinct losses that ties abound."""
    nodes = int(rng.integers(3, most_nodes + 1))
    pairs = rng.permutation(list(combinations(range(nodes), 2)))
    links = rng.permuted(pairs[: rng.integers(nodes - 1, len(pairs) + 1)], axis=1)
    network = network_of(
        links,
        nodes=nodes,
        km=rng.choice([2, 4, 6, 12], len(links)),
        db_km=rng.choice([0.15, 0.3], len(links)),
        channels=rng.integers(1, rng.choice([1, 3]) + 1, len(links)),
        duplex=bool(rng.integers(2)),
    )
    if memories and rng.random() < 0.6:
        return replace(network, memories=rng.choice([0, 1, 2, 3, 4, 6, 12, UNLIMITED], nodes))
    return network


def slot_of(network, pairs, physics=None, index=0):
    queue = tuple(qnexp.Request(n, int(s), int(d), 0) for n, (s, d) in enumerate(pairs))
    return qnexp.Slot(index, queue, Router(network, physics or qnexp.PaperPhysics()))


def random_slot(rng, most_nodes=8, most_requests=10, memories=False):
    network = random_network(rng, most_nodes, memories)
    count = rng.integers(1, most_requests + 1)
    return slot_of(
        network, [rng.choice(len(network.nodes), 2, replace=False) for _ in range(count)]
    )


def plain(allocation):
    return {
        request.id: [list(path.nodes) for path in paths] for request, paths in allocation.items()
    }


rngs = st.integers(0, 2**32).map(np.random.default_rng)


class Script(Arrivals):
    """These pairs in the first slots, and then nothing."""

    pairs: list

    def batches(self, network, slots, rng):
        return chain(self.pairs, repeat([]))


def tasks(*rows):
    """A trace of one job between nodes 0 and 1, unless its rows say otherwise."""
    usual = {"source": 0, "destination": 1, "job": "j"}
    first = {row.get("job", "j"): row.get("slot", 0) for row in reversed(rows)}
    return qnexp.Trace([usual | {"slot": first[row.get("job", "j")]} | row for row in rows])
