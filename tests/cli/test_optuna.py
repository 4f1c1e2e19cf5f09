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


@pytest.mark.parametrize(("direction", "best"), [("maximize", max), ("minimize", min)])
def test_optuna_finds_the_best_of_the_runs_it_made(tmp_path, monkeypatch, capsys, direction, best):
    monkeypatch.chdir(tmp_path)
    results = qnexp.sweep(*SEARCH, "metric=succeeded", f"hydra.sweeper.direction={direction}")
    tried = {run.settings["scheduler.link_price"]: run.summary["succeeded"] for run in results}
    assert len(tried) == 5
    assert len(set(tried.values())) > 1
    found = yaml.safe_load((tmp_path / "search/optimization_results.yaml").read_text())
    price = found["best_params"]["scheduler.link_price"]
    assert found["best_value"] == tried[price] == best(tried.values())
    assert f"scheduler.link_price={price}" in capsys.readouterr().out


def test_a_search_needs_a_metric(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(qnexp.InputError, match="metric=success_ratio"):
        qnexp.sweep(*SEARCH)
