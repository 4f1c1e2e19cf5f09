"""Every run that a sweep asks for exists, and has a directory of its own."""

import pytest

import qnexp
from tests.commands import command


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    (tmp_path / "nets/folder.csv").mkdir(parents=True)
    for km, name in enumerate(["east", "west (2), é", "x=${y}"], 11):
        (tmp_path / f"nets/{name}.csv").write_text(f"source,target,length_km\na,b,{km}\n")
    (tmp_path / "mine/experiment").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def sweep(line, *more):
    quick = "slots=2", "figures=false", "hydra.sweep.dir=sweep"
    return qnexp.sweep(*quick, *line.split(), *more, config_dir="mine", progress=False)


def settings(results, *keys):
    return [tuple(result.settings.get(key) for key in keys) for result in results]


def stored(project):
    return {file: file.read_bytes() for file in project.glob("sweep/*/*.json")}


def experiment(project, name, text):
    (project / f"mine/experiment/{name}.yaml").write_text(f"# @package _global_\n{text}")


def test_paired_values_are_the_runs_that_one_would_type(project):
    sweep("seed=0")
    default = stored(project)
    paired = sweep("topology={nodes:8,neighbors:4},{nodes:12,neighbors:6}")
    assert [len(run.network.length_km) for run in paired] == [8 * 4 // 2, 12 * 6 // 2]
    assert default.items() < (before := stored(project)).items()
    sweep("topology.neighbors=4 topology.nodes=8")
    assert stored(project) == before


def test_paired_values_keep_the_option_and_can_span_groups():
    grids = sweep("topology=grid topology={rows:2},{rows:3}")
    assert settings(grids, "topology", "topology.rows") == [("grid", 2), ("grid", 3)]
    pairs = "together={topology:grid,arrivals.rate:1},{topology:ws10,arrivals.rate:2}"
    assert settings(sweep(pairs, "topology.rows=2"), "topology.rows", "arrivals.rate") == [
        *((2, 1), (None, 2))
    ]


def test_a_pattern_sweeps_files_and_shares_their_directories_with_typed_names(project):
    found = sweep("topology=file topology.path=glob(nets/*.csv)")
    assert [run.network.length_km[0] for run in found] == [11, 12, 13]
    before = stored(project)
    sweep("topology=file topology.path=nets/east.csv")
    sweep("topology=file", "topology.path=nets/west (2), é.csv")
    assert len(sweep("topology=file topology.path=glob(**/[ew]*.csv)")) == 2
    assert len(sweep("topology=file topology.path=glob(nets/*,exclude=e*)")) == 2
    assert stored(project) == before


def test_a_pattern_sweeps_topohubs_names_and_options():
    found = sweep("topology=topohub topology.name=glob(sndlib/p[od]*)")
    assert settings(found, "topology.name") == [("sndlib/pdh",), ("sndlib/polska",)]
    found = sweep("topology=glob([grid,ws1*]) topology.rows=2")
    assert settings(found, "topology") == [("grid",), ("ws10",)]


@pytest.mark.parametrize(
    ("steps", "rates"),
    [
        ("0.2,0.7,0.2", [0.2, 0.4, 0.6]),
        ("0.9,0,-0.3", [0.9, 0.6, 0.3]),
        ("0.3,0.9,0.3", [0.3, 0.6]),
    ],
)
def test_a_range_has_the_values_that_one_would_type(steps, rates):
    found = sweep(f"arrivals.rate=range({steps})")
    assert [run.settings["arrivals.rate"] for run in found] == rates


def test_swept_experiments_bring_their_own_sweeps(project):
    experiment(project, "x", "hydra: {sweeper: {params: {arrivals.rate: '1,2'}}}")
    experiment(project, "y", "hydra: {sweeper: {params: {topology.channels: '2,3,4'}}}")
    found = settings(sweep("experiment=x,y"), "arrivals.rate", "topology.channels")
    assert [rate for rate, _ in found[:2]] + [each for _, each in found[2:]] == [1, 2, 2, 3, 4]
    assert len(sweep("experiment=x,y topology.channels=3")) == 3


def test_a_listed_sweep_may_refer_to_a_typed_key(project):
    experiment(project, "x", "hydra: {sweeper: {params: {seed: 'range(${slots})'}}}\nslots: 3")
    assert settings(sweep("experiment=x"), "seed") == [(0,), (1,)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("topology=file topology.path=glob(none/*.csv)", "matches no file"),
        ("topology=topohub topology.name=glob(none/*)", "matches no TopoHub network"),
        ("scheduler=glob(none*)", "matches no option"),
        ("seed=range(3,3)", "no runs"),
        ("seed=range(0,3,0)", "a step that is not 0"),
        ("seed=range(10000) slots=range(1,10001)", "100,000,000 runs"),
        ("together=1,2", "write keys and values"),
        ("topology={nodes:8},{nods:9}", "did you mean nodes"),
        ("scheduler=edf,milp hydra.sweep.subdir=${seed}", "two runs would share"),
        ("seed=0,1 hydra.sweep.subdir=${hydra:runtime.choices.scheduler}", "two runs would share"),
        ("seed=0,1 hydra.sweep.subdir=${seed}/.. hydra.sweeper.max_batch_size=1", "would share"),
    ],
)
def test_a_sweep_that_would_lose_runs_is_refused_before_any_runs(project, line, message):
    with pytest.raises(qnexp.InputError, match=message):
        sweep(line)
    assert not (project / "sweep").exists()


