import sys
from collections import Counter

import pytest
from hydra import compose, initialize_config_dir
from hydra.core.hydra_config import HydraConfig
from omegaconf import open_dict

from qnexp.studies.reproduction.paper import CASES, SCHEDULERS, published
from qnexp.studies.reproduction.plan import PAPER, READINGS, Job, Plan
from qnexp.studies.reproduction.report import notes
from qnexp.sweeps.config import CONFIG_DIR
from qnexp.sweeps.job import build_job


@pytest.mark.parametrize("reading", READINGS)
@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_settings_equal_those_of_the_command_line(reading, scheduler, monkeypatch):
    case = CASES[list(SCHEDULERS).index(scheduler) % len(CASES)]
    overrides = [
        f"scheduler={scheduler}",
        f"topology={case.topology}",
        f"retries.max={case.retries}",
        *(f"{key}=3" for key in ("seed", "topology.seed", "ppo.seed")),
        *["experiment=paper"] * (reading == PAPER),
    ]
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        config = compose("config", overrides, return_hydra_config=True)
    with open_dict(config):
        hydra = config.pop("hydra")
    monkeypatch.setattr(HydraConfig, "get", lambda: hydra)
    assert Plan().settings(Job(reading, case, scheduler, 3)) == build_job(config).settings


def test_every_published_value_is_run_on_several_seeds():
    seeds = Counter((job.case, job.scheduler) for job in Plan().jobs() if job.reading == PAPER)
    assert len(published()) == 2 * 42 + 2 * 14 + 7
    assert all(seeds[cell.case, cell.scheduler] > 1 for cell in published())


def test_without_the_extra_the_other_six_run_and_it_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    assert {job.scheduler for job in Plan().jobs()} == set(SCHEDULERS) - {"ppo"}
    assert "need the ppo extra" in " ".join(notes(Plan()))


def test_shortened_training_is_stated_and_kept_apart():
    job, shortened = Job(PAPER, CASES[0], "ppo", 0), Plan(ppo_epochs=2)
    assert shortened.directory(job) != Plan().directory(job)
    assert "cut to 2 epochs" in " ".join(notes(shortened))
