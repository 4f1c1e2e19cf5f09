"""One chain's delivery time and fidelity against SimQN, for docs/checked.md.

SimQN's own application builds a path hop by hop and never retries, so this runs swap-as-soon-as-
possible on its simulator, its lossy channels and its Werner states, with every attempt an event.
"""

from statistics import fmean, stdev

import numpy as np
from qns.entity import QNode, QuantumChannel
from qns.entity.node.app import Application
from qns.entity.qchannel.qchannel import RecvQubitPacket
from qns.models.epr import WernerStateEntanglement
from qns.simulator.event import func_to_event
from qns.simulator.simulator import Simulator
from qns.utils.rnd import set_seed

import qnexp

LINKS = [(40, 0.2), (55, 0.2), (20, 0.25)]
RATE_HZ, DELIVERIES = 5.0, 4000


class SwapAsap(Application):
    """Keeps each pair under its left node, with its right node and when it last decayed."""

    def __init__(self, deliveries: int = DELIVERIES) -> None:
        super().__init__()
        self.deliveries = deliveries
        self.simulator = Simulator(0, 1e4, accuracy=10**9)
        self.nodes = [QNode(str(number)) for number in range(len(LINKS) + 1)]
        self.channels, self.pairs, self.delivered = [], {}, []
        self.add_handler(self.heralded, [RecvQubitPacket])
        for link, (km, db_km) in enumerate(LINKS):
            lost = 1 - 0.4 * 10 ** (-km * db_km / 10)
            self.channels.append(
                QuantumChannel(str(link), bandwidth=0, delay=self.period_s(link), drop_rate=lost)
            )
            for node in self.nodes[link : link + 2]:
                node.add_qchannel(self.channels[-1])
        for node in self.nodes:
            node.add_apps(self)
            node.install(self.simulator)
        self.restart()

    def period_s(self, link: int) -> float:
        return (1 + 5 * LINKS[link][0]) * 1e-6

    def restart(self) -> None:
        self.started, self.done = self.simulator.tc, set()
        self.pairs.clear()
        for link in range(len(LINKS)):
            self.attempt(link, self.started)

    def attempt(self, link: int, started: object) -> None:
        if link in self.done or started is not self.started:
            return
        self.channels[link].send(WernerStateEntanglement(0.99), self.nodes[link + 1])
        # A nanosecond after the herald, if there is one.
        later = self.simulator.tc + self.simulator.time(sec=self.period_s(link) + 1e-9)
        self.simulator.add_event(func_to_event(later, lambda: self.attempt(link, started)))

    def heralded(self, node: QNode, event: RecvQubitPacket) -> None:
        start, now = int(event.qchannel.name), self.simulator.tc.sec
        self.done.add(start)
        pair, end = event.qubit, start + 1
        for left, (right, other, since) in list(self.pairs.items()):
            if right == start or left == end:
                other.store_error_model(now - since, 2 * RATE_HZ)  # Both of its qubits decay.
                pair, start, end = pair.swapping(other), min(start, left), max(end, right)
                del self.pairs[left]
        self.pairs[start] = end, pair, now
        if end - start == len(LINKS):
            self.delivered.append(((now - self.started.sec) * 1e6, pair.fidelity))
            if len(self.delivered) < self.deliveries:
                self.restart()


def shown(values: list[float], digits: int) -> str:
    return f"{fmean(values):,.{digits}f} ± {1.96 * stdev(values) / len(values) ** 0.5:,.{digits}f}"


def main() -> None:
    set_seed(0)
    theirs = SwapAsap()
    theirs.simulator.run()
    physics = qnexp.RepeaterPhysics(
        slot_us=1e6, depolarizing_rate_hz=RATE_HZ, fidelity_threshold=0, delays=False
    )
    chain = qnexp.Chain("ABCD", *zip(*LINKS, strict=True))
    draws = map(physics.outcome_sampler(chain), np.random.default_rng(0).random(50_000))
    ours = [(time_us, fidelity) for time_us, fidelity, _ in draws]
    for name, delivered in (("qnexp", ours), ("SimQN", theirs.delivered)):
        times_us, fidelities = map(list, zip(*delivered, strict=True))
        rate, times = 1e6 / fmean(times_us), shown(times_us, 0)
        print(f"| {name} | {len(delivered):,} | {times} | {rate:.0f} | {shown(fidelities, 4)} |")


if __name__ == "__main__":
    main()
