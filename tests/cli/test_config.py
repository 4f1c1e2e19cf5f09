"""The packaged options against the classes that they name."""

import hydra
import pytest
from omegaconf import OmegaConf

import qnexp
from qnexp.cli.config import CONFIG_DIR, constructor
from qnexp.identity import flatten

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
    fields = constructor(group, values).model_fields
    assert set(fields) <= set(values)
    if option not in PRESETS and (group != "ppo" or option == "quick"):
        optional = {key for key, field in fields.items() if not field.is_required()}
        defaults = flatten({key: fields[key].default for key in optional - {"ppo", "duplex"}})
        assert defaults.items() <= values.items()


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
