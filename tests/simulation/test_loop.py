import polars as pl
import pytest

import qnexp
from tests.cases import HOPELESS, PERFECT, Script, network_of

LINK = network_of([(0, 1)], db_km=0)


def run(network, pairs, scheduler=None, **settings):
    settings = {"physics": PERFECT, "slots": 4} | settings
    scheduler = scheduler or qnexp.StaticFifo()
    return qnexp.simulate(network, scheduler, arrivals=Script(pairs=pairs), **settings)


def column(result, name):
    return result.requests[name].to_list()


def test_delay_counts_from_the_start_of_the_arrival_slot_and_waiting_is_no_try():
    result = run(LINK, [[], [(0, 1), (1, 0), (0, 1), (0, 1)]])
    assert column(result, "delay_us") == [100, 900, 1700, None]
    assert column(result, "tries") == [1, 1, 1, 0]
    assert column(result, "status") == ["succeeded"] * 3 + ["pending"]
    assert result.slots["queued"].to_list() == [0, 4, 3, 2]
    assert result.summary["handling_rate"] == pytest.approx((1 / 4 + 1 / 3 + 1 / 2) / 3)
    assert result.summary["capacity_utilization"] == 3 / 4
    assert result.summary["longest_wait_slots"] == 3


def test_a_failed_request_keeps_its_place_while_it_has_retries():
    result = run(LINK, [[(0, 1), (0, 1)]], physics=HOPELESS, retries=2)
    assert result.paths["request"].to_list() == [0, 0, 0, 1]
    assert column(result, "status") == ["failed", "pending"]
    assert column(result, "tries") == [3, 1]
    assert result.summary["mean_delay_us"] is None


def test_the_earliest_of_several_paths_sets_the_delay():
    triangle = network_of([(0, 2), (0, 1), (1, 2)], km=[30, 5, 5], db_km=0)
    result = run(triangle, [[(0, 2)]], qnexp.Milp())
    assert result.paths["success"].to_list() == [True, True]
    assert column(result, "delay_us") == [pytest.approx(100.52)]


def test_duplex_counts_each_direction_against_the_same_divisor():
    duplex = network_of([(0, 1)], db_km=0, duplex=True)
    assert run(duplex, [[(0, 1), (1, 0), (0, 1)]], slots=1).summary["capacity_utilization"] == 2


def test_utilization_is_divided_by_the_channels():
    wide = network_of([(0, 1)], db_km=0, channels=4)
    assert run(wide, [[(0, 1)] * 3], slots=1).summary["capacity_utilization"] == 3 / 4


@pytest.mark.parametrize(
    "network",
    [network_of([(0, 1)], nodes=3), network_of([(0, 1), (1, 2)], memories=1)],
    ids=["disconnected", "no memory to relay"],
)
def test_a_request_that_can_never_fit_ends_at_once_and_blocks_nobody(network):
    result = run(network, [[(0, 2), (0, 1)]], slots=1)
    assert column(result, "status")[0] == "unroutable"
    assert result.slots.select("queued", "served").row(0) == (1, 1)


def test_requests_past_the_queue_limit_are_dropped():
    result = run(LINK, [[(0, 1)] * 4], queue_limit=2)
    assert column(result, "status") == ["succeeded"] * 2 + ["dropped"] * 2
    assert "queue_limit=2" in result.summary["warnings"][0]


@pytest.mark.parametrize("wait", [0, 2])
def test_requests_past_the_longest_wait_are_dropped(wait):
    result = run(LINK, [[(0, 1)] * 4], max_wait_slots=wait)
    assert column(result, "status") == ["succeeded"] * (wait + 1) + ["dropped"] * (3 - wait)
    assert result.summary["longest_wait_slots"] == wait


def test_a_run_without_requests_has_undefined_means():
    summary = run(LINK, []).summary
    undefined = "success_ratio", "mean_delay_us", "p95_delay_us", "handling_rate", "jain_fairness"
    assert [summary[key] for key in undefined] == [None] * 5


def test_one_seed_gives_one_result_and_every_scheduler_the_same_requests():
    network = qnexp.paper_network("ws20")
    first, again, other, reseeded = (
        qnexp.simulate(network, scheduler, slots=100, seed=seed, retries=1)
        for scheduler, seed in [(qnexp.Milp(), 0)] * 2
        + [(qnexp.StaticFifo(), 0), (qnexp.Milp(), 1)]
    )
    for table in ("requests", "paths", "slots"):
        assert getattr(first, table).equals(getattr(again, table))
    asked = pl.col("request", "source", "destination", "arrival_slot")
    assert first.requests.select(asked).equals(other.requests.select(asked))
    assert not first.requests.select(asked).equals(reseeded.requests.select(asked))


def test_hooks_are_called_and_statistics_replace_nothing():
    class Counting:
        def start(self, scenario):
            self.successes = 0

        def schedule(self, slot):
            return qnexp.StaticFifo().schedule(slot)

        def observe(self, outcome):
            self.successes += len(outcome.winners)

        def statistics(self):
            return {"seen": self.successes, "arrived": -1, "undefined": float("nan")}

    summary = run(LINK, [[(0, 1)] * 2], Counting()).summary
    keys = "seen", "arrived", "scheduler_arrived", "undefined"
    assert [summary[key] for key in keys] == [2, 2, -1, None]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"slots": 0}, "slots=0"),
        ({"slots": 10**9}, "100000000"),
        ({"seed": -1}, "seed=-1"),
        ({"retries": True}, "must be a number"),
        ({"physics": "paper"}, "physics=paper"),
        ({"scheduler": qnexp.Milp}, "not a scheduler"),
        ({"scheduler": "milp"}, "not a scheduler"),
    ],
)
def test_bad_arguments_are_refused(settings, message):
    with pytest.raises(qnexp.InputError, match=message):
        run(LINK, [], **settings)


def test_a_laws_chances_alone_say_how_many_outcomes_it_has():
    def requests(times_us, fidelities):
        class Halves(qnexp.PaperPhysics):
            def law(self, chain):
                return qnexp.PathLaw(times_us, (0.5,), fidelities)

        return qnexp.simulate(LINK, qnexp.StaticFifo(), physics=Halves(), slots=50).requests

    exact = requests((10.0,), (0.9,))
    assert {"succeeded", "failed"} <= set(exact["status"])
    assert requests((10.0, 20.0), (0.9, 0.8)).equals(exact)
