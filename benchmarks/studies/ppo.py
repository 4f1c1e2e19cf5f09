"""Does the paper's agent learn, does the graph agent transfer, and does online learning help?

docs/training.md sums up the three tables. Policies that the cache lacks are trained first.
"""

from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory

import numpy as np

import qnexp
from benchmarks.studies.replicates import SEEDS, cell, of, summaries, summary
from qnexp.learning.agents import picking_for
from qnexp.learning.checkpoint import Checkpoint
from qnexp.learning.picking import Scorer
from qnexp.learning.storage import trained
from qnexp.simulation.loop import Simulation

HELD_OUT_SEEDS = range(10)
GRAPH_TRAINING_SEEDS = range(3)


def rewards(network: qnexp.Network, settings: qnexp.PpoSettings, score: Scorer) -> np.ndarray:
    """The mean reward per slot, for each held-out seed."""

    def reward(seed: int) -> float:
        scenario = qnexp.Scenario(network=network, seed=seed)
        simulation, picking, total = Simulation(scenario), picking_for(scenario, settings), 0.0
        for _ in range(scenario.slots):
            picking.begin(simulation.open_slot())
            picking.pick_best(score)
            total += picking.reward(simulation.close_slot(picking.allocation))
        return total / scenario.slots

    return np.array([reward(seed) for seed in HELD_OUT_SEEDS])


def does_it_learn(preset: str, seed: int = 0, duplex: bool = False, **changes: bool) -> None:
    network = qnexp.paper_network("ws20", seed=seed, duplex=duplex)
    settings = qnexp.PpoSettings.preset(preset, seed=seed, **changes)
    scenario, rng = qnexp.Scenario(network=network), np.random.default_rng(seed)
    scorers = (
        trained(scenario, settings).policy.scorer(),
        Checkpoint.untrained(scenario, settings).policy.scorer(),
        lambda rows: rng.random(len(rows), np.float32),
    )
    ours, *others = (rewards(network, settings, score) for score in scorers)
    leads = " | ".join(cell(ours - other, "+.4f") for other in others)
    successes, _ = of(summaries(lambda _: network, qnexp.Ppo(ppo=settings)), "succeeded")
    name = f"{preset}, {seed=}, {duplex=}, {changes}"
    print(f"| {name} | {ours.mean():.4f} | {leads} | {successes:.0f} |")


def transfer(folder: Path) -> None:
    """The graph agent, trained on ws20 alone, against the paper's, trained on each network."""
    files = [folder / f"graph{seed}.ckpt" for seed in GRAPH_TRAINING_SEEDS]
    for seed, file in zip(GRAPH_TRAINING_SEEDS, files, strict=True):
        scenario = qnexp.Scenario(network=qnexp.paper_network("ws20"))
        trained(scenario, qnexp.PpoSettings.preset("graph", seed=seed)).save(file)
    for name in ("ws30", "rgg20"):
        networks = {seed: qnexp.paper_network(name, seed=seed) for seed in SEEDS}
        native = [
            summary(network, qnexp.Ppo(ppo=qnexp.PpoSettings(seed=seed)), seed=seed)["lost"]
            for seed, network in networks.items()
        ]
        graph = [
            [run["lost"] for run in summaries(networks.__getitem__, qnexp.Ppo(checkpoint=file))]
            for file in files
        ]
        each = ", ".join(cell(losses, ".2f") for losses in graph)
        worst = max(map(fmean, graph)) / fmean(native)
        print(f"| {name} | {cell(native, '.2f')} | {each} | {worst:.2f} |")


def online(folder: Path) -> None:
    """Two links in five of the network that a policy knows fail for good, before the run."""
    network, schedule = qnexp.paper_network("ws20"), folder / "cut.csv"
    cut = np.random.default_rng(0).permutation(network.links)[:40]
    rows = (f"0,,{source},{target}" for source, target in cut)
    schedule.write_text("\n".join(["start_slot,end_slot,source,target", *rows]))
    for preset in ("quick", "graph"):
        losses = []
        for learns in (False, True):
            scheduler = qnexp.Ppo(ppo=qnexp.PpoSettings.preset(preset), online=learns)
            dynamics = qnexp.Outages(path=schedule)
            runs = summaries(lambda _: network, scheduler, dynamics=dynamics, slots=4000)
            losses.append(np.array([run["lost"] for run in runs]))
        frozen, learning = losses
        cells = cell(frozen, ".2f"), cell(learning, ".2f"), cell(learning - frozen, "+.2f")
        print(f"| {preset} | {' | '.join(cells)} |")


if __name__ == "__main__":
    for training_seed in range(3):
        does_it_learn("quick", training_seed)
    does_it_learn("paper")
    does_it_learn("paper", shaping=True)
    does_it_learn("quick", duplex=True)
    does_it_learn("paper", duplex=True)
    with TemporaryDirectory() as scratch:
        transfer(Path(scratch))
        online(Path(scratch))
