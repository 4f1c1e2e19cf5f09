import sys

from qnexp.studies.reproduction import report
from qnexp.studies.reproduction.measuring import Plan
from qnexp.studies.reproduction.paper import CASES, SCHEDULERS, published


def test_every_published_value_is_run_on_several_seeds():
    assert len(published()) == 2 * 42 + 2 * 14 + 7
    for _, case, scheduler in published():
        assert case in CASES and scheduler in SCHEDULERS
        assert len(list(Plan().overrides("paper", case, scheduler))) > 1


def test_without_the_extra_the_other_six_run_and_it_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    plan, notes = report.feasible(Plan())
    running = {name for name in SCHEDULERS if any(plan.overrides("paper", CASES[0], name))}
    assert running == set(SCHEDULERS) - {"ppo"}
    assert "need the ppo extra" in " ".join(notes)


def test_shortened_training_is_stated_and_kept_apart():
    shortened = Plan(ppo_epochs=2)
    ours, usual = (next(each.overrides("paper", CASES[0], "ppo")) for each in (shortened, Plan()))
    assert {*ours} - {*usual} == {"ppo.epochs=2"}
    assert "cut to 2 epochs" in " ".join(report.feasible(shortened)[1])
