"""The tables on max_success in docs/results/schedulers.md."""

import logging
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any

import numpy as np

import qnexp
from benchmarks.studies.replicates import Summary, cell, of, summaries
from tests.optimum import optimum, small_slot, value_of


def paper(name: str) -> Callable[[int], qnexp.Network]:
    return lambda seed: qnexp.paper_network(name, seed=seed)


def print_row(case: str, milp: list[Summary], ours: list[Summary]) -> None:
    cells = [cell((run["lost"] for run in runs), ".2f") for runs in (milp, ours)]
    cells.append(f"{of(milp, 'lost')[0] / of(ours, 'lost')[0]:.1f}")
    for key, style in [("mean_delay_us", ".0f"), ("capacity_utilization", ".3f")]:
        cells.append(" / ".join(f"{of(runs, key)[0]:{style}}" for runs in (milp, ours)))
    print(f"| {case} | {' | '.join(cells)} |", flush=True)


def against_milp() -> None:
    def compare(case: str, network: Callable[[int], qnexp.Network], **settings: Any) -> None:
        run = partial(summaries, network, **settings)
        print_row(case, run(qnexp.Milp()), run(qnexp.MaxSuccess()))

    for name in ("ws10", "ws20", "ws30", "rgg20"):
        compare(f"`{name}`", paper(name))
    milp = summaries(paper("ws20"), qnexp.Milp())
    for price in (step / 200 for step in count(1)):
        priced = summaries(paper("ws20"), qnexp.MaxSuccess(link_price=price))
        if of(priced, "capacity_utilization")[0] <= of(milp, "capacity_utilization")[0]:
            print_row(f"`ws20`, `link_price={price}`", milp, priced)
            break
    compare("`ws20`, rate 24, max 32", paper("ws20"), arrivals=qnexp.Poisson(rate=24, max=32))
    surfnet = qnexp.TopoHub(name="topozoo/Surfnet", mean_link_km=5).build()
    compare(
        "SURFnet, rate 2",
        lambda _: surfnet,
        arrivals=qnexp.Poisson(rate=2),
        physics=qnexp.PaperPhysics(),
    )


def gap_to_the_optimum() -> None:
    for price in (0, 0.05):
        rng, scheduler = np.random.default_rng(0), qnexp.MaxSuccess(link_price=price)
        slots = [small_slot(rng) for _ in range(500)]
        best = np.array([optimum(slot, price) for slot in slots])
        short = best - [value_of(scheduler, slot, price) for slot in slots]
        print(
            f"link_price={price}: optimal in {(short < 1e-8).mean():.1%} of slots, "
            f"{short.sum() / best.sum():.3%} short in all, "
            f"{(short / best.clip(min=1e-9)).max():.1%} at worst"
        )


def fairness_under_overload() -> None:
    logging.getLogger("qnexp").setLevel(logging.ERROR)  # The overload is meant.
    for fairness in (0, 0.1, 1):
        scheduler, arrivals = qnexp.MaxSuccess(fairness=fairness), qnexp.Poisson(rate=24)
        runs = summaries(paper("ws10"), scheduler, arrivals=arrivals, slots=300, queue_limit=500)
        keys = "succeeded", "jain_fairness", "longest_wait_slots"
        print(
            f"| {fairness} | {' | '.join(f'{of(runs, key)[0]:.4g}' for key in keys)} |", flush=True
        )


if __name__ == "__main__":
    against_milp()
    gap_to_the_optimum()
    fairness_under_overload()
