"""Policies trained on a family of Waxman networks, beside the literature's schedulers on others."""

from collections.abc import Iterator
from typing import Any

import qnexp
from benchmarks.studies.replicates import SEEDS, summary
from benchmarks.studies.trainings import TRAINING_SEEDS, over_seeds, policy, results

SLOTS = 100
PARTS: dict[str, Any] = {
    "physics": qnexp.OneShotPhysics(),
    "pairs": qnexp.ReservedPairs(),
    "arrivals": qnexp.Flows(),
}


def network(seed: int) -> qnexp.Network:
    """As under `experiment=qcast`."""
    return qnexp.Waxman(
        mean_link_success=0.6, channels=(3, 7), memories=(10, 14), seed=seed
    ).build()


def contenders() -> Iterator[tuple[dict[str, Any], Any]]:
    training = qnexp.Scenario(network=network(0), **PARTS)
    for seed in TRAINING_SEEDS:
        settings = qnexp.PpoSettings.preset("graph", seed=seed, networks=64, epochs=60)
        learned, cpu_s = policy(training, qnexp.Ppo(ppo=settings))
        yield {"scheduler": "ppo", "training_seed": seed, "training_cpu_s": cpu_s}, learned
    yield {"scheduler": "greedy_hops"}, qnexp.GreedyHops()
    yield {"scheduler": "qcast without recovery"}, qnexp.QCast(recovery=False)
    yield {"scheduler": "qcast"}, qnexp.QCast()
    yield {"scheduler": "max_utility"}, qnexp.MaxUtility(alpha=0)


def measure() -> Iterator[dict[str, Any]]:
    for row, scheduler in contenders():
        for seed in SEEDS:
            figures = summary(network(seed), scheduler, seed=seed, slots=SLOTS, **PARTS)
            yield row | {"seed": seed, "pairs_per_slot": figures["pairs_per_slot"]}


def main() -> None:
    runs = results("learning_networks", measure)
    learned = runs.filter(scheduler="ppo")
    print(f"Training took {learned['training_cpu_s'].unique().to_list()} CPU seconds")
    for (name,), own in runs.group_by("scheduler", maintain_order=True):
        cells = ["{:.1f} ± {:.1f}".format(*over_seeds(own, "pairs_per_slot")), ""]
        if name != "ppo":
            both = learned.join(own.select("seed", theirs="pairs_per_slot"), on="seed")
            lead = both.with_columns(lead=both["pairs_per_slot"] - both["theirs"])
            cells[1] = "{:+.1f} ± {:.1f}".format(*over_seeds(lead, "lead"))
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
