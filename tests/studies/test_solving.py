import json
import math
from pathlib import Path

import numpy as np
import pytest

import qnexp
from qnexp import InputError
from qnexp.studies.crossing import Search, Target
from qnexp.studies.solving import range_of
from tests.commands import command

TRANSMISSION = 10 ** (-25 * 0.2 / 10)
ATTEMPTS_PER_S = 1e6 / 126


def searched(until, low, high, draw, whole=False):
    """`draw` gives the metric under each seed, for a value of the key."""
    search = Search(Target.of(until), low, high, whole)
    while values := search.wanted():
        for value in values:
            search.add(value, {(seed,): each for seed, each in enumerate(draw(value))})
    return search


def independent(random):
    return lambda x: random.binomial(400, 1 - math.exp(-x / 10), 5) / 400


def shared(random):
    """Each seed meets the same 400 requests at every value, as runs do."""
    draws = random.random((5, 400))
    return lambda x: (draws < 1 - math.exp(-x / 10)).mean(axis=1)


def skewed(random):
    return lambda x: (1 - math.exp(-x / 10)) * random.gamma(25, 1 / 25, 5)


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("noise", [independent, shared, skewed])
def test_the_interval_holds_the_true_value_in_nine_repeats_of_ten(noise, whole):
    random, true = np.random.default_rng(0), 10 * math.log(2.5)
    true = math.ceil(true) if whole else true
    answers = [searched("m>=0.6", 1, 100, noise(random), whole).answer() for _ in range(150)]
    assert np.mean([each.low <= true <= each.high for each in answers]) >= 0.9
    assert np.median([each.value for each in answers]) == pytest.approx(true, rel=0.04)
    widest = 2 if noise is skewed else 0.3  # A range's whole width would hold it too.
    assert np.median([each.high - each.low for each in answers]) < widest * true


@pytest.mark.parametrize(
    ("until", "low", "high", "curve", "true", "met"),
    [
        ("m>=2", 0, 1000, math.sqrt, 4, "above"),
        ("m<=2", 1e-3, 1e6, math.sqrt, 4, "below"),
        ("m>=0.3", 1, 9, lambda x: 1 / x, 1 / 0.3, "below"),
        ("m<-8", -5, 7, lambda x: x**3, -2, "below"),
        ("m>=1", 0.9, 1, lambda x: float(x > 0.9731), 0.9731, "above"),
        ("m>=0.5", 1, 100, lambda x: 0.9 if x > 7 else None, 7, "above"),
        ("m<=3", 0, 10, lambda x: x or None, 3, "below"),
    ],
)
def test_without_noise_it_closes_in_on_the_crossing(until, low, high, curve, true, met):
    search = searched(until, low, high, lambda x: [curve(x)] * 3)
    answer = search.answer()
    assert answer.low <= true <= answer.high
    assert answer.low <= answer.value <= answer.high < answer.low + 0.006 * abs(true)
    assert (answer.met, search.is_monotonic()) == (met, True)
    assert len(search.points) < 20


@pytest.mark.parametrize(("until", "true"), [("m>=37", 37), ("m<=37.5", 37), ("m>0", 1)])
def test_a_whole_number_is_the_one_that_just_meets_the_target(until, true):
    search = searched(until, 0, 64, lambda x: [x, x], whole=True)
    assert search.answer()[1:4] == (true, true, true)
    assert all(point.value % 1 == 0 for point in search.points)


def test_it_tells_a_target_that_is_always_or_never_met_and_a_curve_that_turns():
    def hump(x):
        return 25 - (x - 5) ** 2 + np.array([-0.1, 0, 0.1])

    statuses = {
        until: (search.answer().status, search.is_monotonic())
        for until, high in [("m>=-1", 4), ("m>=30", 4), ("m>=20", 10), ("m>=40", 10), ("m>=5", 8)]
        for search in [searched(until, 0, high, hump)]
    }
    assert statuses == {
        "m>=-1": ("everywhere", True),
        "m>=30": ("nowhere", True),
        "m>=20": ("not_monotonic", False),
        "m>=40": ("nowhere", False),
        "m>=5": ("found", False),
    }


