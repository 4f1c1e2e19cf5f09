"""A plan in words and in files. Words, tables and picture all come from plan.json's content."""

import math
from collections.abc import Iterator
from typing import Any

from qnexp.comparison.page import PAGE, Section, Table, for_terminal, write_page
from qnexp.figures.labels import brief
from qnexp.figures.spelling import percent, suited
from qnexp.messages import printable, some
from qnexp.planning.circuits import Circuits
from qnexp.planning.program import Choice
from qnexp.shell import override, pasteable
from qnexp.storing import write_json
from qnexp.studies.study import Study
from qnexp.sweeps.overrides import key_of

FILES = ("plan.json", "network.json", "plan.png", "plan.pdf", PAGE)
RATES = ("pairs_per_s", "key_bits_per_s")
UNITS = {"min_flow_key_bits_per_s": "key bits a second", "min_flow_pairs_per_s": "pairs a second"}
_VERDICTS = {"met": ", which meets the target", "missed": ", which MISSES the target", "best": ""}
_NOT_REPEATED = ("topology", "figures", "wandb", "hydra")
_NO_RATES = dict.fromkeys(name + ending for name in RATES for ending in ("", "_ci95"))

Plan = dict[str, Any]


def report(study: Study, circuits: Circuits, choice: Choice, found: Plan) -> Plan:
    """Writes the files. `found` holds the question, and any simulations' results."""
    from qnexp.figures.plan import draw_plan

    plan: Plan = _entry(circuits, choice, found) | {"network": str(study.folder.path / FILES[1])}
    unit, sentences = UNITS[plan["metric"]], list(_sentences(plan, len(circuits.candidates)))
    plan["message"], tables = " ".join(sentences), list(_tables(plan))
    rest = (text for text in study.cases[0].overrides if not key_of(text).startswith(_NOT_REPEATED))
    own = ["--config-dir", study.config_dir] if study.config_dir else []
    path = override("topology.path", plan["network"])
    again = pasteable("qnexp", *own, "topology=file", path, *rest)
    text = f"{for_terminal(*sentences, *tables)}\nTo simulate the plan:\n  {again}"
    with study.answering(text) as folder:
        network = circuits.with_repeaters(choice.sites)
        write_json(folder / FILES[0], plan)
        write_json(folder / FILES[1], network.node_link_data())
        routes = [(_name(plan["flows"][each.flow]), each.route) for each in sorted(choice.shares)]
        draw_plan(network, routes, plan, unit, folder / FILES[2])
        goal = f"for {plan['target']:g} {unit}" if plan["target"] else "within a budget"
        sections = Section("Plan", sentences, [], [folder / FILES[2]]), Section("Rates", [], tables)
        write_page(folder, f"Repeaters {goal}", [], sections)
    return plan


def _entry(circuits: Circuits, choice: Choice, found: Plan) -> Plan:
    plan: Plan = {"repeaters": circuits.names(sorted(choice.sites)), "cost": choice.cost}
    plan |= {"bound": choice.bound, "least": None, "least_ci95": None, "if_worse": [], "curve": []}
    plan |= found | {"budget": None if found["budget"] == math.inf else found["budget"]}
    if plan["target"]:  # The search for a margin may have found a plan below the first bound.
        plan["bound"] = min(round(plan["bound"], 6), choice.cost)
    else:
        plan["bound"] = max(plan["bound"], choice.scale)
    rates, plan["flows"] = found.get("flows", [_NO_RATES] * len(circuits.flows)), []
    for flow, own in zip(circuits.flows, rates, strict=True):
        source, destination = circuits.names(flow[:2])
        plan["flows"].append({"source": source, "destination": destination, **own, "circuits": []})
    for number, route, sites in choice.shares:
        stops = (node for node in route if node in sites or not circuits.cost[node])
        plan["flows"][number]["circuits"].append(circuits.names(stops))
    return plan


def _sentences(plan: Plan, candidates: int) -> Iterator[str]:
    """The answer, and then what a reader of it must know."""
    cost, bound, sites = plan["cost"], plan["bound"], plan["repeaters"]
    count, names = f"{len(sites):,} of {some(candidates, 'candidate')}", printable(", ".join(sites))
    yield (
        f"Build repeaters at {count}, for a cost of {cost:g}: {names}." if sites else "Build none."
    )
    if plan["status"] in _VERDICTS:
        least = f"{suited(plan['least'], plan['least_ci95'])} {UNITS[plan['metric']]}"
        yield f"On fresh seeds, the slowest flow gets {least}{_VERDICTS[plan['status']]}."
    else:
        yield "This is the best plan so far, and it has not been simulated."
    if not plan["complete"]:
        yield "The search was cut short, so other circuits may allow a better plan."
    tried = "the circuits that were tried"
    if not plan["target"]:
        yield f"With {tried}, no plan within the budget gives more than {brief(bound)}."
    elif cost <= bound * (1 + 1e-6):
        yield f"It is proven cheapest among {tried}."
    else:
        yield f"It costs {cost - bound:.3g} more than the bound of {bound:.3g} for {tried}."
        if any(each["cost"] < cost and each["least"] >= plan["target"] for each in plan["curve"]):
            yield "A cheaper plan fell short in simulation."
    yield from (f"A run warns: {line}" for line in plan.get("warnings", ()))


def _tables(plan: Plan) -> Iterator[Table]:
    header, rows = ["Flow", "Swaps on each route", "Pairs a second", "Key bits a second"], []
    for flow in plan["flows"]:
        swaps = ", ".join(str(len(each) - 2) for each in flow["circuits"])
        rows.append([_name(flow), swaps, *(suited(flow[x], flow[f"{x}_ci95"]) for x in RATES)])
    yield Table("The flows, with 95% intervals", header, rows)
    header, rows = ["If", UNITS[plan["metric"]].capitalize(), "Change"], []
    for each in plan["if_worse"]:
        change = percent(each["least"] / plan["least"] - 1 if plan["least"] else None, signed=True)
        rows.append([each["change"], suited(each["least"], each["least_ci95"]), change])
    if rows:
        yield Table("The slowest flow with worse hardware", header, rows)


def _name(flow: dict[str, Any]) -> str:
    return printable(f"{flow['source']}–{flow['destination']}")
