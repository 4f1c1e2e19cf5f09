import json
import shlex
from dataclasses import replace

import numpy as np
import pytest

import qnexp
from qnexp import InputError
from qnexp.comparison.page import ReportFolder
from qnexp.planning import checking, planner
from tests.cases import network_of
from tests.commands import command, refusal

FIBRE = ["topology=line", "topology.nodes=2", "topology.lengths_km=200"]
FIBRE += ["topology.attenuations_db_km=0.2", "topology.repeater_spacing_km=40"]
FIBRE += ["physics.depolarizing_rate_hz=0.1"]
FLOW = ["arrivals=flows", "arrivals.sites=[0,1]"]
QUICK = {"seeds": 2, "progress": False, "out": "plan"}


def test_the_commands_network_meets_the_target_on_fresh_seeds(tmp_path):
    words = ["--until", "min_flow_key_bits_per_s>=8", "--out", "plan", "--seeds", "3"]
    printed = command("plan", *words, *FIBRE, *FLOW, "slots=300", cwd=tmp_path).stdout
    plan = json.loads((tmp_path / "plan/plan.json").read_text())
    assert (plan["cost"], plan["bound"], plan["status"]) == (2, 2, "met")
    assert "proven cheapest among the circuits that were tried" in " ".join(printed.split())
    (flow,) = plan["flows"]
    assert flow["circuits"] == [["0", *plan["repeaters"], "1"]]
    assert 8 < flow["key_bits_per_s"] - flow["key_bits_per_s_ci95"] < flow["pairs_per_s"]
    longer, forgetful, noisy = (each["least"] for each in plan["if_worse"])
    assert longer < 0.6 * plan["least"]
    assert max(forgetful, noisy) < plan["least"]
    assert "Build repeaters at 2 of 4" in (tmp_path / "plan/report.html").read_text()
    assert (tmp_path / "plan/plan.png").exists()

    again = shlex.split(printed.split("To simulate the plan:")[1].splitlines()[1])
    again = again[again.index("topology=file") :]
    command(*again, "seed=99", "figures=false", "hydra.run.dir=again", cwd=tmp_path)
    run = qnexp.load_run(tmp_path / "again")
    assert run.summary["min_flow_key_bits_per_s"] == pytest.approx(plan["least"], rel=0.2)
    assert run.network.passive.sum() == 2


def test_a_plan_that_falls_short_in_simulation_gets_a_margin():
    """A fast flow takes half of the first fibre's time, though a sliver would be enough for it."""
    network = network_of([(0, 1), (1, 2), (2, 3), (3, 4)], km=[10, 40, 40, 40])
    flows = qnexp.Flows(between=[(0, 1), (0, 4)], want="pairs")
    bare = replace(network, passive=np.array([False, False, True, True, False]))
    scenario = {"arrivals": flows, "physics": qnexp.RepeaterPhysics(depolarizing_rate_hz=0)}
    most = qnexp.capacity(bare, **scenario).min_flow_pairs_per_s
    until = f"min_flow_pairs_per_s>={0.7 * most}"
    options = scenario | QUICK | {"network": network, "until": until, "slots": 2000, "seeds": 3}
    plan = qnexp.plan(**options)
    assert (plan["bound"], plan["cost"], plan["status"]) == (0, 1, "met")
    assert "fell short in simulation." in plan["message"]
    assert qnexp.plan("scheduler.alpha=8", **options)["cost"] == 0


def test_a_budget_buys_the_most_rate():
    plan = qnexp.plan(*FIBRE, *FLOW, "slots=200", budget=4.5, **QUICK)
    assert (plan["cost"], plan["status"]) == (4, "best")
    assert plan["least"] == pytest.approx(plan["bound"], rel=0.15)
    costs, rates = zip(*(each.values() for each in plan["curve"]), strict=True)
    assert (list(costs), list(rates)) == (sorted(costs), sorted(rates))


def test_ctrl_c_keeps_the_best_plan(tmp_path, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(checking, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        qnexp.plan(*FIBRE, *FLOW, until="min_flow_key_bits_per_s>=8", **QUICK)
    plan = json.loads((tmp_path / "plan/plan.json").read_text())
    assert (plan["cost"], plan["status"], plan["complete"]) == (2, "interrupted", False)
    assert qnexp.FileTopology(path=plan["network"]).build().passive.sum() == 2


def test_ctrl_c_over_worse_hardware_keeps_the_plans_own_simulation(tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(planner, "with_worse_hardware", interrupted)
    words = [*FIBRE, *FLOW, "slots=100", "seed=4,7", "topology.seed=1"]
    with pytest.raises(KeyboardInterrupt):
        qnexp.plan(*words, budget=2, **QUICK)
    plan = json.loads((tmp_path / "plan/plan.json").read_text())
    assert (plan["cost"], plan["status"], plan["if_worse"]) == (2, "best", [])
    assert plan["least"] == pytest.approx(plan["bound"], rel=0.3)


def test_the_time_limit_leaves_a_plan_and_says_so():
    words = [*FIBRE, "topology.repeater_spacing_km=5", *FLOW, "slots=100"]
    plan = qnexp.plan(*words, until="min_flow_key_bits_per_s>=30", time_limit_s=1e-3, **QUICK)
    assert (plan["status"], plan["complete"]) == ("met", False)
    assert "cut short" in plan["message"]


@pytest.mark.parametrize(
    ("words", "options", "message"),
    [
        (FLOW, {"until": "min_flow_key_bits_per_s>=1e4"}, r"about \d.* and 0–1 holds it down"),
        ([*FLOW, "physics.source_fidelity=0.6"], {}, "best rate is 0.* gives 0–1 key"),
        (["arrivals=flows"], {}, "drawn anew"),
        ([], {}, "fixed sites"),
        ([*FLOW, "pairs=stored"], {}, "needs pairs=on_demand"),
        ([*FLOW, "+topology.hardware.0.cost=-1"], {}, "cost"),
        ([*FLOW, "topology.repeater_spacing_km=0.05"], {}, "3,999 candidates; .* at most 2,000"),
        ([*FLOW, "physics.modes=1,2"], {}, "one scenario"),
        (FLOW, {"until": "success_ratio>=1"}, "target is min_flow_key_bits_per_s>=RATE or"),
        (FLOW, {"until": "min_flow_pairs_per_s<=1"}, "target is"),
        (FLOW, {"budget": 2}, "either a target"),
        (FLOW, {"until": None, "budget": -1}, "at least 0"),
        (FLOW, {"time_limit_s": 0}, "above 0"),
    ],
)
def test_a_question_without_a_plan_is_answered_before_any_run(words, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        qnexp.plan(*FIBRE, *words, **{"until": "min_flow_key_bits_per_s>=1"} | QUICK | options)
    assert not (tmp_path / "plan/runs").exists()


def test_a_directory_that_another_study_holds_is_refused(tmp_path):
    with ReportFolder(tmp_path / "plan", "solve").claimed():
        assert "in use" in refusal("plan", "--budget=1", "--out=plan", *FIBRE, *FLOW, cwd=tmp_path)
