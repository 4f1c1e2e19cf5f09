"""The real W&B library against a stand-in server."""

import json
import re
import shlex
import shutil
import subprocess
import sys

import polars as pl
import pytest
import wandb

import qnexp
from qnexp.tracking import tracker
from qnexp.tracking.tracker import Tracker, Wandb
from qnexp.tracking.upload import group_of
from tests.commands import command
from tests.tracking.server import KEY, Server

SWEEP = "topology=ws10", "slots=100", "hydra.sweep.dir=my sweep"


@pytest.fixture
def user(tmp_path, monkeypatch):
    """With a fresh W&B session, and no login or choice yet."""
    wandb.teardown()
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path))
    yield monkeypatch
    wandb.teardown()


@pytest.fixture
def server(user, tmp_path):
    """A self-hosted one, to which the user is logged in as `wandb login --host` leaves it.

    The user asks for uploads by naming a project.
    """
    with Server() as server:
        (tmp_path / "settings").write_text(f"[default]\nbase_url = {server.url}\n")
        host = server.url.removeprefix("http://")
        (tmp_path / "netrc").write_text(f"machine {host} login user password {KEY}")
        user.setenv("WANDB_PROJECT", "qnexp")
        user.setattr(tracker, "START_TIMEOUT_S", 3)
        user.setattr(tracker, "FINISH_TIMEOUT_S", 3)
        yield server
        wandb.teardown()
        server.shutdown()


def sweep(*overrides):
    return qnexp.sweep(*SWEEP, *overrides, progress=False)


def whole_runs(server):
    return [run for run in server.runs.values() if run.complete and run.history]


def test_without_a_login_it_is_offline_and_never_prompts(user):
    assert Wandb().destination()[:2] == ("offline", "qnexp")
    assert Wandb().destination().obstacle is None
    assert "not logged in" in Wandb(mode="online").destination().obstacle


def test_a_login_to_the_default_host_is_found_but_is_no_request(user, tmp_path):
    host = wandb.Settings().base_url.partition("//")[2]
    (tmp_path / "netrc").write_text(f"machine {host} login user password {'0' * 40}")
    asking = Wandb(), Wandb(entity="team"), Wandb(mode="online"), Wandb(project="thesis")
    modes = [each.destination().mode for each in asking]  # Nothing is sent.
    assert modes == ["offline", "offline", "online", "online"]
    user.setenv("WANDB_MODE", "online")
    assert Wandb().destination().mode == "online"


def test_unasked_nothing_leaves_and_the_advised_command_sends_nothing_private(
    server, user, tmp_path
):
    user.delenv("WANDB_PROJECT")
    user.setenv("MY_TOKEN", "hunter2hunter2")
    (tmp_path / "net.csv").write_text("source,target,length_km\na,b,5\n")
    (tmp_path / "mine.py").write_text(
        "import os, qnexp\n"
        "class Mine:\n"
        "    def __init__(self, key): self.key, self.token = key, os.environ['MY_TOKEN']\n"
        "    def schedule(self, slot): return qnexp.DynamicFifo().schedule(slot)\n"
    )
    git = "git init -q && git remote add origin https://example.invalid/private.git"
    subprocess.run(git, shell=True, check=True, cwd=tmp_path)
    own = "scheduler._target_=mine.Mine", "topology=file", f"topology.path={tmp_path}/net.csv"
    own += ("+scheduler.key=${oc.env:MY_TOKEN}",)
    done = command(*own, "slots=50", "figures=false", "hydra.run.dir=run", cwd=tmp_path)
    assert not server.received
    (advice,) = (line for line in done.stderr.splitlines() if "W&B" in line)
    subprocess.run(advice.partition("send it: ")[2], shell=True, check=True, input=b"")
    (run,) = whole_runs(server)
    assert run.config["topology"]["path"] == "net.csv"
    (record,) = tmp_path.glob("run/wandb/*/*.wandb")
    for private in (str(tmp_path.parents[1]), "private.git", "hunter2hunter2"):
        assert private.encode() not in b"".join(server.received) + record.read_bytes()


@pytest.mark.parametrize(
    ("text", "logged"),
    [
        ("topology.path=/home/Jo Ng/net.csv,seed=0", "topology.path=net.csv,seed=0"),
        ("files=[/home/jo/a.csv,'/home/jo/b.csv']", "files=[a.csv,'b.csv']"),
        (r"C:\Users\jo\net.csv was read", "net.csv was read"),
        ("name=topozoo/Surfnet, 3 pairs / slot", "name=topozoo/Surfnet, 3 pairs / slot"),
    ],
)
def test_no_folder_is_logged_within_a_name_or_a_warning(server, tmp_path, text, logged):
    with Tracker(Wandb(), tmp_path, name=text, job_type="a", config={"note": text}) as tracking:
        tracking.log(summary={"warnings": [text]})
    (run,) = server.runs.values()
    assert run.details["displayName"] == run.config["note"] == run.summary["warnings"][0] == logged


