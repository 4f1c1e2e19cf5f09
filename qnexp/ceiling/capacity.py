"""The ceiling of a scenario, and what holds it down."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qnexp.ceiling.linear_program import Program
from qnexp.ceiling.paths import Paths
from qnexp.ceiling.relaxation import Demand, Measure, Relaxation, flows_by_slot, request_shares
from qnexp.errors import InputError
from qnexp.identity.description import STORED_NETWORK
from qnexp.messages import note
from qnexp.network.network import Network
from qnexp.network.topology import Topology
from qnexp.runs.defaults import scenario_of
from qnexp.runs.rerun import outside_code, recorded_config, scenario_from, staged
from qnexp.runs.result import Result
from qnexp.simulation.scenario import Scenario

_BOTTLENECKS = 8
_DEMANDS_IN_A_MINUTE = 3000
"""On a dense network. The time grows with about their square."""
_NAMED_FLOWS = 3


class Bottleneck(NamedTuple):
    kind: str
    """`link` or `node`."""
    name: str
    """A fibre that repeaters split counts as one link, and those repeaters as one node."""
    successes_per_slot: float
    """What one more channel or memory there would add."""
    max_rate: float


class Capacity(NamedTuple):
    """The ceiling of requests."""

    successes_per_slot: float
    """At the scenario's load."""
    max_rate: float
    """The most requests a slot at which every pair of nodes could be served in full."""
    bottlenecks: list[Bottleneck]
    requests_per_slot: float
    notes: list[str]
    """Why the bound is looser here than usual."""


class FlowBottleneck(NamedTuple):
    kind: str
    name: str
    pairs_per_s: float
    """What one more channel or memory there would add."""
    min_flow_pairs_per_s: float
    key_bits_per_s: float
    min_flow_key_bits_per_s: float


class FlowCapacity(NamedTuple):
    """The ceiling of flows. Each figure bounds the one of that name in a run's summary."""

    pairs_per_s: float
    """The most in all."""
    key_bits_per_s: float
    min_flow_pairs_per_s: float | None
    """The most that every flow can get at once. None if the flows change from slot to slot."""
    min_flow_key_bits_per_s: float | None
    pairs_per_slot: float
    bottlenecks: list[FlowBottleneck]
    """Those of key if the flows want key, and otherwise those of pairs."""
    notes: list[str]


def capacity(network: Network | Topology | Any, **scenario: Any) -> Capacity | FlowCapacity:
    """The most that any scheduler could deliver, from a linear program over paths.

    A sampled path that hardly ever succeeds is bounded by the product of its links' chances to
    herald within the slot, and if it is in use it is sampled further, up to 400,000 draws.

    Under stored and reserved pairs, a path yields the chance that all its swaps work, with the key
    of fresh pairs, and a link carries at most the pairs that its channels make on average. A
    reserved channel takes its memories whether or not it makes a pair. A stored pair is of use only
    if its path's other links have one before it is discarded, and a note says when that binds.
    `refresh` changes nothing, and `buffer` only where it limits what links hold. For flows that
    change, each slot is taken to find all the pairs that the links could have kept.

    With a physics of your own and too many paths to list, random paths are tried first. If none
    does better than its parts, the best paths are searched for, and a note says so. Otherwise a
    search could miss them, so every path is taken to succeed, and flows are refused.

    Args:
        network: A network, a topology or a networkx graph.
        scenario: The keywords of `simulate` that describe a scenario, such as `physics`,
            `arrivals` and `pairs`.

    Returns:
        For requests, `successes_per_slot` and `max_rate` in requests a slot. For flows,
        `pairs_per_s` and `key_bits_per_s` in all, and `min_flow_pairs_per_s` and
        `min_flow_key_bits_per_s`, which every flow can get at once. Both have `bottlenecks` and
        `notes`.

    >>> import networkx as nx, qnexp
    >>> link = nx.Graph([("a", "b", {"km": 10})])
    >>> round(capacity(link, physics=qnexp.PaperPhysics()).successes_per_slot, 4)
    0.9811
    """
    return ceiling(scenario_of(network, **scenario))


def ceiling_of(result: Result) -> Capacity | FlowCapacity:
    """Of a run's scenario, without bottlenecks and `max_rate`. No code from a stored run is run."""
    config = recorded_config(result, scheduler=False) | {"topology": STORED_NETWORK}
    if result.provenance.directory and (code := list(outside_code(config))):
        raise InputError(f"its ceiling would need code from outside qnexp: {', '.join(code)}")
    with staged(result, config) as inputs:
        return ceiling(scenario_from(config, result.network, inputs), whole=False)


