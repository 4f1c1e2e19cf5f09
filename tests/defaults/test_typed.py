"""What is typed wins and may be refused, alike from the shell and from Python."""

import pytest

import qnexp
from qnexp.cli.summary import summary_line, summary_table
from qnexp.runs.rerun import rerun
from qnexp.sweeps.sweep import runner
from tests.commands import command, refusal

LINE = "topology=line", "topology.nodes=3"


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    (tmp_path / "mine/physics").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def settings(*overrides):
    with runner(overrides, "runs", config_dir="mine") as runs:
        return runs.build(runs.combinations()[0]).settings


@pytest.mark.parametrize(
    ("overrides", "objects"),
    [
        ("arrivals=flows", {"arrivals": qnexp.Flows()}),
        (
            "arrivals=flows pairs=stored physics.t2_ms=9",
            {
                "arrivals": qnexp.Flows(),
                "pairs": qnexp.StoredPairs(),
                "physics": qnexp.RepeaterPhysics(t2_ms=9),
            },
        ),
        ("physics.swap_success=0.8", {"physics": qnexp.PaperPhysics(swap_success=0.8)}),
        (
            "physics=repeater physics.detection_efficiency=0.5",
            {"physics": qnexp.RepeaterPhysics(detection_efficiency=0.5)},
        ),
    ],
)
def test_the_shell_and_python_agree_and_the_stored_run_repeats(project, overrides, objects):
    (stored,) = qnexp.sweep(*LINE, *overrides.split(), "slots=9", "figures=false", progress=False)
    direct = qnexp.simulate(qnexp.Line(nodes=3), slots=9, **objects)
    assert stored.settings == direct.settings
    assert {*direct.provenance.chosen} <= {*stored.provenance.chosen} <= stored.settings.keys()
    assert "scheduler" in direct.provenance.chosen
    assert stored.requests.equals(direct.requests)
    repeat = rerun(stored.provenance.directory, project / "again")
    assert (repeat.changed_tables, repeat.changes) == ([], [])


def test_what_flows_want_sets_only_what_is_left_open():
    keys = "physics.ends", "physics.purify", "physics.fidelity_threshold", "scheduler.utility"

    def values(*overrides):
        found = settings("arrivals=flows", "physics.purification_rounds=1", *overrides)
        return [found[key] for key in keys]

    assert values() == ["measure", "for_key", "for_key", "key"]
    assert values("arrivals.want=pairs") == ["keep", "as_needed", 0.83, "pairs"]
    typed = "physics.ends=keep", "physics.fidelity_threshold=0.83", "scheduler.utility=pairs"
    assert values(*typed) == ["keep", "for_key", 0.83, "pairs"]


def test_a_default_option_is_the_one_that_could_be_typed():
    named = settings("experiment=qcast", "scheduler=max_utility")
    assert settings("experiment=qcast") == named
    assert named["scheduler.alpha"] == 0


def test_a_presets_values_are_never_refused_and_yield_to_another_spelling():
    assert settings("experiment=repeaters", "arrivals=flows")["arrivals"] == "flows"
    assert settings("experiment=key_flows", "arrivals=poisson")["arrivals"] == "poisson"
    ion = settings("physics=trapped_ion", "physics.link_efficiency=0.3")
    assert (ion["physics.link_efficiency"], ion["physics.detection_efficiency"]) == (0.3, None)


def test_a_users_own_file_counts_as_typed_but_not_the_preset_under_it(project):
    own = project / "mine/physics/own.yaml"
    own.write_text("defaults: [trapped_ion, _self_]\nmodes: 2\n")
    assert settings("physics=own")["physics.modes"] == 2
    own.write_text("defaults: [trapped_ion, _self_]\npurification_error: 0.2\n")
    assert "purification_error: has no" in refusal("-cd", "mine", "physics=own", cwd=project)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("physics.t2_ms=5", "add physics=repeater"),
        ("arrivals=flows pairs=stored scheduler.reroute=true", "reroute: has no effect"),
        ("arrivals=flows retries=one", "retries: has no effect"),
        ("physics=one_shot physics.link_success=0.6 dynamics=drift", "dynamics: has no effect"),
    ],
)
def test_the_command_refuses_an_idle_key(project, overrides, message):
    assert message in refusal(*overrides.split(), cwd=project)


def test_a_sweep_takes_drift_where_any_run_feels_it():
    line = "physics=one_shot physics.link_success=null,0.6 dynamics=drift slots=2 figures=false"
    found = qnexp.sweep(*line.split(), progress=False)
    assert [run.settings["dynamics"] for run in found] == ["drift", "static"]


def test_one_line_says_what_was_chosen(project):
    done = command(*LINE, "arrivals=flows", "slots=2", "figures=false", cwd=project)
    (line,) = (each for each in done.stderr.splitlines() if "physics=repeater" in each)
    assert {"scheduler=max_utility", "physics.ends=measure"} < set(line.split())


def shown(**options):
    run = qnexp.simulate(qnexp.Line(nodes=3), slots=5, **options)
    return run, f"{summary_table(run)}\n{summary_line(run.summary)}".lower()


def test_the_terminal_shows_what_the_run_was_about():
    assert "key" not in shown(physics=qnexp.RepeaterPhysics())[1]
    of_pairs = shown(arrivals=qnexp.Flows(sites=["0", "2"], want="pairs"))[1]
    assert ("fidelity" in of_pairs, "key" in of_pairs, "0–2" in of_pairs) == (True, False, True)
    run, of_key = shown(
        arrivals=qnexp.Flows(sites=["0", "2"]), physics=qnexp.RepeaterPhysics(key_block_pairs=10**6)
    )
    assert "key rate" in of_key
    assert f"in {1e6 / run.summary['pairs_per_s']:,.1f} s" in of_key
    assert "utilization" not in of_key
    of_jobs = shown(arrivals=qnexp.Periodic(at=[0]), physics=qnexp.RepeaterPhysics())[1]
    assert "of 1 jobs succeeded" in of_jobs


def test_a_slot_for_a_unit_test_can_hold_jobs(project):
    rows = "slot,source,destination,job,task,after\n0,0,1,a,x,\n0,1,2,a,y,x\n"
    (project / "jobs.csv").write_text(rows)
    slot = qnexp.make_slot(qnexp.Line(nodes=3), arrivals=qnexp.Trace(path="jobs.csv"))
    (first,) = slot.queue
    assert (slot.job(first).pairs, slot.job(first).chain) == (2, 1)
