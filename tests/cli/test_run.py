import json
import os
import signal
import subprocess
import sys
import time

import polars as pl
import pytest
import yaml

import qnexp
from tests.commands import command, refusal
from tests.offline_runs import offline_run

OWN = """
import logging, os, pathlib
from hydra.experimental import callback

class Writes:
    def schedule(self, slot):
        pathlib.Path("colour").write_text(os.environ["COLOUR"])
        logging.getLogger("own").info("from the scheduler")
        return {}

class Callback(callback.Callback):
    def on_job_end(self, config, job_return, **_):
        print(f"the job of {config.slots} slots ended")
"""


@pytest.fixture(scope="module")
def main_job(tmp_path_factory):
    """The main job of a user who has never heard of W&B."""
    cwd = tmp_path_factory.mktemp("main")
    env = {key: value for key, value in os.environ.items() if key != "WANDB_MODE"}
    done = command("scheduler=milp", "topology=rgg20", cwd=cwd, env=env)
    (directory,) = cwd.glob("outputs/*/*")
    return done, directory


def test_prints_a_table_with_units_and_the_directory(main_job):
    done, directory = main_job
    assert "µs" in done.stdout
    assert done.stdout.strip().endswith(directory.name)
    chosen, offline = done.stderr.splitlines()
    assert chosen == "Chosen for this scenario: physics=paper"
    assert "kept offline" in offline


def test_writes_the_run_directory(main_job):
    _, directory = main_job
    summary = json.loads((directory / "summary.json").read_text())
    outcomes = "succeeded", "failed", "pending", "unroutable", "dropped"
    assert sum(summary[key] for key in outcomes) == summary["arrived"]
    assert pl.read_csv(directory / "links.csv").height == 132
    assert pl.read_parquet_schema(directory / "paths.parquet")["nodes"] == pl.List(pl.String)
    for figure in ("network.png", "metrics.png"):
        assert (directory / figure).read_bytes().startswith(b"\x89PNG")
    assert "${" not in (directory / "config.yaml").read_text()


def test_equals_the_python_call(main_job):
    stored = qnexp.load_run(main_job[1])
    direct = qnexp.simulate(qnexp.paper_network("rgg20"), qnexp.Milp())
    assert stored.settings == direct.settings
    assert stored.requests.equals(direct.requests)
    assert stored.paths.equals(direct.paths)


def test_logs_config_windows_summary_and_figures_offline(main_job):
    _, directory = main_job
    run, summary, history = offline_run(directory)
    stored = yaml.safe_load((directory / "config.yaml").read_text())
    del stored["ppo"]  # This scheduler does not use it.
    stored["arrivals"] |= {
        "rate": 6,
        "min": 1,
        "max": 8,
    }  # W&B has what ran, where the config has null.
    assert stored == {key: run["config"]["update"][key] for key in stored}
    figures = qnexp.load_run(directory).summary
    assert figures.items() <= (summary | {"format_version": figures["format_version"]}).items()
    assert sum(row.get("window/succeeded", 0) for row in history) == summary["succeeded"]
    assert len(list(directory.glob("wandb/offline-run-*/files/media/**/*.png"))) == 3


def test_a_finished_run_is_never_overwritten(main_job):
    _, directory = main_job
    before = {file: file.read_bytes() for file in directory.rglob("*") if file.is_file()}
    there = f"hydra.run.dir={directory}"
    assert "another run" in refusal("seed=1", there, cwd=directory.parent)
    again = command("topology=rgg20", "scheduler=milp", there, cwd=directory.parent)
    assert "finished earlier" in again.stdout
    assert {file: file.read_bytes() for file in directory.rglob("*") if file.is_file()} == before


def test_a_damaged_run_is_not_overwritten_either(tmp_path):
    run = "slots=2", "figures=false", "hydra.run.dir=run"
    command(*run, cwd=tmp_path)
    (tmp_path / "run/paths.parquet").write_text("damaged")
    assert "choose another hydra.run.dir" in refusal(*run, cwd=tmp_path)
    assert (tmp_path / "run/paths.parquet").read_text() == "damaged"


