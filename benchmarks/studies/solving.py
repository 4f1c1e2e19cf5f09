"""How often the interval of `qnexp solve` holds the true value, in runs with a closed form.

A flow over one link makes an attempt in each period τ, each of which succeeds with the link's
efficiency times the fibre's transmission. The search is for the efficiency that gives a pair rate.
"""

from statistics import median

import networkx as nx

import qnexp
from qnexp.studies.crossing import Search, Target

REPEATS, SEEDS, SLOTS = 100, 5, 2
LENGTH_KM, ATTENUATION_DB_KM, SLOT_US, PAIRS_PER_S = 25, 0.2, 50_000, 1000
ATTEMPTS_PER_S = 1e6 / (1 + 5 * LENGTH_KM)
TRUE = PAIRS_PER_S / ATTEMPTS_PER_S / 10 ** (-LENGTH_KM * ATTENUATION_DB_KM / 10)


def interval(network: qnexp.Network, seeds: range) -> tuple[float, float]:
    """The command's own search, on runs that are kept in memory."""
    search = Search(Target("pairs_per_s", ">=", PAIRS_PER_S), 0.1, 0.9)
    while values := search.wanted():
        for value in values:
            physics = qnexp.RepeaterPhysics(link_efficiency=value, slot_us=SLOT_US)
            options = {"physics": physics, "arrivals": qnexp.Flows(), "slots": SLOTS}
            runs = {
                s: qnexp.simulate(network, qnexp.DynamicFifo(), seed=s, **options) for s in seeds
            }
            search.add(value, {(seed,): run.summary["pairs_per_s"] for seed, run in runs.items()})
    answer = search.answer()
    return answer.low, answer.high


def main() -> None:
    link = {"length_km": LENGTH_KM, "attenuation_db_km": ATTENUATION_DB_KM}
    network = qnexp.from_networkx(nx.Graph([("a", "b", link)]))
    found = [interval(network, range(SEEDS * n, SEEDS * (n + 1))) for n in range(REPEATS)]
    held = sum(low <= TRUE <= high for low, high in found)
    width = median(high - low for low, high in found) / TRUE
    print(f"{held} of {REPEATS} intervals held {TRUE:.4f}. Their median width is {width:.0%} of it")


if __name__ == "__main__":
    main()
