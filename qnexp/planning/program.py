"""The mixed-integer program that chooses sites and circuits.

A variable for each candidate says whether it is built, and one for each circuit which share of its
flow's rate that circuit carries. A circuit needs its own sites built and the other candidates on
its route passive, because a path swaps at every repeater that it passes. The last variable is the
load, which is the largest share of any link's or node's time that the wanted rates take.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qnexp.planning.circuits import Circuit, Circuits, Sites
from qnexp.schedulers.highs import InfeasibleError, add_columns, new_program, solve

_LEAST_SHARE = 0.03
"""Of its flow's rate, what a circuit must be able to carry to be offered."""


class Choice(NamedTuple):
    """Sites, and how the flows use them."""

    sites: Sites
    cost: float
    shares: dict[Circuit, float]
    """Of its flow's rate, for each circuit in use."""
    scale: float
    """How many times its wanted rate every flow gets at once."""
    bound: float
    """On the cost or on the scale, whichever was sought, with the circuits that were offered."""
    slowest: int
    """The flow that takes the most of the fullest link's or node's time."""


def choose(
    circuits: Circuits, wanted: Sequence[float], budget: float | None, **options: Any
) -> Choice | None:
    """The cheapest sites that give the wanted rates, or with a `budget` those that give the most.

    It is None if there are none, or if HiGHS finds none within the limits that `options` set.
    HiGHS's tolerances are absolute, so circuits that are slow beside those rates are left out.
    """
    flows, most = len(wanted), math.inf if budget is None else budget
    least_share = _LEAST_SHARE / circuits.network.channels.max()
    columns = [
        each
        for each, use in circuits.tried.items()
        if use.rate >= least_share * wanted[each.flow] and circuits.cost_of(each.sites) <= most
    ]
    if len({each.flow for each in columns}) < flows:
        return None
    sites = frozenset().union(*(each.sites for each in columns))
    rows: dict[object, int] = {flow: flow for flow in range(flows)} | {"cost": flows}
    limits = [-1.0] * flows + [most]

    def row(name: object, limit: float = 0.0) -> int:
        if name not in rows:
            rows[name] = len(limits)
            limits.append(limit)
        return rows[name]

    of_site = {site: {rows["cost"]: circuits.cost.item(site)} for site in sorted(sites)}
    entries, times = [], []
    for circuit in columns:
        flow, (rate, _, claims) = circuit.flow, circuits.use(circuit)
        time = {
            row(("time", place)): wanted[flow] / rate * amount / circuits.capacity.item(place)
            for place, amount in claims
        }
        needs = [(flow, -1.0)]
        for site in sites.intersection(circuit.route):
            swaps = site in circuit.sites
            needs.append((number := row((flow, site, swaps), 0.0 if swaps else 1.0), 1.0))
            of_site[site][number] = -1.0 if swaps else 1.0
        entries.append([*needs, *time.items()])
        times.append(time)
    highs, by_cost = new_program(limits, **options), budget is None
    prices = [-circuits.cost[site] if by_cost else 0.0 for site in of_site]
    add_columns(highs, np.zeros(len(columns)), entries, most=1)
    add_columns(highs, prices, [list(each.items()) for each in of_site.values()], 1, whole=True)
    timed = [(number, -1.0) for number in set().union(*times)]
    add_columns(highs, [0.0 if by_cost else -1.0], [timed], most=1 if by_cost else math.inf)
    highs.cbMipInterrupt.subscribe(lambda _: None)  # So that Python sees a Ctrl-C.
    try:
        solve(highs)
    except InfeasibleError:
        return None
    if not (solution := highs.getSolution()).value_valid:
        return None
    used = {n: share for n, share in enumerate(solution.col_value[: len(columns)]) if share > 1e-6}
    loads = np.zeros((flows, len(limits)))
    for n, share in used.items():
        loads[columns[n].flow, list(times[n])] += share * np.array(list(times[n].values()))
    fullest = loads[:, loads.sum(axis=0).argmax()]
    built = frozenset().union(*(columns[n].sites for n in used))
    bound = -(highs.getInfo().mip_dual_bound if sites else highs.getObjectiveValue())
    bound = max(bound, 0.0) if by_cost else 1 / max(bound, 1e-9)
    shares, scale = {columns[n]: share for n, share in used.items()}, 1 / float(fullest.sum())
    return Choice(built, circuits.cost_of(built), shares, scale, bound, int(fullest.argmax()))
