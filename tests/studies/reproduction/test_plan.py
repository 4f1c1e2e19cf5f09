import sys
from collections import Counter

from qnexp.studies.reproduction.paper import CASES, SCHEDULERS, published
from qnexp.studies.reproduction.plan import PAPER, Plan, Replicate
from qnexp.studies.reproduction.report import notes


def test_every_published_value_is_run_on_several_seeds():
    seeds = Counter(
        (run.case, run.scheduler) for run in Plan().replicates() if run.reading == PAPER
    )
    assert len(published()) == 2 * 42 + 2 * 14 + 7
    assert all(seeds[cell.case, cell.scheduler] > 1 for cell in published())


def test_without_the_extra_the_other_six_run_and_it_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    assert {run.scheduler for run in Plan().replicates()} == set(SCHEDULERS) - {"ppo"}
    assert "need the ppo extra" in " ".join(notes(Plan()))


def test_shortened_training_is_stated_and_kept_apart():
    run, shortened = Replicate(PAPER, CASES[0], "ppo", 0), Plan(ppo_epochs=2)
    assert {*shortened.overrides(run)} - {*Plan().overrides(run)} == {"ppo.epochs=2"}
    assert "cut to 2 epochs" in " ".join(notes(shortened))
