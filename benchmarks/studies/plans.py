"""The figures of docs/results/planning.md: a plan's cost beside that of the best uniform spacing.

Under a uniform spacing every node is a repeater. Only those on its routes count: first on the
routes that `max_utility` uses, and then on the fewest routes that would do, with all other nodes
passive. Each must meet the target in a simulation.
"""

import logging
from collections.abc import Sequence
from tempfile import TemporaryDirectory

import qnexp
from qnexp.ceiling.demand import flows_by_slot
from qnexp.planning.circuits import Circuits
from qnexp.planning.program import choose
from qnexp.runs.defaults import scenario_of

DUTCH = ("Amsterdam", "Delft", "Groningen", "Maastricht")
CASES = (
    ("sndlib/polska", ("Warsaw", "Krakow", "Gdansk"), 100, 10),
    ("topozoo/Surfnet", DUTCH, 100, 10),
)
"""The network, its sites, the modes of a link, and the key bits a second for every flow."""
SPACINGS_KM = (None, *range(200, 50, -10))


def uniform(network: qnexp.Network, sites: Sequence[str], modes: int, target: float) -> list[float]:
    """The repeaters on the routes in use, and on the fewest. They are inf on a miss."""
    objects = {"physics": qnexp.RepeaterPhysics(modes=modes), "arrivals": qnexp.Flows(sites=sites)}
    scenario = scenario_of(network, **objects)
    circuits = Circuits(scenario, flows_by_slot(scenario)[0], in_key=True)
    for circuit in circuits.under(circuits.candidates):
        circuits.use(circuit)
    fewest = choose(circuits, [target] * len(circuits.flows), None)
    if fewest is None:
        return [float("inf")] * 2
    whole, trimmed = (
        qnexp.simulate(each, slots=400, **objects)
        for each in (network, circuits.with_repeaters(fewest.sites))
    )
    nodes = whole.routes.filter(whole.routes["key_bits"] > 0)["nodes"].explode().unique()
    return [
        count if run.summary["min_flow_key_bits_per_s"] >= target else float("inf")
        for run, count in [(whole, len(nodes) - len(sites)), (trimmed, fewest.cost)]
    ]


def main() -> None:
    logging.getLogger("qnexp").setLevel(logging.ERROR)
    print("| Network | Target | Plan | Uniform | Uniform, fewest routes |\n|---|---|---|---|---|")
    for name, sites, modes, target in CASES:
        with TemporaryDirectory() as out:
            plan = qnexp.plan(
                network=qnexp.TopoHub(name=name, repeater_spacing_km=20),
                physics=qnexp.RepeaterPhysics(modes=modes),
                arrivals=qnexp.Flows(sites=sites),
                until=f"min_flow_key_bits_per_s>={target}",
                out=out,
                progress=False,
            )
        networks = {km: qnexp.TopoHub(name=name, repeater_spacing_km=km) for km in SPACINGS_KM}
        counts = {km: uniform(each.build(), sites, modes, target) for km, each in networks.items()}
        best = [min(counts, key=lambda km: counts[km][column]) for column in (0, 1)]
        cells = [f"{counts[km][column]:g} at {km} km" for column, km in enumerate(best)]
        print(f"| {name} | {target} | {plan['cost']:g} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