@pytest.mark.parametrize(
    "place", ["hydra.run.dir=s/0", "-m hydra.sweep.dir=s hydra.sweep.subdir=0"]
)
def test_hydras_settings_for_a_job_hold(tmp_path, place):
    (tmp_path / "own.py").write_text(OWN)
    line = "scheduler._target_=own.Writes +hydra.callbacks.own._target_=own.Callback slots=1"
    line += " +hydra.job.env_set.COLOUR=red hydra.job.chdir=true hydra/job_logging=default"
    done = command(*line.split(), *place.split(), "figures=false", cwd=tmp_path)
    assert (tmp_path / "s/0/colour").read_text() == "red"
    assert "from the scheduler" in (tmp_path / "s/0/qnexp.log").read_text()
    assert "the job of 1 slots ended" in done.stdout


def test_a_broken_wandb_costs_only_a_warning_and_torch_is_not_needed(tmp_path):
    for package in ("wandb", "torch", "lightning", "gymnasium"):
        (tmp_path / f"{package}.py").write_text(f"raise SystemError('{package} is broken')")
    done = command("slots=5", "wandb.mode=offline", "hydra.run.dir=run", cwd=tmp_path)
    assert "warning: W&B failed (wandb is broken)" in done.stderr
    assert qnexp.load_run(tmp_path / "run").summary["slots"] == 5


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_does_not_look_finished_and_its_directory_can_be_used_again(tmp_path, stop):
    arguments = [sys.executable, "-m", "qnexp", "slots=100000000", "hydra.run.dir=run"]
    with subprocess.Popen(
        arguments,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        # A test runner started in the background would hand down "ignore Ctrl-C".
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not (tmp_path / "run/.chunks/slots1").exists():
            time.sleep(0.05)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode in (130, -signal.SIGKILL)
    with pytest.raises(qnexp.InputError, match="unfinished"):
        qnexp.load_run(tmp_path / "run")
    command("slots=5", "figures=false", "hydra.run.dir=run", cwd=tmp_path)
    assert qnexp.load_run(tmp_path / "run").slots.height == 5


def test_help_lists_the_groups_and_examples(tmp_path):
    text = command("--help", cwd=tmp_path).stdout
    assert "retries: none, one, two" in text
    assert "qnexp scheduler=milp topology=rgg20" in text


def test_a_file_name_needs_no_quoting_and_is_relative_to_the_shell(tmp_path):
    (tmp_path / "Évora (2).csv").write_text("source,target,length_km\n$a$,=b,10\n", "utf-8")
    arguments = "topology=file", "topology.path=Évora (2).csv", "slots=5", "hydra.run.dir=é"
    command(*arguments, cwd=tmp_path)
    assert qnexp.load_run(tmp_path / "é").network.nodes == ("$a$", "=b")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("physics.slotus=3", "physics.slotus: unknown key; did you mean slot_us?"),
        ("+physics.colour=3", "physics.colour: unknown key"),
        ("+slot=3", "did you mean slots?"),
        ("scheduler=mlp", "dynamic_efficient, dynamic_fifo"),
        ("physics.source_fidelity=1.5", "physics.source_fidelity=1.5: must be less than or equal"),
        ("arrivals.rate=-1", "arrivals.rate=-1"),
        ("arrivals.rate=nan", "must be a finite number"),
        ("arrivals.min=9", "arrivals.min=9"),
        ("slots=0", "slots=0"),
        ("slots=many", "slots=many: must be a valid integer"),
        ("topology.neighbors=30", "topology.neighbors=30"),
        ("topology=file", "topology.path"),
        ("wandb.mode=on", "'auto', 'online', 'offline' or 'disabled'"),
        ("scheduler=max_success scheduler.link_price=-1", "scheduler.link_price=-1"),
        ("seed=1,2", "--multirun"),
        ("milp", "key=value"),
    ],
)
def test_a_mistake_is_refused_in_a_few_lines_and_leaves_nothing(tmp_path, arguments, message):
    text = refusal(*arguments.split(), cwd=tmp_path)
    assert message in text
    assert len(text.splitlines()) <= 3
    assert not list(tmp_path.glob("outputs/*/*"))


def test_tabulate_refuses_a_physics_that_a_table_cannot_hold(tmp_path):
    said = refusal("tabulate", "--table", "t.csv", "physics=repeater", cwd=tmp_path)
    assert "cannot fill a table" in said
