"""Runs the examples of the README and docs/, each page in an empty directory.

Python blocks run in order in one namespace. Of bash blocks, the `qnexp` commands run.
A comment on the line before a block changes that: `<!-- file: NAME -->` writes the block to a
file, and `<!-- not run -->` skips it.
"""

import inspect
import re
import shlex
from pathlib import Path

import pytest
import yaml

import qnexp
from qnexp.identity.description import public_class
from qnexp.settings import Settings
from qnexp.sweeps.config import CONFIG_DIR
from tests.commands import command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (.*) -->\n+)?```(\w*)\n((?s:.*?))```")
COMMAND = re.compile(r"^(?:python -m )?(qnexp[.\w]*)( .*)?$", re.MULTILINE)
WITH_PICTURES = ("first-run.md", "figures.md")
"""Single runs on other pages skip theirs, which would take most of their time."""
EXAMPLES = {page.name: BLOCK.findall(page.read_text("utf-8")) for page in PAGES}


def is_example(note, language, text):
    runnable = language == "python" or (language == "bash" and COMMAND.search(text))
    return runnable and not note


@pytest.mark.parametrize(
    "page", [page for page, blocks in EXAMPLES.items() if any(is_example(*b) for b in blocks)]
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for note, language, text in EXAMPLES[page]:
        if note.startswith("file: "):
            file = tmp_path / note.removeprefix("file: ")
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text, "utf-8")
        elif is_example(note, language, text) and language == "python":
            exec(compile(text, page, "exec"), namespace)
        elif is_example(note, language, text):
            for module, arguments in COMMAND.findall(text.replace("\\\n", " ")):
                words = shlex.split(arguments, comments=True)
                if page not in WITH_PICTURES and "=" in words[0] and "--cfg" not in words:
                    words.append("figures=false")
                command(*words, module=module, cwd=tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


TEXTS = [page.read_text("utf-8") for page in PAGES]
CODE = [" ".join(re.findall(r"```(?s:.*?)```|`[^`\n]+`", text)) for text in TEXTS]


def is_written(name, code):
    return re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", code)


def is_documented(group, option, key):
    """In full, or else as code in a table of a page that names the option."""
    return any(
        is_written(f"{group}.{key}", code)
        or (
            (is_written(option, code) or is_written(f"{group}={option}", code))
            and re.search(rf"^\|.*`{key}[`=]", text, re.MULTILINE)
        )
        for text, code in zip(TEXTS, CODE, strict=True)
    )


def test_a_word_in_the_prose_or_a_key_of_another_group_documents_nothing():
    assert is_documented("physics", "repeater", "modes")
    assert not is_documented("physics", "repeater", "network")
    assert not is_documented("pairs", "no_such_option", "modes")


def test_every_key_option_and_public_name_is_documented():
    code, missing = " ".join(CODE), []
    for file in CONFIG_DIR.glob("*/*.yaml"):
        group, option, keys = file.parent.name, file.stem, yaml.safe_load(file.read_text("utf-8"))
        if not is_written(option, code):
            missing.append(f"{group}={option}")
        if kind := public_class(keys.get("_target_")):
            keys = set(kind.model_fields) - {"ppo"}
            missing += [f"{group}.{key}" for key in keys if not is_documented(group, option, key)]
    top = yaml.safe_load((CONFIG_DIR / "config.yaml").read_text("utf-8"))
    keys = [*top.keys() - {"defaults", "hydra"}, *(f"wandb.{key}" for key in top["wandb"])]
    missing += [key for key in keys if not is_written(key, code)]
    missing += [name for name in qnexp.__all__ if not re.search(rf"\b{name}\b", code)]
    assert not missing, " ".join(sorted(set(missing)))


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
