"""SimQN's stock distribution application, on the graph and the hardware of one of our runs."""

from collections.abc import Sequence
from time import process_time
from typing import Any, NamedTuple

from qns.entity import QNode, QuantumChannel
from qns.network import QuantumNetwork
from qns.network.protocol import EntanglementDistributionApp
from qns.network.route import DijkstraRouteAlgorithm
from qns.network.topology.topo import ClassicTopology, Topology
from qns.simulator.event import func_to_event
from qns.simulator.simulator import Simulator
from qns.utils.rnd import get_rand, set_seed

import qnexp


class Link(NamedTuple):
    success: float
    flight_s: float
    retry_s: float


class Hardware(NamedTuple):
    links: Sequence[Link]
    fidelity: float
    decoherence_hz: float


def pairs_per_second(
    network: qnexp.Network, hardware: Hardware, flows: Any, period_s: float, periods: int, seed: int
) -> float:
    """Of CPU time. Each flow asks for one pair a period. Building the network is not timed."""
    set_seed(seed)
    simulator = Simulator(0, periods * period_s, accuracy=10**9)
    quickest = DijkstraRouteAlgorithm(
        metric_func=lambda channel: channel.link.retry_s / channel.link.success
    )
    theirs = QuantumNetwork(_SameLinks(network, hardware), quickest, ClassicTopology.All)
    theirs.build_route()
    for source, destination in flows:
        theirs.add_request(
            theirs.nodes[source], theirs.nodes[destination], {"send_rate": 1 / period_s}
        )
    theirs.install(simulator)
    started = process_time()
    simulator.run()
    seconds = process_time() - started
    delivered = sum(len(node.apps[0].success) for node in theirs.nodes)
    if delivered < 0.95 * len(flows) * periods:
        raise SystemExit(f"SimQN delivered only {delivered} pairs, so the comparison is unfair")
    return delivered / seconds


class _RetryingChannel(QuantumChannel):
    """Sends a lost photon again, which SimQN's application never does."""

    link: Link

    def send(self, qubit: Any, next_hop: QNode) -> None:
        if get_rand() < self.link.success:
            super().send(qubit, next_hop)
            return
        later = self._simulator.tc + self._simulator.time(sec=self.link.retry_s)
        self._simulator.add_event(func_to_event(later, lambda: self.send(qubit, next_hop)))


class _SameLinks(Topology):
    def __init__(self, network: qnexp.Network, hardware: Hardware) -> None:
        super().__init__(
            len(network.nodes),
            nodes_apps=[EntanglementDistributionApp(init_fidelity=hardware.fidelity)],
            cchannel_args={"delay": float(network.length_km.mean()) * 5e-6, "bandwidth": 0},
            memory_args=[{"capacity": 16, "decoherence_rate": hardware.decoherence_hz}],
        )
        self._network, self._links = network, hardware.links

    def build(self) -> tuple[list[QNode], list[QuantumChannel]]:
        nodes, channels = [QNode(name) for name in self._network.nodes], []
        for number, (ends, link) in enumerate(zip(self._network.links, self._links, strict=True)):
            # A bandwidth of 0 is unlimited; the default is one qubit a second.
            channels.append(_RetryingChannel(f"q{number}", bandwidth=0, delay=link.flight_s))
            channels[-1].link = link
            for end in ends:
                nodes[end].add_qchannel(channels[-1])
        self._add_apps(nodes)
        self._add_memories(nodes)
        return nodes, channels