def test_noise_alone_is_seldom_taken_for_a_turn_and_leaves_the_ends_open():
    random = np.random.default_rng(0)
    searches = [searched("m>=20", 1, 9, lambda x: random.normal(20, size=5)) for _ in range(100)]
    assert sum(each.is_monotonic() for each in searches) >= 95
    assert sum(bool(each.open_ends()) for each in searches) >= 95


@pytest.mark.parametrize("luck", [[1], [0.1, 1.9]])
def test_a_large_turn_is_not_monotonic_even_if_the_seeds_are_too_few_to_prove_it(luck):
    search = Search(Target.of("m>=9"), 0, 4)
    for value, mean in enumerate([0, 4.0, 0.8, 0.08, 0]):
        search.add(value, {(seed,): mean * each for seed, each in enumerate(luck)})
    assert not search.is_monotonic()


def test_a_class_may_have_any_name():
    assert Target.of("class.=2+2.pairs>=1") == ("class.=2+2.pairs", ">=", 1)
    assert Target.of("class.a>b.pairs < 5%") == ("class.a>b.pairs", "<", 0.05)


def test_the_command_finds_a_links_efficiency(one_link, tmp_path):
    words = ["solve", "physics.link_efficiency", "--between", "0.1,0.9", *one_link, "slots=20"]
    words += ["--until", "pairs_per_s>=1000", "--out", "study", "physics.modes=1,200"]
    words += ["--seeds", "3"]
    printed = command(*words, cwd=tmp_path).stdout
    one, many = json.loads((tmp_path / "study/solve.json").read_text())
    assert one["overrides"] == ["physics.modes=1"]
    assert 0.25 < one["low"] <= 1000 / ATTEMPTS_PER_S / TRANSMISSION <= one["high"] < 0.6
    assert (many["status"], many["value"]) == ("everywhere", None)
    assert "physics.modes=200: pairs_per_s >= 1000 is met everywhere" in printed
    assert (tmp_path / "study/solve.png").exists()
    assert "physics.dark_count=0" in one["idealized"]
    assert not any("purification" in each or "light" in each for each in one["idealized"])
    assert "This assumes perfect hardware in" in printed
    runs = list(tmp_path.glob("study/runs/*/summary.json"))
    assert len(runs) == 3 * (len(one["trials"]) + len(many["trials"]))


def test_it_takes_the_objects_of_simulate():
    """The searched key applies on top of the physics, whose other keys stay."""
    network = qnexp.Line(nodes=2, lengths_km=25, attenuations_db_km=0.2).build()
    objects = {"physics": qnexp.RepeaterPhysics(prepare_us=127), "arrivals": qnexp.Flows()}
    until = f"pairs_per_s>={0.375 * ATTEMPTS_PER_S / 2}"
    (modes,) = qnexp.solve(
        "physics.modes", network=network, slots=40, between=(1, 8), until=until, seeds=2, **objects
    )
    assert modes["value"] == 4


def test_a_metric_of_jobs_is_solved_for(tmp_path):
    """Four tasks that are ready at once take one slot with four channels, and two with three."""
    rows = "".join(f"0,a,b,job,{task}\n" for task in "wxyz")
    (tmp_path / "jobs.csv").write_text(f"slot,source,target,job,task\n{rows}")
    (tmp_path / "link.csv").write_text("source,target,length_km\na,b,1\n")
    words = ["topology=file", "topology.path=link.csv", "arrivals=trace", "arrivals.path=jobs.csv"]
    options = {"between": (1, 6), "until": "mean_job_us<=50000", "seeds": 1}
    assert qnexp.solve("topology.channels", *words, **options)[0]["value"] == 4


class Saboteur:
    """Saves the network's file anew while a study runs."""

    def describe(self):
        return {}

    def schedule(self, slot):
        if not Path("undone").exists():
            Path("link.csv").write_text("source,target,length_km\na,b,50\n")
        return {}


