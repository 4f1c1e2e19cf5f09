"""`qnexp.sweep`, and through it the rules that all sweeps follow."""

import linecache
import sys

import hydra
import pytest

import qnexp
from qnexp.sweeps.planner import directory_name
from qnexp.sweeps.running import Sweep

MINE = """
class Oldest:
    def __init__(self, most=1, fairness="none", unlisted=0):
        self.most, self.fairness, self.unlisted = most, fairness, unlisted

    def schedule(self, slot):
        free = slot.residual()
        paths = {each: free.cheapest_path(each) for each in slot.queue[: self.most]}
        return {each: [path] for each, path in paths.items() if free.take(path)}

    def statistics(self):
        return {"most_squared": self.most**2}
"""


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    (tmp_path / "mine/scheduler").mkdir(parents=True)
    (tmp_path / "mine/by_age.py").write_text(MINE)
    (tmp_path / "mine/scheduler/oldest.yaml").write_text("_target_: by_age.Oldest\nmost: 1\n")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def sweep(line, *more, **options):
    quick = "slots=8", "figures=false", "hydra.sweep.dir=sweep"
    return qnexp.sweep(*quick, *line.split(), *more, config_dir="mine", progress=False, **options)


def settings(results, *keys):
    return [tuple(result.settings.get(key) for key in keys) for result in results]


def notebook_class(text=MINE):
    """Its source is where IPython keeps a cell's."""
    namespace, cell = {"__name__": "__main__"}, f"<cell {hash(text)}>"
    linecache.cache[cell] = len(text), None, text.splitlines(keepends=True), cell
    exec(compile(text, cell, "exec"), namespace)
    return namespace["Oldest"]


def test_gives_what_simulate_gives_in_order_and_leaves_hydra_to_the_caller(project, capsys):
    with hydra.initialize_config_dir(str(project / "mine"), version_base="1.3"):
        results = qnexp.sweep("seed=2,1", "slots=8", "figures=false")
        assert hydra.compose("scheduler/oldest").scheduler.most == 1
    assert "/2" in capsys.readouterr().err
    for seed, result in zip((2, 1), results, strict=True):
        network, scheduler = qnexp.paper_network("ws20"), qnexp.DynamicEfficient()
        direct = qnexp.simulate(network, scheduler, slots=8, seed=seed)
        assert result.settings == direct.settings
        assert result.requests.equals(direct.requests)
    qnexp.sweep("-m", "seed=2", "slots=8", "figures=false")
    assert len(list(project.glob("outputs/*/*-sweep"))) == 2


@pytest.mark.parametrize(
    ("line", "keys", "runs"),
    [
        (
            "scheduler=oldest,static_fifo scheduler.most=2,3",
            "scheduler scheduler.most",
            [("oldest", 2), ("oldest", 3), ("static_fifo", None)],
        ),
        (
            "scheduler=static_fifo,oldest +scheduler.unlisted=4",
            "scheduler scheduler.unlisted",
            [("static_fifo", None), ("oldest", 4)],
        ),
        (
            "scheduler=static_fifo,oldest scheduler.fairness=strict",
            "scheduler scheduler.fairness",
            [("static_fifo", None), ("oldest", "strict")],
        ),
        (
            "physics=paper,ensemble,better_hardware physics.purification_rounds=1",
            "physics physics.purification_rounds",
            [("paper", None), ("ensemble", 1), ("better_hardware", 1)],
        ),
        (
            "topology=grid,ws10 topology.rows=2,3",
            "topology topology.rows",
            [("grid", 2), ("grid", 3), ("ws10", None)],
        ),
        (
            "arrivals.share=0.5,0.6 arrivals=poisson,hotspot",
            "arrivals arrivals.share",
            [("poisson", None), ("hotspot", 0.5), ("hotspot", 0.6)],
        ),
        (
            "physics=repeater physics.purification_rounds=0,1 physics.purification_error=0.1,0.2",
            "physics.purification_rounds",
            [(0,), (1,), (1,)],
        ),
        (
            "arrivals=poisson,flows physics.t2_ms=5,6",
            "physics physics.t2_ms",
            [("paper", None), ("repeater", 5), ("repeater", 6)],
        ),
    ],
)
def test_a_key_reaches_the_options_that_take_it_and_the_others_run_once(project, line, keys, runs):
    assert settings(sweep(line), *keys.split()) == runs
    assert len(list(project.glob("sweep/*/summary.json"))) == len(runs)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            "scheduler=oldest,milp scheduler.mots=2",
            "scheduler.mots: unknown key; did you mean most",
        ),
        ("scheduler=static_fifo,milp scheduler.most=2", "scheduler.most: unknown key"),
        ("scheduler=milp,oldest scheduler.mots=2", "did you mean most"),
        ("scheduler=edf,milp scheduler.candidats=2", "did you mean candidates"),
        ("scheduler.link_price=0.1,0.2", "add scheduler=max_success"),
        ("ppo.seed=0,1", "ppo.seed: has no effect"),
        ("physics=repeater physics.purification_error=0.1,0.2", "has no effect"),
        ("requests=mixed requests.classes.key.pairs=2", "to add it, write"),
        ("seed=0,1 physics.purification_rounds=1", "physics.purification_rounds: unknown key"),
        ("+colour=3", "colour: unknown key"),
        ("retries=3", "choose from none, one, two, or set retries.max=3"),
        ("arrivals=6", "arrivals is a group; choose from bursty"),
        ("scheduler=true", "scheduler is a group; choose from"),
        ("experiment=1", "choose from deadlines, key_flows, paper"),
        ("seed=interval(0,1)", "hydra/sweeper=optuna"),
    ],
)
def test_a_mistake_is_refused_before_any_job_runs(project, line, message):
    with pytest.raises(qnexp.InputError, match=message):
        sweep(line)
    assert not list(project.glob("sweep/*/"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("topology.memories=none", "topology.memories=none: .*write null"),
        ("physics.slot_us=${nope}", "nope"),
        ("queue_limit=null", "queue_limit=None: must be a valid integer"),
        ("figures=some", "figures=some: must be a valid boolean"),
        ("metric=succes_ratio", "did you mean success_ratio"),
        ("wandb.project=a/b", "W&B allows"),
    ],
)
def test_a_bad_value_is_named(line, message):
    with pytest.raises(qnexp.InputError, match=message):
        sweep(line)


