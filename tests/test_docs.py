"""Runs the examples of the README and docs/, each page in an empty directory.

Python blocks run in order in one namespace. Of bash blocks, the `qnexp` commands run.
A comment on the line before a block changes that: `<!-- file: NAME -->` writes the block to a
file, and `<!-- not run -->` skips it.
"""

import re
import shlex
from pathlib import Path

import pytest

import qnexp
from qnexp.cli.config import CONFIG_DIR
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


def test_every_key_option_and_public_name_is_documented():
    words = set(re.findall(r"\w+", " ".join(page.read_text("utf-8") for page in PAGES)))
    options = list(CONFIG_DIR.glob("*/*.yaml"))
    texts = [file.read_text("utf-8") for file in [*options, *CONFIG_DIR.glob("*.yaml")]]
    keys = {key for text in texts for key in re.findall(r"^(\w+):", text, re.MULTILINE)}
    names = {*keys, *(file.stem for file in options), *qnexp.__all__}
    assert names - words - {"defaults"} == set()
