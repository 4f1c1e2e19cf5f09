"""`qnexp.plan`: checks the question, and searches until a simulation confirms the answer."""

import math
import time
from dataclasses import replace
from itertools import count
from numbers import Real
from typing import Any

from tqdm import tqdm

from qnexp.ceiling.demand import flows_by_slot
from qnexp.errors import InputError
from qnexp.figures.labels import brief
from qnexp.messages import printable, warn
from qnexp.planning.checking import long_enough, on_network, simulated, with_worse_hardware
from qnexp.planning.circuits import Circuits
from qnexp.planning.program import Choice
from qnexp.planning.report import FILES, RATES, UNITS, report
from qnexp.planning.search import Search
from qnexp.simulation.loop import Simulation
from qnexp.simulation.scenario import Scenario
from qnexp.studies.crossing import Target
from qnexp.studies.study import Case, opened
from qnexp.supply.base import OnDemand
from qnexp.sweeps.overrides import key_of

MOST_CANDIDATES, MOST_FLOWS = 2000, 100
_MARGIN_ROUNDS, _LEAST_MARGIN, _MOST_MARGIN = 8, 1.03, 4.0


def plan(
    *overrides: Any,
    until: str | None = None,
    budget: float | None = None,
    time_limit_s: float = 120.0,
    **options: Any,
) -> dict[str, Any]:
    """Find the cheapest repeaters that give every flow a rate at once, as `qnexp plan` does.

    Every node that is no flow's end is a candidate. Its attribute `cost` is 1 unless it is stated;
    0 means that it is built already, and `inf` that it is not allowed. If no plan meets the target,
    an `InputError` gives the best rate. After Ctrl-C, the best plan so far is written unsimulated.

    Args:
        overrides: The settings, with `arrivals=flows` and `arrivals.sites` or `arrivals.between`.
        until: The target, `min_flow_key_bits_per_s>=RATE` or `min_flow_pairs_per_s>=RATE`.
        budget: In place of `until`, the cost for which every flow is to get the most.
        time_limit_s: The time for the search, in seconds. The simulations come on top.
        options: `seeds` is the number of runs of each trial, 5 by default. `out` is the directory
            to write to and to resume in, by default a new one under `outputs/`. `verbose=True`
            prints the answer. Those of `qnexp.sweep` work too, such as `jobs` and `network`.

    Returns:
        The content of plan.json. Each `*_ci95` is half the width of a 95% interval.

        - `repeaters`: the names of the nodes to build, and `cost`, their cost.
        - `bound`: the least cost that the circuits tried allow, or with a `budget` the most rate.
        - `status`: `met`, `missed` if the simulations stayed below the target, `best` under a
          budget, or `interrupted`. `complete` is false if the search was cut short.
        - `flows`: each one's `source`, `destination`, simulated `pairs_per_s` and
          `key_bits_per_s`, and `circuits`, which lists the nodes that swap and end each route.
        - `metric` and `least`: the rate that was planned for, and that of the slowest flow.
        - `if_worse`: that rate with longer fibres, shorter memories and noisier swaps.
        - `curve`: the best rate that was found for some other costs, by the circuits' yields.
        - `network`: the path of network.json, and `message`, the answer in words.
        - `target` and `budget`: the question, and `warnings`: those of the plan's simulations.

    >>> import qnexp
    >>> fibre = qnexp.Line(nodes=2, lengths_km=200, repeater_spacing_km=20)
    >>> ends = qnexp.Flows(sites=[0, 1])
    >>> plan(network=fibre, arrivals=ends, until="min_flow_key_bits_per_s>=10")  # doctest: +SKIP
    """
    target = _target(until, budget, time_limit_s)
    with opened("plan", FILES, overrides, **options) as study:
        case, scenario = study.cases[0], study.cases[0].setup.scenario
        networks = {text for each in case.seeds for text in each if key_of(text) != "seed"}
        if study.cases[1:] or len(networks) > 1:
            raise InputError("a plan is for one scenario, so give each key one value")
        metric = target.metric if target else f"min_flow_{RATES[scenario.arrivals.wants_key]}"
        circuits = _circuits(scenario, metric)
        found = {"metric": metric, "target": target and target.value, "budget": budget}
        style: Any = {"desc": "Planning", "unit": " circuits", "leave": False}
        with tqdm(disable=not options.get("progress", True), **style) as bar:
            search = Search(circuits, target.value if target else 1.0, time_limit_s, bar)
            try:
                choice = _find(found, search, case)
            except KeyboardInterrupt:
                if search.best:
                    found = {"status": "interrupted"} | found | {"complete": False}
                    message = report(study, circuits, search.best, found)["message"]
                    warn(f"{message} It is written to {study.folder.path}")
                raise
        return report(study, circuits, choice, found)


