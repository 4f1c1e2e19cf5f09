"""The packaged options against the classes that they name."""

import re

import hydra
import pytest
from omegaconf import OmegaConf

import qnexp
from qnexp.identity import flatten
from qnexp.runs.building import constructor
from qnexp.sweeps.composing import Composer
from qnexp.sweeps.config import CONFIG_DIR, default_options

OPTIONS = [
    (group, file.stem)
    for group in ("topology", "physics", "arrivals", "dynamics", "scheduler", "ppo")
    for file in sorted((CONFIG_DIR / group).glob("*.yaml"))
]
PRESETS = {"ws10", "ws30", "rgg20", "better_hardware", "trapped_ion"}


def values_of(group, option, *overrides):
    with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        config = hydra.compose("config", [f"{group}={option}", *overrides])
    return OmegaConf.to_container(config[group], resolve=True)


@pytest.mark.parametrize(("group", "option"), OPTIONS)
def test_an_option_lists_every_key_of_its_class_with_the_same_default(group, option):
    values = values_of(group, option)
    fields = dict(constructor(group, values).model_fields)
    if option == "trace":
        del fields["rows"], fields["path"]  # Python can hand over a frame in place of the file.
    if group == "topology":
        values["hardware"] = values["hardware"] or None  # Empty, so that keys can be added.
    assert set(fields) <= set(values)
    if option not in PRESETS and (group != "ppo" or option == "quick"):
        optional = {key for key, field in fields.items() if not field.is_required()}
        defaults = flatten({key: fields[key].default for key in optional - {"ppo", "duplex"}})
        assert defaults == {key: values.get(key) for key in defaults}


@pytest.mark.parametrize("name", ["ws10", "ws20", "ws30", "rgg20"])
def test_paper_network_equals_the_option(name):
    values = values_of("topology", name)
    kind = constructor("topology", values)
    built = kind(**{key: values[key] for key in kind.model_fields}).build()
    assert (built.digest(), built.load) == (
        (named := qnexp.paper_network(name)).digest(),
        named.load,
    )


def test_the_paper_experiment_changes_only_duplex_and_the_milps_filter():
    assert values_of("topology", "grid", "experiment=paper")["duplex"] is True
    assert values_of("scheduler", "milp", "experiment=paper")["similarity"] == 0.2
    assert "similarity" not in values_of("scheduler", "max_success", "experiment=paper")


def with_option(tmp_path, monkeypatch, content):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine/requests").mkdir(parents=True)
    (tmp_path / "mine/requests/own.yaml").write_bytes(content)
    (run,) = qnexp.sweep("requests=own", "slots=20", "figures=false", config_dir="mine")
    return set(run.requests["class"])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-be", "utf-8-sig"])
def test_an_option_is_read_in_any_editors_encoding(tmp_path, monkeypatch, encoding):
    text = "# @package requests\r\n_target_: qnexp.MixedRequests\r\nclasses: {clé: {}} # 5 µs\r\n"
    assert with_option(tmp_path, monkeypatch, text.encode(encoding)) == {"clé"}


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
    for group in default_options().keys() - {"experiment"}:
        rows = re.search(rf"\n  {group}: .*((?:\n    .*)+)", text)[1]
        described = {name for row in re.findall(r"\n    (.*?)  ", rows) for name in row.split(", ")}
        assert {file.stem for file in (CONFIG_DIR / group).glob("*.yaml")} <= described
