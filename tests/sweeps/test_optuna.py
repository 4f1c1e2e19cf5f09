"""Hydra's Optuna sweeper on the metric that jobs return."""

import pytest
import yaml

import qnexp

pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")

SEARCH = [
    *("hydra/sweeper=optuna", "scheduler=max_success", "scheduler.link_price=interval(0,1)"),
    *("hydra.sweeper.n_trials=5", "hydra.sweeper.sampler.seed=0", "hydra.sweep.dir=search"),
    *("topology=ws10", "slots=20", "figures=false"),
]


def test_optuna_finds_the_best_of_the_runs_it_made(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    results = qnexp.sweep(*SEARCH, "metric=succeeded")
    tried = {run.settings["scheduler.link_price"]: run.summary["succeeded"] for run in results}
    assert len(tried) == 5
    assert len(set(tried.values())) > 1
    found = yaml.safe_load((tmp_path / "search/optimization_results.yaml").read_text())
    price = found["best_params"]["scheduler.link_price"]
    assert found["best_value"] == tried[price] == max(tried.values())
    assert f"scheduler.link_price={price}" in capsys.readouterr().out


def test_a_search_chooses_among_what_a_pattern_matches(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    search = "hydra/sweeper=optuna", "hydra/sweeper/sampler=grid", "metric=succeeded"
    results = qnexp.sweep(*search, "scheduler=glob(dynamic*)", "slots=2", "figures=false")
    assert {run.settings["scheduler"] for run in results} == {"dynamic_efficient", "dynamic_fifo"}


def test_a_search_needs_a_metric(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(qnexp.InputError, match="metric=success_ratio"):
        qnexp.sweep(*SEARCH)


@pytest.mark.parametrize("borne", [0, 1])
def test_a_run_without_a_value_is_a_failed_trial(tmp_path, monkeypatch, borne):
    monkeypatch.chdir(tmp_path)
    idle = "arrivals.rate=0", "arrivals.min=0", "metric=mean_delay_us", "hydra.sweeper.n_trials=1"
    with pytest.raises(qnexp.InputError, match="no value of the metric"):
        qnexp.sweep(*SEARCH, *idle, f"hydra.sweeper.max_failure_rate={borne}")


def test_a_study_of_two_metrics_goes_on_in_its_database(tmp_path, monkeypatch):
    import optuna

    monkeypatch.chdir(tmp_path)
    storage = f"sqlite:///{tmp_path}/study.db"
    both = "metric=[succeeded,mean_delay_us]", "hydra.sweeper.direction=[maximize,minimize]"
    kept = f"hydra.sweeper.storage={storage}", "hydra.sweeper.study_name=a"
    for _ in range(2):
        (run,) = qnexp.sweep(*SEARCH, *both, *kept, "hydra.sweeper.n_trials=1")
    _, trial = optuna.load_study("a", storage).trials
    assert trial.values == [run.summary["succeeded"], run.summary["mean_delay_us"]]


@pytest.mark.parametrize(
    ("typed", "best"), [([], max), (["hydra.sweeper.direction=minimize"], min)]
)
def test_a_trial_is_the_mean_over_the_seeds(tmp_path, monkeypatch, typed, best):
    monkeypatch.chdir(tmp_path)
    search = "hydra/sweeper=optuna", "hydra/sweeper/sampler=grid", "metric=success_ratio", *typed
    line = "topology.channels=1,2 seed=0,1 topology.seed=0,1 arrivals.rate=40 slots=5 figures=false"
    results = qnexp.sweep(*search, *line.split(), "hydra.sweep.dir=s")
    ratios = {1: [], 2: []}
    for run in results:
        ratios[run.settings["topology.channels"]].append(run.summary["success_ratio"])
    assert list(map(len, ratios.values())) == [4, 4]
    found = yaml.safe_load((tmp_path / "s/optimization_results.yaml").read_text())
    assert list(found["best_params"]) == ["topology.channels"]
    assert found["best_value"] == pytest.approx(best(sum(each) / 4 for each in ratios.values()))


@pytest.mark.parametrize(
    ("more", "message"),
    [("metric=arrived", "a direction for each"), ("metric=succeeded scheduler=edf", "link_price")],
)
def test_a_search_that_makes_no_sense_is_refused_first(tmp_path, monkeypatch, more, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(qnexp.InputError, match=message):
        qnexp.sweep(*SEARCH, *more.split())
    assert not list(tmp_path.iterdir())