def test_an_offline_model_and_table_can_be_sent_from_another_machine(server, user, tmp_path):
    (here := tmp_path / "here").mkdir()
    user.setenv("WANDB_DATA_DIR", str(staging := tmp_path / "staging"))
    (here / "policy.ckpt").write_text("weights")
    with Tracker(Wandb(mode="offline"), here, name="a", job_type="b", config={}) as tracking:
        tracking.log(models={"policy-1": here / "policy.ckpt"})
        tracking.log(tables={"comparison": pl.DataFrame({"runs": [3]})})
    shutil.copytree(here / "wandb", there := tmp_path / "there", symlinks=True)
    for gone in (here, staging):
        shutil.rmtree(gone, ignore_errors=True)
    subprocess.run([sys.executable, "-m", "wandb", "sync", *there.glob("offline-*")], check=True)
    (run,) = server.runs.values()
    assert run.files["policy.ckpt"] == b"weights"
    assert json.loads(run.files[run.summary["comparison"]["path"]])["data"] == [[3]]
    assert not server.artifacts


def test_wandbs_own_settings_hold_unless_qnexps_say_otherwise(server, user, tmp_path):
    (tmp_path / "wandb").mkdir()
    (tmp_path / "wandb/settings").write_text("[default]\nmode = offline\n")  # By `wandb offline`.
    user.setenv("WANDB_PROJECT", "theirs")
    assert Wandb().destination()[:2] == ("offline", "theirs")
    assert Wandb(mode="online", project="qnexp").destination()[:2] == ("online", "qnexp")


def test_the_config_metrics_and_pictures_arrive_once(server, tmp_path):
    long = "topology.lengths_km=[" + ",".join(["10.125"] * 20) + "]"
    grid = "seed=0,1", "physics=repeater", "requests=mixed", "pairs=stored", long
    results = sweep(*grid)
    sweep(*grid)
    assert len(server.runs) == 2
    assert len({run.details["displayName"] for run in server.runs.values()}) == 2
    for result, run in zip(results, server.runs.values(), strict=True):
        assert len(run.details["displayName"]) == 128
        assert (run.details["groupName"], run.details["project"]) == ("my sweep", "qnexp")
        assert run.config["seed"] == result.settings["seed"]
        assert run.config["option"]["topology"] == "ws10"
        figures = result.summary.keys() - {"format_version"}  # That is the file's, not the run's.
        assert {key: run.summary[key] for key in figures} == {k: result.summary[k] for k in figures}
        assert run.summary["cause_deadline"] == result.summary["cause.deadline"]
        assert run.summary["window_succeeded"] == run.summary["window/succeeded"]
        numbers = {key for key, value in run.summary.items() if isinstance(value, int | float)}
        assert {re.sub(r"\W", "_", key) for key in numbers} <= numbers
        assert run.config["arrivals"]["rate"] == 2
        assert "ppo" not in run.config
        assert run.config["scheduler"] == {"_target_": "qnexp.DynamicEfficient"}
        windows = [row["window/succeeded"] for row in run.history if "window/succeeded" in row]
        assert windows == result.windows["succeeded"].to_list()
        (job,) = tmp_path.glob(f"my sweep/*seed={run.config['seed']},*")
        pictures = {f"figures/{file.stem}": file.read_bytes() for file in job.glob("*.png")}
        assert "figures/load" in pictures
        assert {key: run.files[run.summary[key]["path"]] for key in pictures} == pictures


def test_a_job_that_is_redone_has_another_identity_and_says_which_input_changed(server, tmp_path):
    for length in (5, 6):
        (tmp_path / "net.csv").write_text(f"source,target,length_km\na,b,{length}\n")
        own = "topology=file", "topology.path=net.csv", "seed=0,1", "figures=false"
        qnexp.sweep(*SWEEP[1:], *own, progress=False)
    configs = [run.config for run in server.runs.values()]
    assert len({config["identity"] for config in configs}) == 4
    assert len({config["identity_without_seeds"] for config in configs}) == 2
    assert len({config["inputs"]["topology_path"] for config in configs}) == 2
    (record,) = tmp_path.glob("my sweep/*seed=1*/run.json")
    assert configs[-1]["identity"] == json.loads(record.read_text())["identity"]


@pytest.mark.parametrize(("own", "group"), [((), "theirs"), (("wandb.group=7",), "7")])
def test_the_group_and_tags_are_the_users(server, user, tmp_path, own, group):
    user.setenv("WANDB_RUN_GROUP", "theirs")
    user.setenv("WANDB_TAGS", "lab")
    sweep("figures=false", "wandb.tags=[paper,2]", *own)
    (run,) = server.runs.values()
    assert (run.details["groupName"], run.details["tags"]) == (group, ["lab", "paper", "2"])
    assert group_of(file.parent for file in tmp_path.glob("my sweep/*/run.json")) == group