def _target(until: str | None, budget: float | None, time_limit_s: float) -> Target | None:
    if not (isinstance(time_limit_s, Real) and time_limit_s > 0):
        raise InputError(f"time limit {time_limit_s!r}: must be a number of seconds above 0")
    if (until is None) == (budget is None):
        raise InputError("give either a target, as --until 'METRIC>=RATE', or a --budget")
    if until is None:
        if not (isinstance(budget, Real) and budget >= 0):
            raise InputError(f"budget {budget!r}: must be a cost of at least 0")
        return None
    target = Target.of(until)
    if target.metric not in UNITS or target.relation[0] != ">" or target.value <= 0:
        forms = " or ".join(f"{each}>=RATE" for each in UNITS)
        raise InputError(f"until {until!r}: a plan's target is {forms}, with a rate above 0")
    return target


def _circuits(scenario: Scenario, metric: str) -> Circuits:
    """Refuses a scenario that has no plan."""
    arrivals = scenario.arrivals
    lasting = arrivals.are_flows and arrivals.flows_last(scenario.network)
    if not lasting or getattr(arrivals, "are_random", False):
        raise InputError(
            "a plan needs flows between fixed sites, and not requests or flows that are drawn "
            "anew; give arrivals=flows and 'arrivals.sites=[A,B]'"
        )
    if not isinstance(scenario.pairs, OnDemand):
        raise InputError("a plan leaves nodes passive, which needs pairs=on_demand")
    Simulation(scenario)  # It refuses what a run would.
    (flows,) = flows_by_slot(scenario)
    if len(flows) > MOST_FLOWS:
        raise InputError(f"there are {len(flows):,} flows; a plan takes at most {MOST_FLOWS}")
    circuits = Circuits(scenario, flows, in_key="key" in metric)
    if (sites := len(circuits.candidates)) > MOST_CANDIDATES:
        raise InputError(
            f"there are {sites:,} candidates; a plan takes at most {MOST_CANDIDATES:,}. Raise "
            "topology.repeater_spacing_km, or give some nodes the cost inf"
        )
    return circuits


def _find(found: dict[str, Any], search: Search, case: Case) -> Choice:
    """Returns the plan, and adds to `found` what the search and the simulations show of it."""
    circuits, target = search.circuits, found["target"]
    rate = found["metric"].removeprefix("min_flow_")
    if not (choice := search.cheapest() if target else search.most(found["budget"])):
        raise InputError(_why_not(found, search))
    search.best = choice
    found |= {"bound": choice.bound, "curve": search.curve(choice)}
    seeds = count(case.setup.scenario.seed)
    for number in range(_MARGIN_ROUNDS):
        started, network = time.monotonic(), circuits.with_repeaters(choice.sites)
        fresh = replace(case, seeds=[[f"seed={next(seeds)}"] for _ in case.seeds])
        pairs_for_each = min(use.pairs_per_s / use.rate for use in map(circuits.use, choice.shares))
        fresh = long_enough(fresh, choice.scale * min(search.wanted) * pairs_for_each)
        (outcome,) = simulated([on_network(fresh, network, f"plan_{number + 1}")], rate)
        search.deadline += time.monotonic() - started
        if is_met := not target or _lower_end(outcome, "least") >= target:
            break
        # The scheduler shares links in its own way, so flows that fall short ask for more.
        got = [_lower_end(flow, rate) for flow in outcome["flows"]]
        got[got.index(min(got))] = _lower_end(outcome, "least")
        for flow in (flow for flow, its in enumerate(got) if its < target):
            margin = min(target / max(got[flow], 1e-300), _MOST_MARGIN)
            search.wanted[flow] *= choice.scale * max(margin, _LEAST_MARGIN)
        if number + 1 == _MARGIN_ROUNDS or not (dearer := search.cheapest()):
            break
        choice = dearer
    status = "best" if not target else "met" if is_met else "missed"
    found |= outcome | {"status": status, "complete": search.is_complete}
    cases = with_worse_hardware(fresh, network)
    found["if_worse"] = [
        {"change": change, "least": each["least"], "least_ci95": each["least_ci95"]}
        for change, each in zip(cases, simulated(list(cases.values()), rate), strict=True)
    ]
    return choice


def _lower_end(figures: dict[str, Any], name: str) -> float:
    return (figures[name] or 0.0) - (figures[f"{name}_ci95"] or 0.0)


def _why_not(found: dict[str, Any], search: Search) -> str:
    circuits, target, unit = search.circuits, found["target"], UNITS[found["metric"]]
    names = [printable("–".join(circuits.names(flow[:2]))) for flow in circuits.flows]
    start = "no plan" if search.is_complete else "within the time limit, no plan"
    start += f" gives every flow {target:g} {unit}" if target else " in the budget serves all flows"
    if target and (best := search.within(math.inf)):
        return (
            f"{start}. The most that every flow can get at once is about "
            f"{brief(best.scale * target)}, at a cost of {best.cost:g}, and {names[best.slowest]} "
            "holds it down"
        )
    rates = circuits.best_rates(math.inf if target else found["budget"])
    slowest = names[rates.index(min(rates))]
    return f"{start}. The best rate is 0, since no route gives {slowest} {unit.split()[0]}"
