from collections import defaultdict

import numpy as np
import pytest

import qnexp


@pytest.fixture(scope="module")
def result():
    network = qnexp.paper_network("ws10", channels=2)
    arrivals = qnexp.Poisson(rate=3)
    return qnexp.simulate(network, qnexp.StaticFifo(), arrivals=arrivals, slots=230, retries=1)


def test_delays_and_fidelity_match_numpy(result):
    delays = result.requests["delay_us"].drop_nulls().to_numpy()
    assert result.summary["mean_delay_us"] == pytest.approx(delays.mean())
    assert result.summary["mean_fidelity"] == pytest.approx(result.requests["fidelity"].mean())
    for rank in (50, 95, 99):
        expected = np.percentile(delays, rank, method="inverted_cdf")
        assert result.summary[f"p{rank}_delay_us"] == expected


def test_rates_are_taken_per_slot_and_then_averaged(result):
    rows = list(result.slots.iter_rows(named=True))
    handled = [row["served"] / row["queued"] for row in rows if row["queued"]]
    hops = sum(len(nodes) - 1 for nodes in result.paths["nodes"])
    assert len(handled) < len(rows)
    assert result.summary["handling_rate"] == pytest.approx(np.mean(handled))
    assert result.summary["capacity_utilization"] == pytest.approx(hops / 230 / 60)


def test_jain_index_is_over_unordered_pairs(result):
    outcomes = defaultdict(list)
    for row in result.requests.iter_rows(named=True):
        outcomes[frozenset([row["source"], row["destination"]])].append(
            row["status"] == "succeeded"
        )
    ratios = np.array([np.mean(each) for each in outcomes.values()])
    assert result.summary["jain_fairness"] == pytest.approx(ratios.mean() ** 2 / (ratios**2).mean())


def test_windows_add_up_to_the_summary(result):
    windows, summary = result.windows, result.summary
    assert windows["slots"].to_list() == [50, 50, 50, 50, 30]
    assert windows["succeeded"].sum() == summary["succeeded"]
    mean_delay = np.average(windows["mean_delay_us"], weights=windows["succeeded"])
    assert mean_delay == pytest.approx(summary["mean_delay_us"])
    utilization = np.average(windows["capacity_utilization"], weights=windows["slots"])
    assert utilization == pytest.approx(summary["capacity_utilization"])
