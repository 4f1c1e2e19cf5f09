"""The README and docs/: their examples run, their links lead somewhere, and nothing is left out."""

import inspect
import re
from pathlib import Path

import pytest
import yaml

import qnexp
from docs import key_tables
from qnexp.identity.description import GROUPS
from qnexp.settings import Settings
from tests.examples import has_examples, run_examples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TEXTS = {page: page.read_text("utf-8") for page in PAGES}
CODE = " ".join(re.findall(r"```(?s:.*?)```|`[^`\n]+`", "\n".join(TEXTS.values())))


@pytest.mark.parametrize("page", [p for p in PAGES if has_examples(TEXTS[p])], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page.name, TEXTS[page])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def is_written(name):
    return re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", CODE)


def test_every_option_top_level_key_and_public_name_is_documented():
    options = key_tables.CONF.glob("*/*.yaml")
    missing = [f"{file.parent.name}={file.stem}" for file in options if not is_written(file.stem)]
    top = yaml.safe_load((key_tables.CONF / "config.yaml").read_text("utf-8"))
    keys = [*top.keys() - {"defaults", "hydra"}, *(f"wandb.{key}" for key in top["wandb"])]
    missing += [key for key in keys if not is_written(key)]
    missing += [name for name in qnexp.__all__ if not re.search(rf"\b{name}\b", CODE)]
    assert not missing, " ".join(sorted(set(missing)))


@pytest.mark.parametrize("group", [*GROUPS, "ppo"])
def test_the_tables_of_keys_have_every_option_and_describe_every_key(group):
    options = key_tables.options(group)
    files = (key_tables.CONF / group).glob("*.yaml")
    assert {name for names in options.values() for name in names} == {file.stem for file in files}
    for kind in options:
        assert kind.model_fields.keys() - {"ppo"} <= key_tables.meanings(kind).keys(), kind


def arguments_of(value):
    """Those that a class has beyond what its public base classes describe."""
    if not (isinstance(value, type) and issubclass(value, Settings)):
        return list(inspect.signature(value).parameters) if inspect.isfunction(value) else []
    bases = [each for each in value.__mro__[1:] if each.__name__ in qnexp.__all__]
    return [key for key in value.model_fields if not any(key in b.model_fields for b in bases)]


def test_every_public_name_has_a_docstring_that_describes_its_arguments():
    missing = []
    for name in set(qnexp.__all__) - {"Allocation"}:  # A type's alias can have none.
        value = getattr(qnexp, name)
        if not (text := value.__doc__):
            missing.append(name)
            continue
        described = r"^\s+(?:\w+, )*\**{0}(?:, \w+)*:|`{0}`"
        missing += [
            f"{name}({key})"
            for key in arguments_of(value)
            if not re.search(described.format(key), text, re.MULTILINE)
        ]
    assert not missing, " ".join(sorted(missing))
