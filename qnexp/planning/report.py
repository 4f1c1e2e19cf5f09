"""A plan in words and in files."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qnexp.comparison.intervals import UNDEFINED, Estimate
from qnexp.comparison.page import PAGE, Section, Table, percent, suited, write_page
from qnexp.figures.labels import brief
from qnexp.messages import printable, some
from qnexp.planning.checking import RATES, Simulated, without
from qnexp.planning.circuits import Circuits
from qnexp.planning.program import Choice
from qnexp.runs.record import write_json
from qnexp.shell import override, pasteable
from qnexp.studies.crossing import Target
from qnexp.studies.trials import key_of

FILES = ("plan.json", PAGE, "network.json", "plan.png", "plan.pdf")


@dataclass
class Plan:
    """The question, and as much of the answer as is known. It is told once it has a `choice`."""

    circuits: Circuits
    rate: str
    """The one of `RATES` that it is for."""
    target: Target | None
    budget: float | None
    directory: Path
    overrides: Sequence[str]
    choice: Choice | None = None
    bound: float | None = None
    """That of the first choice, which had no margin."""
    tried: int = 0
    """The circuits that the bound holds for."""
    curve: Sequence[tuple[float, float]] = ()
    simulated: Simulated | None = None
    if_worse: dict[str, Estimate] = field(default_factory=dict)
    is_complete: bool = True

    @property
    def unit(self) -> str:
        return "pairs a second" if self.rate == RATES[0] else "key bits a second"

    def flow_name(self, flow: int) -> str:
        return printable("–".join(self._names(self.circuits.flows[flow][:2])))

    def entry(self) -> dict[str, Any]:
        """As plan.json holds it."""
        least = self.simulated.least if self.simulated else UNDEFINED
        return {
            "repeaters": self._names(sorted(self._choice.sites)),
            "cost": self._choice.cost,
            "bound": self._bound,
            "status": self._status,
            "complete": self.is_complete,
            "metric": f"min_flow_{self.rate}",
            "target": self.target and self.target.value,
            "budget": None if self.budget == math.inf else self.budget,
            **_with_interval("least", least),
            "flows": list(map(self._flow, range(len(self.circuits.flows)))),
            "if_worse": [
                {"change": change, **_with_interval("least", rate)}
                for change, rate in self.if_worse.items()
            ],
            "curve": [{"cost": cost, "least": rate} for cost, rate in self.curve],
            "network": str(self.directory / FILES[2]),
            "message": " ".join(self.sentences()),
        }

    def sentences(self) -> list[str]:
        """The answer, and then what a reader of it must know."""
        choice, simulated = self._choice, self.simulated
        names = printable(", ".join(self._names(sorted(choice.sites))))
        count = f"{len(choice.sites):,} of {some(len(self.circuits.candidates), 'candidate')}"
        lines = [f"Build repeaters at {count}, for a cost of {choice.cost:g}: {names}."]
        if not choice.sites:
            lines = ["Build no repeater."]
        if simulated:
            least = f"the slowest flow gets {suited(*simulated.least)} {self.unit}"
            verdict = {"met": ", which meets the target", "missed": ", which MISSES the target"}
            lines.append(f"On fresh seeds, {least}{verdict.get(self._status, '')}.")
        else:
            lines.append("This is the best plan so far, and it has not been simulated.")
        if not self.is_complete:
            lines.append("The search was cut short, so other circuits may allow a better plan.")
        warnings = simulated.warnings if simulated else ()
        return [*lines, self._proof(), *(f"A run warns: {line}" for line in warnings)]

    def tables(self) -> list[Table]:
        flows = [
            [
                self.flow_name(number),
                ", ".join(str(len(each) - 2) for each in flow["circuits"]),
                *(suited(flow[name], flow[f"{name}_ci95"]) for name in RATES),
            ]
            for number, flow in enumerate(map(self._flow, range(len(self.circuits.flows))))
        ]
        header = ["Flow", "Swaps on each route", "Pairs a second", "Key bits a second"]
        tables = [Table("The flows, with 95% intervals", header, flows)]
        if self.simulated and self.if_worse:
            now = self.simulated.least.mean
            rows = [
                [
                    name,
                    suited(*rate),
                    percent((rate.mean or 0) / now - 1 if now else None, signed=True),
                ]
                for name, rate in self.if_worse.items()
            ]
            header = ["If", self.unit.capitalize(), "Change"]
            tables.append(Table("The slowest flow with worse hardware", header, rows))
        return tables

    def command(self, *flags: str) -> str:
        """It simulates the plan again."""
        path = override("topology.path", self.directory / FILES[2])
        rest = without(self.overrides, "topology", "figures", "wandb", "hydra")
        return pasteable("qnexp", *flags, "topology=file", path, *rest)

    def write(self, folder: Path) -> None:
        from qnexp.figures.plan import Rates, draw_plan

        choice, circuits = self._choice, self.circuits
        network = circuits.with_repeaters(choice.sites)
        write_json(folder / FILES[0], self.entry())
        write_json(folder / FILES[2], network.node_link_data())
        routes = [(self.flow_name(each.flow), each.route) for each in sorted(choice.shares)]
        least = self.simulated.least if self.simulated else UNDEFINED
        rates = Rates(self.unit, self.curve, choice.cost, *least, self.target and self.target.value)
        draw_plan(network, sorted(choice.sites), routes, rates, folder / FILES[3])
        sections = [
            Section("Plan", self.sentences(), figures=[folder / FILES[3]]),
            Section("Rates", tables=self.tables()),
        ]
        goal = f"for {self.target}" if self.target else f"within a budget of {self.budget:g}"
        write_page(folder, f"Repeaters {goal}", [], sections)

    @property
    def _choice(self) -> Choice:
        assert self.choice
        return self.choice

    @property
    def _bound(self) -> float:
        """No plan's cost lies between two whole numbers if all sites' costs are whole."""
        bound = self._choice.bound if self.bound is None else self.bound
        if not self.target:
            return max(bound, self._choice.scale)
        are_whole = all(self.circuits.cost[site] % 1 == 0 for site in self.circuits.candidates)
        return min(float(math.ceil(bound - 1e-6)) if are_whole else bound, self._choice.cost)

    @property
    def _status(self) -> str:
        if not self.simulated:
            return "interrupted"
        return (
            "best"
            if not self.target
            else "met"
            if self.simulated.meets(self.target.value)
            else "missed"
        )

    def _proof(self) -> str:
        cost, bound = self._choice.cost, self._bound
        tried = f"the {some(self.tried, 'circuit')} that were tried"
        if not self.tried:
            tried = "the circuits that it had weighed by then"
        if self.circuits.can_list and self.is_complete:
            tried = "all circuits"
        if not self.target:
            return f"With {tried}, no plan within the budget gives more than {brief(bound)}."
        if math.isclose(cost, bound, rel_tol=1e-6):
            return f"It is proven cheapest among {tried}."
        line = f"It costs {cost - bound:.3g} more than the bound of {bound:.3g} for {tried}."
        if any(its < cost and rate >= self.target.value for its, rate in self.curve):
            line += " A cheaper plan fell short in simulation."
            if len(self.circuits.flows) > 1 and "scheduler.alpha" not in map(
                key_of, self.overrides
            ):
                line += " With scheduler.alpha=8, flows get more equal rates, which may allow it."
        return line

    def _flow(self, number: int) -> dict[str, Any]:
        ends = self._names(self.circuits.flows[number][:2])
        entry: dict[str, Any] = {"source": ends[0], "destination": ends[1]}
        for name in RATES:
            entry |= _with_interval(
                name, self.simulated.flows[number][name] if self.simulated else UNDEFINED
            )
        entry["circuits"] = [
            self._names([node for node in route if node in sites or not self.circuits.cost[node]])
            for flow, route, sites in self._choice.shares
            if flow == number
        ]
        return entry

    def _names(self, nodes: Sequence[Any]) -> list[str]:
        return [self.circuits.network.nodes[node] for node in nodes]


def _with_interval(name: str, estimate: Estimate) -> dict[str, float | None]:
    return {name: estimate.mean, f"{name}_ci95": estimate.ci95}