def test_an_input_that_changes_between_trials_stops_the_study_and_loses_no_run(one_link):
    words, original = ["slots", *one_link, "scheduler=saboteur"], Path("link.csv").read_text()
    options = {"between": (1, 3), "until": "pairs_per_s>=1", "seeds": 1, "out": "study"}
    with pytest.raises(InputError, match=r"link\.csv was edited while the study ran.*undo"):
        qnexp.solve(*words, schedulers={"saboteur": Saboteur}, **options)
    assert not Path("study/solve.json").exists()
    (first,) = Path("study/runs").glob("*slots=1*/summary.json")
    written = first.stat().st_mtime_ns
    Path("link.csv").write_text(original)
    Path("undone").touch()
    qnexp.solve(*words, schedulers={"saboteur": Saboteur}, **options)
    assert first.stat().st_mtime_ns == written
    runs = [qnexp.load_run(file.parent) for file in Path("study/runs").glob("*/summary.json")]
    assert [run.network.length_km.item() for run in runs] == [25] * 3


class Capped:
    def __init__(self, most: int = 1, breaks_above: float = 99) -> None:
        self.most, self.breaks_above = most, breaks_above

    def describe(self):
        """Otherwise the files that this module names would count, solve.json among them."""
        return vars(self)

    def schedule(self, slot):
        if self.most > self.breaks_above:
            raise AssertionError
        return {}

    def statistics(self):
        return {"square": self.most**2}


def test_whole_numbers_are_told_by_the_keys_type(one_link):
    # With 3 modes an attempt succeeds with chance 0.333, and with 4 with 0.418.
    target = f"pairs_per_s>={0.375 * ATTEMPTS_PER_S}"
    options = {"between": (1, 8.5), "seeds": 2, "progress": False}
    (modes,) = qnexp.solve("physics.modes", *one_link, "slots=20", until=target, **options)
    assert (modes["value"], type(modes["value"])) == (4, int)
    options |= {"schedulers": {"capped": Capped}, "until": "square<=30"}
    (most,) = qnexp.solve("scheduler.most", "scheduler=capped", "slots=1", **options)
    assert (most["value"], most["low"], most["high"], most["met"]) == (5, 5, 5, "below")


def test_a_trial_that_fails_costs_only_its_own_answer_and_the_others_are_kept(tmp_path):
    words = ["scheduler.most", "scheduler=capped", "scheduler.breaks_above=3,99", "slots=1"]
    options = {"between": (1, 4), "until": "square>=4", "seeds": 1, "out": "study"}
    with pytest.raises(InputError, match=r"(?s)a trial failed.*AssertionError"):
        qnexp.solve(*words, schedulers={"capped": Capped}, **options)
    entries = json.loads((tmp_path / "study/solve.json").read_text())
    assert [(each["status"], each["value"]) for each in entries] == [("failed", None), ("found", 2)]
    runs = {file: file.stat().st_mtime_ns for file in tmp_path.glob("study/runs/*/summary.json")}
    words[2] = "scheduler.breaks_above=99"
    assert qnexp.solve(*words, schedulers={"capped": Capped}, **options)[0]["value"] == 2
    assert runs == {f: f.stat().st_mtime_ns for f in tmp_path.glob("study/runs/*/summary.json")}


@pytest.mark.parametrize(
    ("words", "options", "message"),
    [
        (["arrivals.rat"], {}, "did you mean rate"),
        (["physics.source_fidelity"], {}, r"physics.source_fidelity=2: must be less"),
        (["arrivals.rate", "arrivals.rate=1,2"], {}, "cannot be swept too"),
        (["arrivals.rate=3"], {}, "without a value"),
        (["milp_similarity"], {}, "has no effect"),
        (["seed"], {}, "a seed has no order"),
        (["slots", "seed=1,2"], {"seeds": 3}, "seed lists 2"),
        (["slots"], {"seeds": 0}, "seeds 0: must be a whole number"),
        (["slots"], {"until": "success_ratio"}, "put it in quotes"),
        (["slots"], {"until": "success_ratio>=nan"}, "must be METRIC>=VALUE"),
        (["slots"], {"until": "sucess_ratio>=1"}, "did you mean success_ratio"),
    ],
)
def test_a_mistake_is_named_after_one_run_at_most(words, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        qnexp.solve(*words, **{"between": (1, 2), "until": "success_ratio>=1"} | options)
    assert len(list(tmp_path.rglob("summary.json"))) <= 1


@pytest.mark.parametrize("between", ["1", "2,1", "1,1", "a,b", "1,inf", "1,2,3", 5, ("1", "2")])
def test_a_range_is_two_numbers_in_order(between):
    with pytest.raises(InputError, match="must be two numbers"):
        range_of(between)