def ceiling(scenario: Scenario, whole: bool = True) -> Capacity | FlowCapacity:
    """Unless `whole`, it leaves `max_rate` at NaN and looks for no bottlenecks."""
    if scenario.arrivals.has_jobs(scenario.network) or hasattr(scenario.arrivals, "observe"):
        raise InputError(
            "there is no ceiling for jobs, or for arrivals with observe: which requests arrive "
            "then depends on what the scheduler has served, and the ceiling needs a fixed demand"
        )
    return (_of_flows if scenario.arrivals.are_flows else _of_requests)(scenario, whole)


def _of_requests(scenario: Scenario, whole: bool) -> Capacity:
    best = Relaxation(scenario)
    rate, demands = request_shares(scenario, two_way=best.is_symmetric)
    count = len(demands)
    if (minutes := (count / _DEMANDS_IN_A_MINUTE) ** 2 + best.is_sampled * count / 2000) > 0.3:
        about = f"{minutes:.0f} minutes" if minutes > 1.5 else "a minute"
        note(f"the ceiling of {count:,} pairs of nodes can take about {about}")
    best.spread_draws_over(count)
    paths, shares = Paths(best, list(demands), "successes"), np.array(list(demands.values()))
    at_load, in_full = Program(paths, shares, rate), Program(paths, shares, None)
    at_load.add(paths.first())
    successes = min(at_load.maximize(), rate)
    _note_limits(best, paths, at_load, "successes_per_slot")
    if not whole:
        return Capacity(successes, np.nan, [], rate, _distinct(best.notes))
    in_full.add(at_load.columns)
    max_rate = in_full.maximize()
    _note_limits(best, paths, in_full, "max_rate")
    if unserved := count - len({column.demand for column in in_full.columns if column.gain}):
        best.notes.append(f"{unserved:,} of {count:,} pairs of nodes have no path that can succeed")
    at_load.add(in_full.columns)
    found = [Bottleneck(*each) for each in _bottlenecks(best, [at_load, in_full], [0, 1])]
    return Capacity(successes, max_rate, found, rate, _distinct(best.notes))


def _of_flows(scenario: Scenario, whole: bool) -> FlowCapacity:
    lasting = scenario.arrivals.flows_last(scenario.network)
    best, by_slot = Relaxation(scenario, flows_change=not lasting), flows_by_slot(scenario)
    per_s = 1e6 / scenario.physics.slot_us
    if not lasting:
        pairs, bits = (_mean_total(best, by_slot, measure) for measure in ("pairs", "key_bits"))
        return FlowCapacity(
            pairs * per_s, bits * per_s, None, None, pairs, [], _distinct(best.notes)
        )
    flows, figures, programs = Counter(by_slot[0]), [], []
    for measure in ("pairs", "key_bits"):
        total, in_all = _total(best, list(flows), measure)
        least, for_each = _least(best, flows, measure, in_all, per_s)
        figures += [total, least]
        programs += [in_all, for_each]
    pairs, least_pairs, bits, least_bits = figures
    wanted = [2, 3] if scenario.arrivals.wants_key else [0, 1]
    bottlenecks = [
        FlowBottleneck(kind, name, *(gain * per_s for gain in gains))
        for kind, name, *gains in (_bottlenecks(best, programs, wanted) if whole else ())
    ]
    return FlowCapacity(
        pairs_per_s=pairs * per_s,
        key_bits_per_s=bits * per_s,
        min_flow_pairs_per_s=least_pairs * per_s,
        min_flow_key_bits_per_s=least_bits * per_s,
        pairs_per_slot=pairs,
        bottlenecks=bottlenecks,
        notes=_distinct(best.notes),
    )


def _total(best: Relaxation, flows: Sequence[Demand], measure: Measure) -> tuple[float, Program]:
    """The most that these flows can get in all, in a slot."""
    paths = Paths(best, flows, measure)
    program = Program(paths, np.ones(len(flows)), math.inf)
    program.add(paths.first())
    return program.maximize(), program


def _mean_total(best: Relaxation, by_slot: Sequence[Sequence[Demand]], measure: Measure) -> float:
    known = {flows: _total(best, flows, measure)[0] if flows else 0 for flows in set(by_slot)}
    totals = np.array([known[flows] for flows in by_slot])
    if measure == "pairs" and totals.any():
        error = totals.std() / totals.mean() / math.sqrt(len(totals))
        best.notes.append(
            f"the flows change, so this is the mean over {len(totals):,} of the run's slots; "
            f"other slots would give a mean that differs by about {error:.1%}"
        )
    return float(totals.mean())


