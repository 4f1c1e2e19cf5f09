import re

import qnexp
from docs import key_tables
from qnexp import CONFIG_DIR
from qnexp.figures.labels import HEURISTICS, Wording
from qnexp.identity.description import GROUPS

UNITS = {"_us": "µs", "_km": "km", "_hz": "Hz", "_slots": "slots", "_s": "s"}


def assert_readable(name, label):
    assert "_" not in label and label[0].isupper() | label[0].isdigit(), name
    for ending, unit in UNITS.items():
        assert not name.endswith(ending) or re.search(rf"\(.*{unit}\)$", label), name


def test_every_key_has_a_label_with_its_unit():
    for group in (*GROUPS, "ppo"):
        for name in {name for kind in key_tables.options(group) for name in kind.model_fields}:
            assert_readable(f"{group}.{name}", Wording().key(f"{group}.{name}"))


def test_every_metric_has_a_label_with_its_unit():
    summary = qnexp.simulate(qnexp.paper_network("ws10"), qnexp.Milp(), slots=2).summary
    for name in summary:
        assert_readable(name, Wording().metric(name))


def test_every_scheduler_is_known_as_built_in_or_learned_and_has_its_proper_name():
    options = {file.stem for file in (CONFIG_DIR / "scheduler").iterdir()}
    assert options == {*HEURISTICS, "ppo", "a2c", "dqn", "policy"}
    names = {Wording().value("scheduler", name) for name in options}
    assert {"Dynamic FIFO", "MILP", "EDF", "Q-CAST", "Q-PASS", "A2C", "Max Success"} <= names


def test_a_number_is_named_with_its_key():
    wording = Wording({"arrivals.rate=4": "Light"}, ["arrivals.rate=4"])
    assert (wording.value("arrivals.rate", 4.0), wording.value("slots", 4)) == ("Light", "4")
    assert wording.rank("arrivals.rate", 4.0) < wording.rank("arrivals.rate", 2.0)