@pytest.mark.parametrize(
    ("subdir", "first", "then", "key"),
    [
        ("${hydra.job.num}", "slots=2,3 seed=0,1", "slots=2,3 seed=0,1,2", "seed=0"),
        ("${seed}", "seed=1", "seed=0,1 scheduler=edf", "scheduler=dynamic_efficient"),
        ("${seed}", "seed=1 arrivals.rate=1", "seed=0,1", "arrivals.rate=1"),
        ("${seed}", "seed=1", "seed=0,1 experiment=paper", "seed=1,slots=2"),
    ],
)
def test_a_finished_run_is_not_replaced_by_another_run(project, subdir, first, then, key):
    sweep(first, f"hydra.sweep.subdir={subdir}")
    before = stored(project)
    with pytest.raises(qnexp.InputError, match=rf"another finished run, \S*{key}\S* and not"):
        sweep(then, f"hydra.sweep.subdir={subdir}")
    assert stored(project) == before


def test_the_same_run_is_redone_under_any_name_when_its_option_is_edited(project):
    line = "experiment=x hydra.sweep.subdir=${hydra.job.num}"
    experiment(project, "x", "arrivals: {rate: 1}")
    sweep(line)
    experiment(project, "x", "arrivals: {rate: 2}")
    found = sweep(line, "seed=0,1")
    assert settings(found, "seed", "arrivals.rate") == [(0, 2), (1, 2)]


def test_names_that_differ_only_in_case_get_directories_that_differ_in_more(project):
    classes = "requests=mixed +requests.classes.a.nodes=null wandb.mode=disabled"
    for order in ("a", "A", "a"):
        sweep(classes.replace(".a.", f".{order}."))
    assert len({run.name.casefold() for run in project.glob("sweep/*/")}) == 2
    assert len(list(project.glob("sweep/*/"))) == 2
    subdir = "hydra.sweep.subdir=${wandb.project}"
    with pytest.raises(qnexp.InputError, match="two runs would share"):
        sweep("together={seed:0,wandb.project:b},{seed:1,wandb.project:B}", subdir)


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        ("-m hydra.run.dir=here", "hydra.run.dir has no effect on a sweep"),
        ("hydra.sweep.dir=here", "hydra.sweep.dir=here has no effect without --multirun"),
    ],
)
def test_what_has_no_effect_is_named(project, arguments, warning):
    assert warning in command(*arguments.split(), "slots=2", "figures=false", cwd=project).stderr


def test_a_loading_note_is_printed_once_and_stored_with_every_run(project):
    (project / "net.csv").write_text("source,target,length_km,colour\na,b,3,red\n")
    line = "-m topology=file topology.path=net.csv seed=0,1,2 slots=2 figures=false"
    done = command(*line.split(), "hydra.sweep.dir=s", cwd=project)
    assert (done.stderr.count("colour"), done.stderr.count("physics=repeater")) == (1, 1)
    assert ["colour" in each.read_text() for each in project.glob("s/*/run.json")] == [True] * 3


def test_a_key_that_only_some_runs_have_tells_their_lines_apart(project):
    line = "-m together={slots:2},{slots:2,arrivals.rate:3} experiment=paper,null figures=false"
    lines = command(*line.split(), cwd=project).stdout.splitlines()
    assert len({each.partition(": ")[0] for each in lines[:-1]}) == 4


def test_a_sweep_prints_only_what_varies_and_each_warning_once(project):
    line = "-m scheduler=edf,dynamic_fifo seed=0,1 topology=ws10 arrivals.rate=60 slots=60"
    done = command(*line.split(), "figures=false", "hydra.sweep.dir=s", cwd=project)
    assert [each.partition(": ")[0] for each in done.stdout.splitlines()] == [
        *(f"scheduler={name} seed={seed}" for name in ("edf", "dynamic_fifo") for seed in (0, 1)),
        "Sweep directory",
    ]
    stored = [qnexp.load_run(each.parent) for each in project.glob("s/*/run.json")]
    assert len({run.summary["warnings"][0] for run in stored}) > 1
    assert done.stderr.count("warning:") == len(stored[0].summary["warnings"])
    assert "mean delay" not in done.stdout
