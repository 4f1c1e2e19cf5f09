"""The ceiling of a scenario, and what holds it down."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple, cast

import numpy as np

from qnexp.ceiling.demand import Demand, flows_by_slot, request_rates
from qnexp.ceiling.linear_program import Program
from qnexp.ceiling.paths import Paths
from qnexp.ceiling.relaxation import Measure, Relaxation
from qnexp.errors import InputError
from qnexp.identity.description import STORED_NETWORK
from qnexp.messages import listed, note
from qnexp.network.network import Network
from qnexp.network.topology import Topology
from qnexp.runs.defaults import scenario_of
from qnexp.runs.rerun import outside_code, recorded_config, scenario_from, staged
from qnexp.runs.result import Result
from qnexp.simulation.scenario import Scenario

_BOTTLENECKS = 8
_MANY_DEMANDS = 1000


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
    of_kind = _of_flows if scenario.arrivals.are_flows else _of_requests
    return of_kind(Relaxation(scenario), scenario, whole)


def most_of(scenario: Scenario, metric: str, quick: bool) -> tuple[float, list[str]]:
    """The ceiling of `success_ratio` or of one rate of flows alone, with its notes.

    If it must be `quick`, it refuses requests whose paths would have to be sampled.
    """
    best, (name, _, unit), most = Relaxation(scenario), metric.partition("_per_"), None
    if scenario.arrivals.are_flows and unit:
        most, _ = _flows_most(best, scenario, name)
        most = most and most * (1 if unit == "slot" else 1e6 / scenario.physics.slot_us)
    elif metric == "success_ratio" and not scenario.arrivals.are_flows:
        if quick and best.is_sampled:
            raise InputError("it takes long here, so quick mode leaves it out")
        rate, at_load = _at_load(best, scenario)
        # Requests can also succeed in the cooldown.
        most = min(at_load.value / rate * (1 + scenario.cooldown_slots / scenario.slots), 1.0)
    if most is None:
        raise InputError(f"{metric} has none here")
    return most, best.notes


def _at_load(best: Relaxation, scenario: Scenario) -> tuple[float, Program]:
    """The requests a slot, and the program of their successes."""
    rates = request_rates(scenario)
    count, rate = len(rates), math.fsum(rates.values())
    if count > _MANY_DEMANDS:
        note(f"the ceiling of {count:,} pairs of nodes can take minutes")
    if best.is_sampled:
        best.spread_draws_over(count)
    shares = np.array(list(rates.values())) / rate
    program = Program(Paths(best, list(rates), "successes"), shares, rate)
    _note_limits(best, program, "successes_per_slot")
    return rate, program


def _of_requests(best: Relaxation, scenario: Scenario, whole: bool) -> Capacity:
    rate, at_load = _at_load(best, scenario)
    if not whole:
        return Capacity(min(at_load.value, rate), np.nan, [], rate, best.notes)
    in_full = Program(at_load.paths, at_load.shares, None, at_load.columns.values())
    _note_limits(best, in_full, "max_rate")
    if unserved := (count := len(in_full.shares)) - len(in_full.served):
        best.note(f"{unserved:,} of {count:,} pairs of nodes have no path that can succeed")
    at_load.add(in_full.columns.values())
    found = [Bottleneck(*each) for each in _bottlenecks(best, [at_load, in_full], [0, 1])]
    return Capacity(min(at_load.value, rate), in_full.value, found, rate, best.notes)


def _of_flows(best: Relaxation, scenario: Scenario, whole: bool) -> FlowCapacity:
    per_s = 1e6 / scenario.physics.slot_us
    names = ("pairs", "min_flow_pairs", "key_bits", "min_flow_key_bits")
    most, programs = zip(*(_flows_most(best, scenario, name) for name in names), strict=True)
    wanted = [2, 3] if scenario.arrivals.wants_key else [0, 1]
    found = _bottlenecks(best, programs, wanted, per_s) if whole and not best.flows_change else []
    bottlenecks = [FlowBottleneck(*each) for each in found]
    pairs, least_pairs, bits, least_bits = (each and each * per_s for each in most)
    return FlowCapacity(pairs, bits, least_pairs, least_bits, most[0], bottlenecks, best.notes)


def _flows_most(
    best: Relaxation, scenario: Scenario, name: str
) -> tuple[float | None, Program | None]:
    """The most of `[min_flow_]pairs` or `[min_flow_]key_bits` in a slot, and its program."""
    by_slot, measure = flows_by_slot(scenario), cast(Measure, name.removeprefix("min_flow_"))
    if measure != name:
        return (None, None) if best.flows_change else _least(best, Counter(by_slot[0]), measure)
    programs = {
        flows: Program(Paths(best, flows, measure), np.ones(len(flows)), math.inf)
        for flows in dict.fromkeys(filter(None, by_slot))
    }
    totals = np.array([programs[flows].value if flows else 0.0 for flows in by_slot])
    if best.flows_change and measure == "pairs" and totals.any():
        error = totals.std() / totals.mean() / math.sqrt(len(totals))
        best.note(
            f"the flows change, so this is the mean over {len(totals):,} of the run's slots; "
            f"other slots would give a mean that differs by about {error:.1%}"
        )
    return float(totals.mean()), programs.get(by_slot[0])


def _least(best: Relaxation, flows: dict[Demand, int], measure: Measure) -> tuple[float, Program]:
    """The most that every flow can get at once in a slot, and the program of those that get any."""
    program = Program(Paths(best, list(flows), measure), np.array([*flows.values()], float), None)
    _note_limits(best, program, None)
    having = [flow for number, flow in enumerate(flows) if number in program.served]
    if not (others := [flow for flow in flows if flow not in having]):
        return program.value, program
    names = ["–".join(best.network.nodes[node] for node in flow[:2]) for flow in others]
    line = f"no path gives {measure.removesuffix('_bits')} to {listed(names)}"
    if having:
        least, program = _least(best, {flow: flows[flow] for flow in having}, measure)
        per_s = least * 1e6 / best.physics.slot_us
        line += f"; the other flows can each get {per_s:,.4g} {measure.replace('_', ' ')} a second"
    best.note(line)
    return 0.0, program


def _note_limits(best: Relaxation, program: Program, figure: str | None) -> None:
    """Say where a figure comes from something other than the links' and nodes' capacities."""
    if program.prices[len(best.capacity) :].max(initial=0) > 1e-9:
        best.note(
            "stored pairs are often discarded before the other links of a path have one, which "
            "limits this ceiling; see pairs.cutoff_slots"
        )
    parts, demands = program.in_use, program.paths.demands
    thin = (parts[c] for c in parts if best.is_thin(demands[c.demand], c.route, c.gain))
    if figure and sum(thin) > 0.1 * sum(parts.values()):
        best.note(
            f"{figure} rests on paths that succeed too rarely to measure, so it is only an "
            "upper limit, and the true value may be far lower"
        )


def _bottlenecks(
    best: Relaxation, programs: Sequence[Program], wanted: list[int], unit: float = 1
) -> list[Any]:
    """The `wanted` programs' prices name the suspects. Gains are measured, as ties leave none."""
    places, extras = zip(*_upgrades(best), strict=True)
    suspects: dict[int, None] = {}
    for number in wanted:
        prices = np.array([programs[number].price_of(extra) for extra in extras])
        dearest = np.argsort(-prices, kind="stable")[:_BOTTLENECKS]
        suspects |= dict.fromkeys(dearest[prices[dearest] > 1e-9].tolist())
    gains = {
        n: [unit * each.gain_from(extras[n]) for each in programs]
        for n in list(suspects)[: _BOTTLENECKS + 4]
    }
    ranked = sorted(gains, key=lambda n: [-gains[n][each] for each in wanted])
    gaining = [n for n in ranked if any(gains[n][each] for each in wanted)]
    return [(*places[n], *gains[n]) for n in (gaining or ranked)[:_BOTTLENECKS]]


def _upgrades(best: Relaxation) -> Iterator[tuple[tuple[str, str], dict[int, float]]]:
    """Each place that could get one more channel or memory, with what its rows would gain.

    The parts of a fibre lie in series, and so do its repeaters, so each of those goes as one.
    """
    network, parts, repeaters = best.network, defaultdict(list), set[int]()
    for link in range(len(network.links)):
        parts[link if network.fibres is None else network.fibres[link]].append(link)
    for links in parts.values():
        ends, lanes = network.fibre_ends(links[0]), product(links, range(best.ways))
        name = "–".join(network.nodes[node] for node in ends)
        yield ("link", name), {n * best.ways + way: best.per_channel.item(n) for n, way in lanes}
        if inner := set(network.links[links].ravel().tolist()) - {*ends}:
            repeaters |= inner
            yield ("node", f"repeaters of {name}"), {best.lanes + node: 1.0 for node in inner}
    for node in sorted(set(range(len(network.nodes))) - repeaters):
        yield ("node", network.nodes[node]), {best.lanes + node: 1.0}
