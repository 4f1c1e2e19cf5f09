"""The packaged options against the classes that they name."""

import re

import pytest
import yaml

import qnexp
from qnexp import CONFIG_DIR
from qnexp.runs.building import constructor
from qnexp.sweeps.composing import Composer
from qnexp.sweeps.order import GROUPS
from qnexp.sweeps.sweep import runner
from tests.commands import command

OPTIONS = [file for group in GROUPS for file in sorted((CONFIG_DIR / group).glob("*.yaml"))]
NAMED_NETWORKS = {"ws10", "ws20", "ws30", "rgg20"}


def built(*overrides):
    with runner(overrides, CONFIG_DIR / "never made") as runs:
        return runs.build(runs.combinations()[0])


def test_no_option_repeats_a_default_of_its_class():
    """A listed value would stand in the way of the defaults that depend on the scenario."""
    repeated = []
    for file in OPTIONS:
        values = yaml.safe_load(file.read_bytes())
        if "_target_" in values and file.stem not in NAMED_NETWORKS:
            fields = constructor("", values).model_fields
            keys = values.keys() & fields.keys()
            repeated += [f"{file.stem}: {k}" for k in keys if values[k] == fields[k].default]
    assert repeated == []


@pytest.mark.parametrize("name", sorted(NAMED_NETWORKS))
def test_paper_network_equals_the_option(name):
    network, named = built(f"topology={name}").scenario.network, qnexp.paper_network(name)
    assert (network.digest(), network.load) == (named.digest(), named.load)


def test_the_paper_experiment_changes_only_duplex_and_the_milps_filter():
    plain, paper = (built("scheduler=milp", *more).settings for more in ([], ["experiment=paper"]))
    changed = {key: paper[key] for key in paper if paper[key] != plain[key]}
    assert changed == {"topology.duplex": True, "scheduler.similarity": 0.2}


def test_cfg_shows_every_key(tmp_path):
    config = yaml.safe_load(command("arrivals=flows", "--cfg", "job", cwd=tmp_path).stdout)
    assert config["physics"].keys() == {"_target_", *qnexp.RepeaterPhysics.model_fields}
    assert (config["scheduler"]["utility"], config["slots"]) == ("key", 1000)
    shown = command("topology=grid", "--cfg", "job", "-p", "topology", cwd=tmp_path).stdout
    assert "channels: " in shown
    assert not list(tmp_path.iterdir())


def with_option(tmp_path, monkeypatch, content):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine/requests").mkdir(parents=True)
    (tmp_path / "mine/requests/own.yaml").write_bytes(content)
    (run,) = qnexp.sweep("requests=own", "slots=20", "figures=false", config_dir="mine")
    return set(run.requests["class"])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-be", "utf-8-sig"])
def test_an_option_is_read_in_any_editors_encoding(tmp_path, monkeypatch, encoding):
    text = "# @package requests\r\n_target_: qnexp.MixedRequests\r\nclasses: {clé: {}} # 5 µs\r\n"
    mark = "\ufeff" if encoding == "utf-16-be" else ""  # The other codecs add their own.
    assert with_option(tmp_path, monkeypatch, (mark + text).encode(encoding)) == {"clé"}


def test_a_class_keeps_the_name_that_its_file_gives_it(tmp_path, monkeypatch):
    names = {"no", "off", "Yes", "true", "null", "007", "1.10", "2"}
    text = "_target_: qnexp.MixedRequests\nclasses:\n" + "".join(f"  {n}: {{}}\n" for n in names)
    assert with_option(tmp_path, monkeypatch, text.encode()) == names


def test_no_is_a_name_among_names_and_a_flag_elsewhere(tmp_path):
    (tmp_path / "own.yaml").write_text("{duplex: no, flags: [yes, no], ends: [NO, SE], name: no}")
    values = Composer(str(tmp_path)).repository.load_config("own").config
    assert values == {"duplex": False, "flags": [True, False], "ends": ["NO", "SE"], "name": "no"}


@pytest.mark.parametrize("content", [b"\x81\x8d", b"just words", b"a: [1", b"a: \x07"])
def test_an_option_that_cannot_be_read_is_named(tmp_path, monkeypatch, content):
    with pytest.raises(qnexp.InputError, match=r"own\.yaml"):
        with_option(tmp_path, monkeypatch, content)


def test_the_help_says_what_each_option_is():
    text = (CONFIG_DIR / "hydra/help/qnexp.yaml").read_text("utf-8")
    for group in GROUPS:
        rows = re.search(rf"\n  {group}: .*((?:\n    .*)+)", text)[1]
        described = {name for row in re.findall(r"\n    (.*?)  ", rows) for name in row.split(", ")}
        assert {file.stem for file in (CONFIG_DIR / group).glob("*.yaml")} <= described


def test_the_quick_help_is_hydras_own(tmp_path):
    quick, full = (command("--help", *more, cwd=tmp_path).stdout for more in ([], ["seed=0"]))
    assert quick.split() == full.split()
