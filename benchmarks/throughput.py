"""Delivered pairs per second of CPU time, against SimQN."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from operator import truediv
from statistics import median
from time import process_time
from typing import Any

import numpy as np

import qnexp
from benchmarks.report import Row
from benchmarks.simqn import Hardware, Link, pairs_per_second
from qnexp.network.network import DemandTable


def measure() -> Iterator[Row]:
    yield _in_turns("Delivered pairs on `ws20`, whole simulation", *_ws20(), at_least=25)
    yield _in_turns("The same on SURFnet, `physics=repeater`", *_surfnet(), at_least=100)


Rate = Callable[[int], float]


def _ws20() -> tuple[Rate, Rate]:
    """Links of 10 km. SimQN gets six flows that each ask for one pair a slot."""
    network = qnexp.paper_network("ws20", lengths_km=[10], attenuations_db_km=[0.2])
    hardware = Hardware([Link(10**-0.2, 50e-6, 100e-6)] * len(network.links), 0.9, 1e3)
    return (
        lambda seed: _ours(network, slots=40_000, seed=seed),
        lambda seed: pairs_per_second(
            network, hardware, _flows(network, 6, seed), 800e-6, 600, seed
        ),
    )


def _surfnet() -> tuple[Rate, Rate]:
    """Both get the same 25 node pairs, and one request a slot in all."""
    network = qnexp.TopoHub(name="topozoo/Surfnet", detour=1).build()
    periods_s = (1 + 5 * network.length_km) * 1e-6
    chances = 0.4 * 10 ** (-network.length_km * network.attenuation_db_km / 10)
    hardware = Hardware([Link(p, s, s) for p, s in zip(chances, periods_s, strict=True)], 0.99, 2)

    def ours(seed: int) -> float:
        with_flows = replace(network, demands=DemandTable(_flows(network, 25, seed), np.ones(25)))
        parts = {"physics": qnexp.RepeaterPhysics(), "arrivals": qnexp.Demands(rate=1)}
        return _ours(with_flows, slots=40_000, seed=seed, **parts)

    return ours, lambda seed: pairs_per_second(
        network, hardware, _flows(network, 25, seed), 25 * 0.05, 20, seed
    )


def _flows(network: qnexp.Network, count: int, seed: int) -> Any:
    """No node is in two, which SimQN's application does not allow."""
    return np.random.default_rng(seed).permutation(len(network.nodes))[: 2 * count].reshape(-1, 2)


def _ours(network: qnexp.Network, **settings: Any) -> float:
    qnexp.simulate(network, qnexp.DynamicEfficient(), **settings | {"slots": 10})  # Loads kernels.
    started = process_time()
    result = qnexp.simulate(network, qnexp.DynamicEfficient(), **settings)
    return float(result.summary["succeeded"] / (process_time() - started))


def _in_turns(name: str, ours: Rate, theirs: Rate, at_least: float) -> Row:
    fast, slow = zip(*((ours(seed), theirs(seed)) for seed in range(5)), strict=True)
    rates = f"{median(fast):,.0f} a second", f"SimQN: {median(slow):,.0f}"
    return Row(name, *rates, median(map(truediv, fast, slow)), at_least=at_least)
