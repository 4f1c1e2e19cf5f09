"""Runs the examples of a page of the manual, in the working directory.

Python blocks run in order in one namespace, as a notebook's cells do. Of bash blocks, the `qnexp`
commands run. A comment on the line before a block changes that: `<!-- file: NAME -->` writes the
block to a file, and `<!-- not run -->` skips it.
"""

import linecache
import re
import shlex
from pathlib import Path

from tests.commands import command

BLOCK = re.compile(r"(?:<!-- (.*) -->\n+)?```(\w*)\n((?s:.*?))```")
COMMAND = re.compile(r"^(?:python -m )?(qnexp[.\w]*)( .*)?$", re.MULTILINE)
WITH_PICTURES = ("first-run.md", "figures.md", "jobs.md")
"""Single runs on other pages skip theirs, which would take most of their time."""


def is_example(note, language, text):
    runnable = language == "python" or (language == "bash" and COMMAND.search(text))
    return runnable and not note


def has_examples(page_text):
    return any(is_example(*block) for block in BLOCK.findall(page_text))


def run_examples(page, page_text):
    namespace = {"__name__": "__main__"}
    for number, (note, language, text) in enumerate(BLOCK.findall(page_text)):
        if note.startswith("file: "):
            file = Path(note.removeprefix("file: "))
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text, "utf-8")
        elif is_example(note, language, text) and language == "python":
            cell = f"<{page}, block {number}>"
            linecache.cache[cell] = len(text), None, text.splitlines(keepends=True), cell
            exec(compile(text, cell, "exec"), namespace)
        elif is_example(note, language, text):
            for module, arguments in COMMAND.findall(text.replace("\\\n", " ")):
                words = shlex.split(arguments, comments=True)
                if page not in WITH_PICTURES and "=" in words[0] and "--cfg" not in words:
                    words.append("figures=false")
                command(*words, module=module, cwd=Path.cwd())