def _least(
    best: Relaxation, flows: Counter[Demand], measure: Measure, in_all: Program, per_s: float
) -> tuple[float, Program]:
    """The most that every flow can get at once in a slot, and the program of those that get any."""
    having = {column.demand for column in in_all.columns if column.gain}
    served = [flow for number, flow in enumerate(flows) if number in having]
    if not served:
        least, program = 0.0, in_all
    else:
        paths = Paths(best, served, measure)
        program = Program(paths, np.array([flows[each] for each in served], np.float64), None)
        program.add(paths.first())
        least = program.maximize()
        _note_limits(best, paths, program, None)
    if not (others := [flow for flow in flows if flow not in set(served)]):
        return least, program
    names = ["–".join(best.network.nodes[node] for node in flow[:2]) for flow in others]
    more = f" and {len(names) - _NAMED_FLOWS:,} more" * (len(names) > _NAMED_FLOWS)
    what, unit = ("pairs", "pairs") if measure == "pairs" else ("key", "key bits")
    best.notes.append(
        f"no path gives {what} to {', '.join(names[:_NAMED_FLOWS])}{more}"
        + f"; the other flows can each get {least * per_s:,.4g} {unit} a second" * bool(served)
    )
    return 0.0, program


def _note_limits(best: Relaxation, paths: Paths, program: Program, figure: str | None) -> None:
    """Say where a figure comes from something other than the links' and nodes' capacities."""
    if program.prices[len(best.capacity) :].max(initial=0) > 1e-9:
        best.notes.append(
            "stored pairs are often discarded before the other links of a path have one, which "
            "limits this ceiling; see pairs.cutoff_slots"
        )
    if figure and best.is_sampled:
        parts = program.in_use()
        if sum(parts[each] for each in parts if paths.is_thin(each)) > 0.1 * sum(parts.values()):
            best.notes.append(
                f"{figure} rests on paths that succeed too rarely to measure, so it is only an "
                "upper limit, and the true value may be far lower"
            )


def _distinct(notes: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(notes))


def _bottlenecks(best: Relaxation, programs: Sequence[Program], wanted: Sequence[int]) -> list[Any]:
    """The `wanted` programs' prices name the suspects. Gains are measured, as ties leave none."""
    upgrades, suspects = list(_upgrades(best)), dict[int, None]()
    extras = [extra for *_, extra in upgrades]
    prices = np.array(
        [[each.prices[list(more)] @ list(more.values()) for more in extras] for each in programs]
    )
    for own in prices[wanted]:
        dearest = np.argsort(-own, kind="stable")[:_BOTTLENECKS]
        suspects |= dict.fromkeys(dearest[own[dearest] > 1e-9].tolist())
    gains = {
        suspect: [
            program.gain_from(extras[suspect]) if price > 1e-9 else 0.0
            for program, price in zip(programs, prices[:, suspect], strict=True)
        ]
        for suspect in list(suspects)[: _BOTTLENECKS + 4]
    }
    ranked = sorted(gains, key=lambda suspect: [-gains[suspect][each] for each in wanted])
    gaining = [suspect for suspect in ranked if any(gains[suspect][each] for each in wanted)]
    return [(*upgrades[each][:2], *gains[each]) for each in (gaining or ranked)[:_BOTTLENECKS]]


def _upgrades(best: Relaxation) -> Iterator[tuple[str, str, dict[int, float]]]:
    """Each place that could get one more channel or memory, with what its rows would gain.

    The parts of a fibre lie in series, and so do its repeaters, so each of those goes as one.
    """
    network, parts = best.network, defaultdict(list)
    ways, repeaters = best.lanes // len(network.links), set[int]()
    for link, fibre in enumerate(
        range(len(network.links)) if network.fibres is None else network.fibres
    ):
        parts[int(fibre)].append(link)
    for links in parts.values():
        ends = network.fibre_ends(links[0])
        name = "–".join(network.nodes[node] for node in ends)
        rows = ((link * ways + way, link) for link in links for way in range(ways))
        yield "link", name, {row: best.per_channel.item(link) for row, link in rows}
        if inner := set(network.links[links].ravel().tolist()) - {*ends}:
            repeaters |= inner
            yield "node", f"repeaters of {name}", {best.lanes + node: 1.0 for node in inner}
    for node in sorted(set(range(len(network.nodes))) - repeaters):
        yield "node", network.nodes[node], {best.lanes + node: 1.0}
