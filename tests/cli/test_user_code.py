import pytest

import qnexp
from tests.commands import command, refusal

SCHEDULER = """
class Oldest:
    def __init__(self, most=1, candidates=7):
        self.most, self.candidates = most, candidates

    def schedule(self, slot):
        return {request: slot.cheapest_paths(request) for request in slot.queue[: self.most]}
"""


@pytest.fixture
def project(tmp_path):
    (tmp_path / "mine/scheduler").mkdir(parents=True)
    (tmp_path / "mine/oldest.py").write_text(SCHEDULER)
    for option in ("oldest", "milp"):
        (tmp_path / f"mine/scheduler/{option}.yaml").write_text(
            "_target_: oldest.Oldest\nmost: 1\n"
        )
    return tmp_path


def test_a_users_scheduler_runs_in_workers_and_runs_again_when_edited(project):
    sweep = "--config-dir", "mine", "-m", "scheduler=oldest", "experiment=paper", "slots=9"
    sweep += "hydra.sweep.dir=sweep", "figures=false"
    command(*sweep, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", cwd=project)
    (job,) = project.glob("sweep/scheduler=*")
    run = qnexp.load_run(job)
    assert run.slots["served"].to_list() == [1] * 9
    assert run.settings["scheduler.candidates"] == 7

    (project / "mine/oldest.py").write_text(SCHEDULER.replace(": self.most]", ":0]"))
    command(*sweep, cwd=project)
    assert qnexp.load_run(job).slots["served"].sum() == 0


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("scheduler.most=50", "scheduler Oldest, slot "),
        ("+scheduler.mots=2", "did you mean most?"),
        ("scheduler._target_=oldest.Odlest", "cannot import"),
    ],
)
def test_mistakes_are_named(project, override, message):
    assert message in refusal("--config-dir", "mine", "scheduler=oldest", override, cwd=project)


def test_an_option_that_a_packaged_one_hides_is_refused(project):
    assert "rename your file" in refusal("--config-dir", "mine", "scheduler=milp", cwd=project)
