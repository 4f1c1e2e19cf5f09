"""Does learning pay where the future matters? A switch whose stock can be kept for urgent requests.

The scenario, the contenders' families and all seeds were fixed before any training. Settings, of
heuristics and learners alike, are chosen on the tuning seeds. The held-out seeds only judge.
"""

from collections.abc import Iterator
from statistics import fmean
from typing import Any

import networkx as nx
import polars as pl

import qnexp
from benchmarks.studies.trainings import LEARNERS, TRAINING_SEEDS, over_seeds, policy, results

TUNING_SEEDS, HELD_OUT_SEEDS, SLOTS = range(100, 103), range(1000, 1010), 2000
LEARNING = {"traffic": "scenario", "slot_discount": 0.9, "epochs": 100}


def switch() -> qnexp.Network:
    star = nx.star_graph(4)
    nx.set_edge_attributes(star, 50, "length_km")
    nx.set_edge_attributes(star, 0.2, "attenuation_db_km")
    nx.set_edge_attributes(star, 4, "channels")
    star.nodes[0]["role"] = "repeater"
    return qnexp.from_networkx(star)


PARTS: dict[str, Any] = {
    "network": switch(),
    "physics": qnexp.RepeaterPhysics(slot_us=1000),
    "pairs": qnexp.StoredPairs(),
    "arrivals": qnexp.Poisson(rate=1),
    "requests": qnexp.MixedRequests(
        classes={
            "urgent": {"share": 0.3, "value": 5, "deadline_slots": 0},
            "routine": {"share": 0.7, "value": 1, "deadline_slots": 5},
        }
    ),
}


class Reserve:
    """A rule made for this scenario: a routine request must leave `kept` pairs on its links."""

    def __init__(self, kept: int) -> None:
        self.kept = kept

    def schedule(self, slot: qnexp.Slot) -> qnexp.Allocation:
        free, allocation = slot.residual(), {}
        for request in sorted(slot.queue, key=lambda each: -slot.needs(each).value):
            if path := free.cheapest_path(request):
                spare = free.counts()[list(path.links)].min() > self.kept
                if (spare or slot.needs(request).class_name == "urgent") and free.take(path):
                    allocation[request] = [path]
        return allocation


HEURISTICS: dict[str, list[Any]] = {
    "edf": [qnexp.Edf()],
    "max_weight": [qnexp.MaxWeight()],
    "max_success": [qnexp.MaxSuccess()],
    "max_success, tuned": [qnexp.MaxSuccess(link_price=each) for each in (0.9, 1.1, 1.3, 2, 3)],
    "reserve, tuned": [Reserve(kept) for kept in range(4)],
}


def delivered(scheduler: Any, seed: int) -> float:
    """The percentage of the value asked for."""
    summary = qnexp.simulate(scheduler=scheduler, slots=SLOTS, seed=seed, **PARTS).summary
    return float(100 * summary["value_ratio"])


def on_tuning_seeds(scheduler: Any) -> float:
    return fmean(delivered(scheduler, seed) for seed in TUNING_SEEDS)


def learned(name: str, seed: int, **changes: Any) -> tuple[Any, float]:
    settings = qnexp.PpoSettings.preset("graph", seed=seed, **LEARNING | changes)
    return policy(qnexp.Scenario(**PARTS), LEARNERS[name](ppo=settings))


def contenders() -> Iterator[tuple[dict[str, Any], Any]]:
    for name, options in HEURISTICS.items():
        best = max(options, key=on_tuning_seeds) if len(options) > 1 else options[0]
        yield (
            {"scheduler": name, "chosen": getattr(best, "link_price", getattr(best, "kept", None))},
            best,
        )
    variants = [("ppo, one slot", "ppo", {"slot_discount": None})]
    for label, name, changes in [*variants, *((name, name, {}) for name in LEARNERS)]:
        for seed in TRAINING_SEEDS:
            scheduler, cpu_s = learned(name, seed, **changes)
            yield {"scheduler": label, "training_seed": seed, "training_cpu_s": cpu_s}, scheduler


def measure() -> Iterator[dict[str, Any]]:
    for row, scheduler in contenders():
        for seed in HELD_OUT_SEEDS:
            yield row | {"seed": seed, "value": delivered(scheduler, seed)}


def main() -> None:
    runs, rivals = results("foresight", measure), ("max_success, tuned", "reserve, tuned")
    for rival in rivals:
        theirs = dict(runs.filter(scheduler=rival).select("seed", "value").rows())
        runs = runs.with_columns(
            (pl.col("value") - pl.col("seed").replace_strict(theirs)).alias(rival)
        )
    for (name,), own in runs.group_by("scheduler", maintain_order=True):
        cells = ("{:.1f} ± {:.1f}".format(*over_seeds(own, each)) for each in ("value", *rivals))
        print(
            f"| {name} | {' | '.join(cells)} | {own['chosen'][0]} | {own['training_cpu_s'].max()} |"
        )


if __name__ == "__main__":
    main()