def test_a_failed_job_costs_no_other_in_any_batch(project):
    with pytest.raises(qnexp.InputError, match=r"(?s)1 of 2 runs failed.*Traceback.*by_age.py"):
        sweep("scheduler=oldest scheduler.most=a,1 hydra.sweeper.max_batch_size=1")
    assert len(list(project.glob("sweep/*/summary.json"))) == 1


def test_a_file_that_a_scheduler_cannot_open_keeps_its_traceback(project):
    (project / "mine/by_age.py").write_text(MINE.replace("slot.residual()", "open('missing')"))
    with pytest.raises(qnexp.InputError, match=r"(?s)by_age.py.*FileNotFoundError.*slot 0"):
        sweep("scheduler=oldest")


def test_a_notebooks_class_gives_the_same_run_in_workers_and_runs_again_when_changed(
    project, monkeypatch
):
    monkeypatch.delattr(sys.modules["__main__"], "__file__", raising=False)
    line, mine = "scheduler=mine,static_fifo scheduler.most=1,2", {"mine": notebook_class()}
    parallel = sweep(line, schedulers=mine, jobs=2)
    assert [result.slots["served"].max() for result in parallel[:2]] == [1, 2]
    written = {file: file.stat().st_mtime_ns for file in project.glob("sweep/*/summary.json")}
    assert [run.settings for run in sweep(line, schedulers=mine)] == [
        run.settings for run in parallel
    ]
    assert {file: file.stat().st_mtime_ns for file in written} == written

    idle = notebook_class(MINE.replace(": self.most]", ":0]"))
    assert sweep(line, schedulers={"mine": idle})[0].slots["served"].max() == 0
    with pytest.raises(qnexp.InputError, match="scheduler=mine: unknown option"):
        sweep(line)


def test_an_edited_module_is_read_again(project):
    assert sweep("scheduler=oldest")[0].slots["served"].max() == 1
    (project / "mine/by_age.py").write_text(MINE.replace(": self.most]", ":0]"))
    assert sweep("scheduler=oldest")[0].slots["served"].max() == 0
    assert str(project / "mine") not in sys.path


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedulers": {"milp": qnexp.Milp}}, "choose another name"),
        ({"schedulers": {"mine": qnexp.Milp()}}, "must be a class"),
        ({"schedulers": {"oldest": qnexp.Milp}}, "choose another name"),
        ({"jobs": 0}, "jobs=0"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(qnexp.InputError, match=message):
        sweep("seed=0", **options)


def test_figures_and_the_metric_are_no_part_of_a_run(project):
    (without,) = sweep("seed=0")
    (job,) = project.glob("sweep/*/")
    assert not list(job.glob("*.png"))
    written = (job / "summary.json").stat().st_mtime_ns
    assert sweep("figures=true metric=succeeded")[0].settings == without.settings
    assert (job / "metrics.png").exists()
    assert (job / "summary.json").stat().st_mtime_ns == written


def test_a_relative_path_starts_at_the_shell_when_the_job_changes_directory(project):
    (project / "net.csv").write_text("source,target,length_km\na,b,7\n")
    (result,) = sweep("topology=file topology.path=net.csv hydra.job.chdir=true")
    assert result.network.length_km.tolist() == [7]


def test_hydras_own_names_for_jobs_still_work(project):
    results = sweep("seed=3,4 hydra.sweep.subdir=${hydra.job.num}-${hydra.job.override_dirname}")
    assert settings(results, "seed") == [(3,), (4,)]
    assert (project / "sweep/1-figures=False,seed=4,slots=8/summary.json").exists()


def test_long_names_are_cut_and_stay_apart():
    name = "seed=0," + "k" * 130
    assert len(directory_name(name)) == 100
    assert directory_name(name) != directory_name(name + "x")


def test_a_null_may_be_spelled_as_a_wandb_agent_does():
    found = sweep("physics=repeater physics.cutoff_us=None,500 experiment=None")
    assert settings(found, "physics.cutoff_us") == [(None,), (500,)]


def test_a_launcher_that_qnexp_does_not_know_runs_the_same_plan(project, monkeypatch):
    made = Sweep.__init__

    def with_a_plugin(self, *arguments):
        made(self, *arguments)
        self._launcher = "Unknown"

    line = "scheduler=oldest,edf scheduler.most=2,3"
    usual = sweep(line, "hydra.sweep.dir=usual")
    monkeypatch.setattr(Sweep, "__init__", with_a_plugin)
    assert [run.paths.rows() for run in sweep(line)] == [run.paths.rows() for run in usual]
    assert len(list(project.glob("sweep/*/"))) == 3


@pytest.mark.parametrize("damage", ["inside a table", "no record"])
def test_a_damaged_job_is_redone(project, damage):
    expected = sweep("seed=0")[0].requests
    (job,) = project.glob("sweep/*/")
    if damage == "no record":
        (job / "run.json").unlink()
    else:
        content = (job / "requests.parquet").read_bytes()
        (job / "requests.parquet").write_bytes(content[:20] + bytes(200) + content[220:])
    assert sweep("seed=0")[0].requests.equals(expected)
