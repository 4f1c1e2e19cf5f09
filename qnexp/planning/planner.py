"""`qnexp.plan`: checks the question, and searches until a simulation confirms the answer."""

import math
import time
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from tqdm import tqdm

from qnexp.ceiling.relaxation import flows_by_slot
from qnexp.errors import InputError
from qnexp.figures.labels import brief
from qnexp.messages import warn
from qnexp.planning.checking import RATES, Checker, lower_end
from qnexp.planning.circuits import Circuits
from qnexp.planning.program import Choice
from qnexp.planning.report import FILES, Plan
from qnexp.planning.search import Search
from qnexp.simulation.loop import Simulation
from qnexp.simulation.scenario import Scenario
from qnexp.studies.crossing import Target
from qnexp.studies.running import Directory, Study
from qnexp.studies.trials import cases, key_of
from qnexp.supply.on_demand import OnDemand

TIME_LIMIT_S = 120.0
MOST_CANDIDATES, MOST_FLOWS = 2000, 100
_MARGIN_ROUNDS, _LEAST_MARGIN, _MOST_MARGIN = 8, 1.03, 4.0


def plan(
    *overrides: Any,
    until: str | None = None,
    budget: float | None = None,
    time_limit_s: float = TIME_LIMIT_S,
    seeds: int | None = None,
    out: Directory | None = None,
    schedulers: Mapping[str, type] | None = None,
    config_dir: Directory | None = None,
    jobs: int = 1,
    progress: bool = True,
    **objects: Any,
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
        seeds: The number of simulations of each plan. The default is 5.
        out: The directory for the files. By default it is a new one under `outputs/`.
        schedulers: Makes classes of your own into options, as for `qnexp.sweep`.
        config_dir: A directory with options of your own.
        jobs: The number of processes for the simulations, or -1 for one on each core.
        progress: Whether to show a progress bar.
        objects: The keywords of `simulate`, such as `network`, `physics` and `arrivals`.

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

    >>> import qnexp
    >>> fibre = qnexp.Line(nodes=2, lengths_km=200, repeater_spacing_km=20)
    >>> ends = qnexp.Flows(sites=[0, 1])
    >>> plan(network=fibre, arrivals=ends, until="min_flow_key_bits_per_s>=10")  # doctest: +SKIP
    """
    study = Study("plan", out, FILES, schedulers, config_dir, jobs, progress, **objects)
    return conduct(study, overrides, until, budget, time_limit_s, seeds).entry()


def conduct(
    study: Study,
    overrides: Sequence[Any],
    until: str | None,
    budget: float | None,
    time_limit_s: float,
    seeds: int | None,
) -> Plan:
    """Plans, and writes the files."""
    target = _target(until, budget, time_limit_s)
    with study.open(overrides) as runner:
        case, *others = cases(runner, seeds)
        if (
            others
            or len({text for each in case.seeds for text in each if key_of(text) != "seed"}) > 1
        ):
            raise InputError("a plan is for one scenario, so give each key one value")
        built = runner.build(case.runs()[0])
        scenario = built.scenario
        rate = (
            target.metric.removeprefix("min_flow_")
            if target
            else RATES[scenario.arrivals.wants_key]
        )
        circuits = _circuits(scenario, rate)
        checker = Checker(runner, case, built, len(circuits.flows), rate)
        style: Any = {"desc": "Planning", "unit": " circuits", "leave": False}
        with tqdm(disable=not study.progress, **style) as bar:
            search = Search(circuits, target.value if target else 1.0, time_limit_s, bar)
            found = Plan(circuits, rate, target, budget, study.folder.path, case.overrides)
            try:
                search.start()
                _find(found, search, checker)
            except KeyboardInterrupt:
                if not (found.choice or search.best):
                    raise
                found.choice, found.is_complete = found.choice or search.best, False
                _write(found, study)
                warn(f"{' '.join(found.sentences())} It is written to {study.folder.path}")
                raise
        _write(found, study)
    return found


def _write(found: Plan, study: Study) -> None:
    with study.folder.replacing() as scratch:
        found.write(scratch)


def _target(until: str | None, budget: float | None, time_limit_s: float) -> Target | None:
    if not (isinstance(time_limit_s, Real) and time_limit_s > 0):
        raise InputError(f"time limit {time_limit_s!r}: must be a number of seconds above 0")
    if (until is None) == (budget is None):
        raise InputError("give either a target, as --until 'METRIC>=RATE', or a --budget")
    if until is None:
        if not (isinstance(budget, Real) and budget >= 0):
            raise InputError(f"budget {budget!r}: must be a cost of at least 0")
        return None
    target, metrics = Target.of(until), [f"min_flow_{each}" for each in RATES]
    if target.metric not in metrics or target.relation[0] != ">" or target.value <= 0:
        forms = " or ".join(f"{each}>=RATE" for each in reversed(metrics))
        raise InputError(f"until {until!r}: a plan's target is {forms}, with a rate above 0")
    return target


def _circuits(scenario: Scenario, rate: str) -> Circuits:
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
    circuits = Circuits(scenario, flows, in_key=rate == "key_bits_per_s")
    if (count := len(circuits.candidates)) > MOST_CANDIDATES:
        raise InputError(
            f"there are {count:,} candidates; a plan takes at most {MOST_CANDIDATES:,}. Raise "
            "topology.repeater_spacing_km, or give some nodes the cost inf"
        )
    return circuits


def _find(found: Plan, search: Search, checker: Checker) -> None:
    """Fills in `found` step by step, so that it is of use at any time."""
    circuits, target = found.circuits, found.target
    choice = search.cheapest() if target else search.most(found.budget or 0.0)
    if choice is None:
        raise InputError(_why_not(found, search))
    found.choice, found.bound, unit = choice, choice.bound, search.wanted[0]
    found.tried = len(circuits.tried)
    found.curve = [(each.cost, each.scale * unit) for each in search.curve(choice)]
    for rounds_left in reversed(range(_MARGIN_ROUNDS)):
        network = circuits.with_repeaters(choice.sites)
        started = time.monotonic()
        simulated = checker.simulate(network, _slowest_pairs_per_s(choice, search, circuits))
        search.deadline += time.monotonic() - started
        found.choice, found.simulated = choice, simulated
        if not (target and rounds_left) or simulated.meets(target.value):
            break
        # The scheduler shares links in its own way, so flows that fall short ask for more.
        got = [lower_end(each[found.rate]) for each in simulated.flows]
        got[got.index(min(got))] = lower_end(simulated.least)
        for flow in (flow for flow, rate in enumerate(got) if rate < target.value):
            margin = min(target.value / max(got[flow], 1e-300), _MOST_MARGIN)
            search.wanted[flow] *= choice.scale * max(margin, _LEAST_MARGIN)
        if (dearer := search.cheapest()) is None:
            break
        choice = dearer
    found.is_complete = not search.was_cut_short
    found.if_worse = checker.with_worse_hardware(network)


def _slowest_pairs_per_s(choice: Choice, search: Search, circuits: Circuits) -> float:
    pairs = [0.0] * len(search.wanted)
    for circuit, share in choice.shares.items():
        use, rate = circuits.use(circuit), choice.scale * search.wanted[circuit.flow]
        pairs[circuit.flow] += share * rate * use.pairs_per_s / use.rate
    return min(pairs)


def _why_not(found: Plan, search: Search) -> str:
    start = f"no plan meets {found.target}" if found.target else "no plan serves every flow"
    if search.was_cut_short:
        start = f"within the time limit, {start}"
    if best := search.best:
        return (
            f"{start}. The most that every flow can get at once is about "
            f"{brief(best.scale * search.wanted[0])} {found.unit}, at a cost of {best.cost:g}, and "
            f"{found.flow_name(best.slowest)} holds it down"
        )
    rates = found.circuits.best_rates(math.inf if found.budget is None else found.budget)
    name, what = found.flow_name(flow := rates.index(min(rates))), found.unit.split()[0]
    cause = (
        f"no circuit gives {name} {what}"
        if found.circuits.routes[flow]
        else f"no route joins {name}"
    )
    return (
        f"{start}{'' if found.target else ' within the budget'}. The best rate is 0, since {cause}"
    )