def test_a_run_joins_the_sweep_of_an_agent(server, user, tmp_path):
    user.delenv("WANDB_PROJECT")
    chosen = {"scheduler": "milp", "scheduler.candidates": 2, "physics": "repeater"}
    config = {key: {"value": value} for key, value in chosen.items()}
    (tmp_path / "chosen.yaml").write_text(json.dumps(config))
    given = {"SWEEP_ID": "s1", "RUN_ID": "given", "SWEEP_PARAM_PATH": tmp_path / "chosen.yaml"}
    for name, value in given.items():
        user.setenv(f"WANDB_{name}", str(value))
    arguments = [f"{key}={value}" for key, value in chosen.items()]
    command(*arguments, "topology=line", "slots=5", "figures=false", cwd=tmp_path)
    assert list(server.runs) == ["given"]
    assert server.runs["given"].details["sweep"] == "s1"
    assert server.runs["given"].summary["succeeded"] > 0
    config = server.runs["given"].config
    assert chosen.items() <= config.items()
    assert config["physics.source_fidelity"] == 0.99
    assert config["scheduler._target_"] == "qnexp.Milp"


def test_a_resumed_run_is_one_run_with_each_step_once_unless_it_was_deleted(server, tmp_path):
    def train(epochs, run_id):
        details = {"name": "a", "job_type": "training", "config": {}}
        with Tracker(Wandb(), tmp_path, **details, run_id=run_id) as tracking:
            assert tracking._last_step == (2 if epochs == 4 else -1)  # W&B warns of old steps.
            tracking.log({epoch: {"reward": epoch} for epoch in range(1, epochs + 1)})
            (tmp_path / "policy.ckpt").write_text("weights")
            tracking.log(models={"policy-1": tmp_path / "policy.ckpt"})
        assert not tracking.failed
        assert tracking.url
        return tracking.run.id

    first = train(2, None)
    assert train(4, first) == first
    assert [row["train_reward"] for row in server.runs[first].history] == [1, 2, 3, 4]
    assert "policy-1" in json.dumps(server.artifacts)
    server.deleted.add(first)
    assert len(server.runs[train(3, first)].history) == 3


def test_a_table_arrives(server, tmp_path):
    with Tracker(Wandb(), tmp_path, name="a", job_type="comparison", config={}) as tracking:
        tracking.log(tables={"comparison": pl.DataFrame({"scheduler": ["=a"], "runs": [3]})})
    assert tracking.url.startswith(server.url)
    (run,) = server.runs.values()
    table = json.loads(run.files[run.summary["comparison"]["path"]])
    assert table == {"columns": ["scheduler", "runs"], "data": [["=a", 3]]}


@pytest.mark.parametrize(
    "failing",
    [{"POST": 503}, {"POST": 401}, {"file_stream": 503}, {"file_stream": 400}, {"PUT": 403}],
    ids=["down", "bad key", "dies in mid-run", "refuses metrics", "refuses files"],
)
def test_an_outage_is_met_once_and_the_sweep_run_again_sends_all(server, tmp_path, caplog, failing):
    server.failing = failing
    sweep("seed=0,1,2", "figures=false")
    assert len(server.runs) <= 1
    assert caplog.text.count("the rest of this sweep is logged offline") == 1
    assert len(list(tmp_path.glob("my sweep/*/wandb/offline-run-*/*.wandb"))) == 3
    server.failing = {}
    sweep("seed=0,1,2", "figures=false")
    assert sorted(run.config["seed"] for run in whole_runs(server)) == [0, 1, 2]


def test_the_advised_command_sends_the_runs_and_they_are_not_sent_twice(server, caplog):
    server.failing = {"file_stream": 400}
    with caplog.at_level("INFO", "qnexp"):
        sweep("seed=0,1", "figures=false")
    server.failing = {}
    (advice,) = (line.partition("send it: ")[2] for line in caplog.messages if "send it" in line)
    assert "sync" in shlex.split(advice)
    subprocess.run(advice, shell=True, check=True, stdin=subprocess.DEVNULL)
    assert [run.summary["slots"] for run in whole_runs(server)] == [100, 100]
    server.runs.clear()
    sweep("seed=0,1", "figures=false")
    assert not server.runs


def test_a_broken_library_costs_a_warning_and_leaves_the_run_owed(server, user, caplog):
    with user.context() as broken:
        broken.setattr("wandb.init", lambda **_: 1 / 0)
        sweep("figures=false")
    assert "W&B failed (division by zero)" in caplog.text
    sweep("figures=false")
    assert len(whole_runs(server)) == 1


@pytest.mark.parametrize(
    ("line", "arrives"), [("", 1), ("os.environ['WANDB_MODE'] = 'offline'", 0)]
)
def test_a_single_run_heeds_what_a_users_module_tells_wandb(server, tmp_path, line, arrives):
    (tmp_path / "mine.py").write_text(f"import os\nfrom qnexp import DynamicFifo\n{line}")
    arguments = "scheduler._target_=mine.DynamicFifo", "slots=100", "figures=false"
    said = command(*arguments, cwd=tmp_path).stdout
    assert len(whole_runs(server)) == said.count(f"W&B: {server.url}") == arrives
