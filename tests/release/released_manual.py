"""The examples of 0.3.0's manual, run on today's code. It needs the git history, and takes minutes:

python -m pytest tests/release/released_manual.py
"""

import subprocess
from pathlib import Path

import pytest

from tests.examples import has_examples, run_examples

RELEASE = "208bfcb"


def git(*arguments):
    root = Path(__file__).parents[2]
    return subprocess.check_output(["git", *arguments], cwd=root, encoding="utf-8")


FILES = git("ls-tree", "-r", "--name-only", RELEASE, "README.md", "docs").split()
PAGES = {
    Path(each).name: git("show", f"{RELEASE}:{each}") for each in FILES if each.endswith(".md")
}


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if has_examples(text)])
def test_a_released_page_still_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page, PAGES[page])
