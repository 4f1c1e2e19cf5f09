"""How the search for a plan grows with the candidates and the flows."""

import logging
from collections.abc import Callable, Iterator

from tqdm import tqdm

import qnexp
from benchmarks.report import Row, in_turns
from qnexp.ceiling.demand import flows_by_slot
from qnexp.planning.circuits import Circuits
from qnexp.planning.search import Search
from qnexp.runs.defaults import scenario_of

CITIES = ("Warsaw", "Krakow", "Gdansk", "Wroclaw", "Szczecin", "Rzeszow")


def measure() -> Iterator[Row]:
    logging.getLogger("qnexp").setLevel(logging.ERROR)
    plain = _search(20, 3)
    plain()  # Loads the kernels.
    for name, ours in [
        ("A plan's search with a candidate every 10 km", _search(10, 3)),
        ("The same every 5 km", _search(5, 3)),
        ("A plan's search for 6 flows", _search(20, 4)),
        ("The same for 15 flows", _search(20, 6)),
    ]:
        ours_s, against_s, ratio = in_turns(ours, plain, turns=1)
        yield Row(name, f"{ours_s:.1f} s", f"every 20 km, 3 flows: {against_s:.1f} s", ratio)


def _search(spacing_km: float, sites: int) -> Callable[[], object]:
    """For 10 key bits a second between Polish cities. Each turn has hardware of its own, so that
    it finds no yields in a cache."""
    network = qnexp.TopoHub(name="sndlib/polska", repeater_spacing_km=spacing_km).build()
    modes = iter(range(100, 200))

    def search() -> object:
        physics = qnexp.RepeaterPhysics(modes=next(modes))
        scenario = scenario_of(network, physics=physics, arrivals=qnexp.Flows(sites=CITIES[:sites]))
        circuits = Circuits(scenario, flows_by_slot(scenario)[0], in_key=True)
        return Search(circuits, 10, 600, tqdm(disable=True)).cheapest()

    return search
