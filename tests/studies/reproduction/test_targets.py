"""The six untrained schedulers against the published tables, as
`python -m qnexp -m experiment=paper topology.seed=0,1,2,3,4` runs them."""

from statistics import fmean

import pytest

import qnexp
from qnexp.studies.reproduction.paper import ALL_BUT_PPO, CASES, TOPOLOGIES, Cell, published


@pytest.mark.parametrize("scheduler", ALL_BUT_PPO)
@pytest.mark.parametrize("case", CASES, ids=str)
def test_means_over_five_networks_are_near_the_published_values(case, scheduler):
    kind = scheduler.title().replace("_", "")
    summaries = [
        qnexp.simulate(
            qnexp.paper_network(case.topology, seed=seed, duplex=True),
            qnexp.Milp(similarity=0.2) if scheduler == "milp" else getattr(qnexp, kind)(),
            retries=case.retries,
        ).summary
        for seed in range(5)
    ]
    tolerances = {"succeeded": {"rel": 0.05}}
    if not case.retries:
        tolerances["mean_delay_us"] = {"rel": 0.3}
    if case in TOPOLOGIES and scheduler in ("static_fifo", "static_efficient", "milp"):
        tolerances["handling_rate"] = {"abs": 0.04}
    for metric, tolerance in tolerances.items():
        target = pytest.approx(published()[Cell(metric, case, scheduler)], **tolerance)
        assert fmean(summary[metric] for summary in summaries) == target, metric
