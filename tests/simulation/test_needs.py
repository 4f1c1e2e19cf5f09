import polars as pl
import pytest

import qnexp
from tests.cases import HOPELESS, PERFECT, network_of

LINK = network_of([(0, 1)], db_km=0)
HEADER = "slot,source,destination,class,min_fidelity,deadline_slots,value,pairs\n"


@pytest.fixture
def replay(tmp_path):
    def run(rows, scheduler=None, network=LINK, physics=PERFECT, slots=6, **settings):
        (tmp_path / "trace.csv").write_text(HEADER + "\n".join(rows))
        arrivals = qnexp.Trace(path=tmp_path / "trace.csv")
        scheduler = scheduler or qnexp.Edf()
        return qnexp.simulate(
            network, scheduler, physics=physics, arrivals=arrivals, slots=slots, **settings
        )

    return run


def test_edf_serves_by_deadline_and_then_by_value(replay):
    result = replay(
        ["0,0,1,,,,9,", "0,0,1,,,2,,", "0,0,1,,,2,3,", "0,0,1,,,0,,", "0,0,1,x,,0,,"],
        max_wait_slots=9,
    )
    assert result.requests["end_slot"].to_list() == [3, 2, 1, 0, 0]
    assert result.requests["status"][-1] == "dropped"
    assert result.requests["deadline_slots"].to_list() == [None, 2, 2, 0, 0]
    assert result.summary["value_ratio"] == pytest.approx(14 / 15)
    assert (result.summary["class.x.succeeded"], result.summary["class.default.succeeded"]) == (
        0,
        4,
    )


def test_pairs_add_up_and_a_surplus_is_not_counted(replay):
    network, physics = (
        network_of([(0, 1)], db_km=0, channels=2),
        qnexp.EnsemblePhysics(depolarizing_rate_hz=0),
    )

    class Twice:
        def start(self, scenario):
            self.wanted = []

        def schedule(self, slot):
            self.wanted += [slot.needs(each).pairs for each in slot.queue]
            return {each: [slot.cheapest_path(each)] * 2 for each in slot.queue}

    result = replay(["0,0,1,,,,,5"], scheduler := Twice(), network, physics, slots=5)
    row, seconds = result.requests.row(0, named=True), 5 * 800e-6
    assert scheduler.wanted == [5, 3, 1]
    assert (row["pairs_delivered"], row["tries"], row["delay_us"]) == (5, 3, 1700)
    assert result.summary["pairs_per_s"] == pytest.approx(5 / seconds)


@pytest.mark.parametrize(
    ("deadline", "retries", "ending"),
    [(3, None, (4, "dropped")), (3, 1, (2, "failed")), ("", None, (1, "failed"))],
)
def test_a_request_retries_until_its_deadline_unless_retries_is_set(
    replay, deadline, retries, ending
):
    result = replay([f"0,0,1,x,,{deadline},,"], physics=HOPELESS, retries=retries)
    assert result.requests.select("tries", "status").row(0) == ending


def test_max_success_gives_a_request_several_pairs_at_once(replay):
    network = network_of([(0, 1)], db_km=0, channels=4)
    assert replay(["0,0,1,,,,,7"], qnexp.MaxSuccess(), network).requests["end_slot"].item() == 1


@pytest.mark.parametrize(
    "physics",
    [
        qnexp.PaperPhysics(),
        qnexp.EnsemblePhysics(fidelity_threshold=0.5),
        qnexp.RepeaterPhysics(source_fidelity=0.9, fidelity_threshold=0.5),
    ],
)
@pytest.mark.parametrize(
    "kind",
    [
        qnexp.StaticFifo,
        qnexp.DynamicEfficient,
        qnexp.Milp,
        qnexp.MaxSuccess,
        qnexp.MaxWeight,
        qnexp.SuccessEnhancement,
    ],
)
def test_a_dearer_path_is_taken_for_its_fidelity(replay, physics, kind):
    triangle = network_of([(0, 1), (1, 2), (0, 2)], km=[1, 1, 5], db_km=[0.1, 0.1, 0.5])
    result = replay(["0,0,2,,0.85,,,", "0,0,2,,0.95,,,"], kind(), triangle, physics, retries=5)
    assert {tuple(nodes) for nodes in result.paths["nodes"]} == {("0", "2")}
    assert result.requests["status"].to_list() == ["succeeded", "unroutable"]


