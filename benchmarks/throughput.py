"""Delivered pairs per second of wall time, against SimQN, on ws20 with links of 10 km."""

from collections.abc import Iterator
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
from qns.entity import QNode, QuantumChannel
from qns.network import QuantumNetwork
from qns.network.protocol import EntanglementDistributionApp
from qns.network.topology.topo import ClassicTopology, Topology
from qns.simulator.event import func_to_event
from qns.simulator.simulator import Simulator
from qns.utils.rnd import get_rand, set_seed

import qnexp
from benchmarks.report import Row

SLOT_S, FLIGHT_S = 800e-6, 50e-6
PHOTON_LOSS = 1 - 10 ** (-10 * 0.2 / 10)
FLOWS = 6


def measure() -> Iterator[Row]:
    network = qnexp.paper_network("ws20", lengths_km=[10], attenuations_db_km=[0.2])
    qnexp_rate(network, slots=10, seed=0)  # Loads the compiled kernel.
    turns = [
        (qnexp_rate(network, 40_000, seed), simqn_rate(network, 600, seed)) for seed in range(5)
    ]
    ours, theirs = map(median, zip(*turns, strict=True))
    yield Row(
        "Delivered pairs, whole simulation",
        f"{ours:,.0f} a second",
        f"SimQN: {theirs:,.0f}",
        ours / theirs,
        at_least=30,
    )


def qnexp_rate(network: qnexp.Network, slots: int, seed: int) -> float:
    started = perf_counter()
    result = qnexp.simulate(network, qnexp.DynamicEfficient(), slots=slots, seed=seed)
    return float(result.summary["succeeded"] / (perf_counter() - started))


def simqn_rate(network: qnexp.Network, slots: int, seed: int) -> float:
    """Six flows that each ask for one pair a slot. Building the network is not timed."""
    set_seed(seed)
    simulator = Simulator(0, slots * SLOT_S, accuracy=10**9)
    theirs = QuantumNetwork(_SameLinks(network), classic_topo=ClassicTopology.All)
    theirs.build_route()
    ends = np.random.default_rng(seed).permutation(len(network.nodes))[: 2 * FLOWS]
    for source, destination in ends.reshape(-1, 2):
        theirs.add_request(
            theirs.nodes[source], theirs.nodes[destination], {"send_rate": 1 / SLOT_S}
        )
    theirs.install(simulator)
    started = perf_counter()
    simulator.run()
    seconds = perf_counter() - started
    delivered = sum(len(node.apps[0].success) for node in theirs.nodes)
    if delivered < 0.95 * FLOWS * slots:
        raise SystemExit(f"SimQN delivered only {delivered} pairs, so the comparison is unfair")
    return delivered / seconds


class _RetryingChannel(QuantumChannel):
    """Sends a lost photon again after a round trip, which SimQN's application never does."""

    def send(self, qubit: Any, next_hop: QNode) -> None:
        if get_rand() >= PHOTON_LOSS:
            super().send(qubit, next_hop)
            return
        later = self._simulator.tc + self._simulator.time(sec=2 * FLIGHT_S)
        self._simulator.add_event(func_to_event(later, lambda: self.send(qubit, next_hop)))


class _SameLinks(Topology):
    def __init__(self, network: qnexp.Network) -> None:
        super().__init__(
            len(network.nodes),
            nodes_apps=[EntanglementDistributionApp(init_fidelity=0.9)],
            cchannel_args={"delay": FLIGHT_S, "bandwidth": 0},
            memory_args=[{"capacity": 16, "decoherence_rate": 1e3}],
        )
        self._network = network

    def build(self) -> tuple[list[QNode], list[QuantumChannel]]:
        nodes, channels = [QNode(name) for name in self._network.nodes], []
        for link, ends in enumerate(self._network.links):
            # A bandwidth of 0 is unlimited; the default is one qubit a second.
            channels.append(_RetryingChannel(f"q{link}", bandwidth=0, delay=FLIGHT_S, length=10))
            for end in ends:
                nodes[end].add_qchannel(channels[-1])
        self._add_apps(nodes)
        self._add_memories(nodes)
        return nodes, channels
