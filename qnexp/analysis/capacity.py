"""The ceiling of a scenario, and what holds it down."""

import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qnexp.analysis.linear_program import Paths, Program
from qnexp.analysis.relaxation import Relaxation, demand
from qnexp.errors import InputError
from qnexp.identity.recipes import STORED_NETWORK
from qnexp.network.network import Network
from qnexp.network.topology import Topology, as_network
from qnexp.runs.rebuild import outside_code, scenario_from
from qnexp.runs.result import Result
from qnexp.runs.staging import recorded_config, staged
from qnexp.simulation.scenario import Scenario

log = logging.getLogger(__name__)

_BOTTLENECKS = 8
_FLOWS_IN_A_MINUTE = 3000
"""On a dense network. The time grows with about their square."""


class Bottleneck(NamedTuple):
    kind: str
    """`link` or `node`."""
    name: str
    successes_per_slot: float
    """What one more channel or memory there would add."""
    max_rate: float


class Capacity(NamedTuple):
    successes_per_slot: float
    """At the scenario's load."""
    max_rate: float
    """The most requests a slot at which every pair of nodes could be served in full."""
    bottlenecks: list[Bottleneck]
    requests_per_slot: float
    notes: list[str]
    """Why the bound is looser here than usual."""


def capacity(network: Network | Topology | Any, **scenario: Any) -> Capacity:
    """The most that any scheduler could deliver. The keywords are those of `simulate`.

    >>> import networkx as nx
    >>> round(capacity(nx.Graph([("a", "b", {"km": 10})])).successes_per_slot, 4)
    0.9811
    """
    given = {key: value for key, value in scenario.items() if value is not None}
    return ceiling(Scenario(network=as_network(network), **given))


def ceiling_of(result: Result) -> Capacity:
    """Of a run's scenario, with `successes_per_slot` alone. No code from a stored run is run."""
    config = recorded_config(result, scheduler=False) | {"topology": STORED_NETWORK}
    if result._provenance.directory and (code := list(outside_code(config))):
        raise InputError(f"its ceiling would need code from outside qnexp: {', '.join(code)}")
    with staged(result, config) as inputs:
        return ceiling(scenario_from(config, result.network, inputs), whole=False)


def ceiling(scenario: Scenario, whole: bool = True) -> Capacity:
    """Unless `whole`, it leaves `max_rate` at NaN and looks for no bottlenecks."""
    best = Relaxation(scenario)
    rate, flows = demand(scenario, two_way=best.is_symmetric)
    if (
        minutes := (len(flows) / _FLOWS_IN_A_MINUTE) ** 2 + best.is_sampled * len(flows) / 2000
    ) > 0.3:
        about = f"{minutes:.0f} minutes" if minutes > 1.5 else "a minute"
        log.info(f"the ceiling of {len(flows):,} pairs of nodes can take about {about}")
    best.spread_draws_over(len(flows))
    paths, shares = Paths(best, list(flows)), np.array(list(flows.values()))
    at_load, in_full = (Program(best.capacity, shares, each) for each in (rate, None))
    at_load.add(paths.first())
    successes = min(at_load.maximize(paths), rate)
    if not whole:
        return Capacity(successes, np.nan, [], rate, best.notes)
    in_full.add(at_load.columns)
    max_rate = in_full.maximize(paths)
    if unserved := len(flows) - len({column.flow for column in in_full.columns}):
        best.notes.append(
            f"{unserved:,} of {len(flows):,} pairs of nodes have no path that can succeed"
        )
    at_load.add(in_full.columns)
    found = sorted(_bottlenecks(best, at_load, in_full), key=lambda each: (-each[2], -each[3]))
    found = [each for each in found if each.successes_per_slot or each.max_rate] or found
    return Capacity(successes, max_rate, found[:_BOTTLENECKS], rate, best.notes)


def _bottlenecks(best: Relaxation, *programs: Program) -> Iterator[Bottleneck]:
    """Prices name the suspects. Their gain is measured, since a tie may leave none."""
    network, ways = best.network, 2 if best.network.duplex else 1
    links, suspects = len(network.links), dict[int, None]()
    by_program = []
    for program in programs:
        lanes, nodes = np.split(program.prices, [links * ways])
        prices = np.concatenate([lanes.reshape(links, ways).sum(axis=1) * best.per_channel, nodes])
        by_program.append(prices)
        dearest = np.argsort(-prices, kind="stable")[:_BOTTLENECKS]
        suspects |= dict.fromkeys(dearest[prices[dearest] > 1e-9].tolist())
    for each in list(suspects)[: _BOTTLENECKS + 4]:
        if each < links:
            kind, name = "link", "–".join(network.nodes[node] for node in network.links[each])
            rows, extra = range(each * ways, (each + 1) * ways), best.per_channel.item(each)
        else:
            kind, name = "node", network.nodes[each - links]
            rows, extra = range(row := each + links * (ways - 1), row + 1), 1.0
        gains = (
            program.gain_from(rows, extra) if prices[each] > 1e-9 else 0.0
            for program, prices in zip(programs, by_program, strict=True)
        )
        yield Bottleneck(kind, name, *gains)