def test_a_users_own_route_cannot_deliver_below_the_fidelity(replay):
    class Detours:
        def schedule(self, slot):
            return {each: [slot.path([0, 1, 2])] for each in slot.queue}

    triangle = network_of([(0, 1), (1, 2), (0, 2)], db_km=0)
    result = replay(["0,0,2,,0.85,,,"], Detours(), triangle, qnexp.PaperPhysics())
    assert result.requests.select("status", "cause").row(0) == ("failed", "low_fidelity")


def test_ensemble_physics_purifies_up_to_a_requests_fidelity(replay):
    physics = qnexp.EnsemblePhysics(
        depolarizing_rate_hz=1, dephasing_rate_hz=1, purification_rounds=1
    )
    result = replay(["0,0,1,,,,,", "1,0,1,,0.92,,,"], physics=physics, retries=4)
    assert result.requests["fidelity"].round(2).to_list() == [0.9, 0.93]


def test_a_mix_keeps_the_arrivals_follows_its_shares_and_replays(tmp_path):
    network, scheduler = qnexp.paper_network("ws10"), qnexp.Edf()
    classes = {"a": {"share": 3, "pairs": 2}, "=b.c": {"nodes": [1, 2, 3], "priority": 5}}
    plain, mixed = (
        qnexp.simulate(network, scheduler, requests=each, slots=800)
        for each in (None, qnexp.MixedRequests(classes))
    )
    ends, of_a = ["arrival_slot", "source", "destination"], mixed.requests["class"] == "a"
    assert mixed.requests.filter(of_a)[ends].equals(plain.requests.filter(of_a)[ends])
    assert of_a.mean() == pytest.approx(0.75, abs=0.04)
    assert set(mixed.requests.filter(~of_a, pl.col("value") == 5)["source"]) == {"1", "2", "3"}
    for result in (plain, mixed):
        result.requests.write_parquet(tmp_path / "requests.parquet")
        trace = qnexp.Trace(path=tmp_path / "requests.parquet")
        assert qnexp.simulate(network, scheduler, arrivals=trace, slots=800).requests.equals(
            result.requests
        )
    with pytest.raises(qnexp.InputError, match="requests=mixed"):
        qnexp.simulate(network, scheduler, arrivals=trace, requests=qnexp.MixedRequests())


@pytest.mark.parametrize(
    ("needs", "message"),
    [
        ({"min_fidelity": 1.1}, "classes.a.min_fidelity=1.1"),
        ({"value": -1}, "classes.a.value=-1"),
        ({"deadline_slots": -1}, "classes.a.deadline_slots=-1"),
        ({"pairs": 0}, "classes.a.pairs=0"),
        ({"share": -1}, "classes.a.share=-1"),
        ({"share": 0}, "share above 0"),
        ({"deadline": 1}, "did you mean deadline_slots"),
        ({"nodes": [0, "Paris"]}, "requests.classes.a.nodes: the network has no node 'Paris'"),
    ],
)
def test_a_bad_class_is_refused(needs, message):
    with pytest.raises(qnexp.InputError, match=message):
        qnexp.simulate(LINK, qnexp.Edf(), requests=qnexp.MixedRequests({"a": needs}))


def test_priority_stands_for_a_value_that_is_null():
    [(_, stated)] = qnexp.MixedRequests({"a": {"value": None, "priority": 3}}).shares()
    assert stated.value == 3
