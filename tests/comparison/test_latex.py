import os
import shutil
import subprocess
from itertools import product

import pytest

from qnexp.comparison.page import Table
from qnexp.figures.spelling import suited

LONG = "topology.path=networks/Surfnet_2024.csv " * 3
WORDS = "Mean M% <@> λ ≥ delay of the whole † run (µs)"
NUMBERS = [suited(-123456.7, 2345), suited(0.99697, 0.00086), suited(1, 0), suited(None, None)]
TABLES = {
    "wide": Table("t", ["Scheduler", *[WORDS] * 12], [["MILP", *NUMBERS * 3]]),
    "long names": Table("t", [LONG] * 5, [[LONG, WORDS, LONG, *NUMBERS[:2]]] * 3, 3),
    "tall": Table(
        "t",
        ["Rate", "Scheduler", "A", "B"],
        [[str(rate), f"[{n}] $x$", *NUMBERS[:2]] for rate, n in product(range(2), range(60))],
        2,
    ),
    "only names": Table("t", ["Key", "Values"], [[WORDS, WORDS * 4]], 2),
}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("points", [345, 244])
def test_every_table_fits_its_page(tmp_path, points):
    tables = "\n".join(table.latex(points / 72.27) for table in TABLES.values())
    start = rf"\documentclass{{article}}\textwidth={points}pt\begin{{document}}"
    (tmp_path / "paper.tex").write_text(f"{start}\n{tables}\\end{{document}}", encoding="utf-8")
    arguments = ["pdflatex", "-halt-on-error", "-no-shell-escape", "paper"]
    env = os.environ | {"TEXMFVAR": str(tmp_path)}
    done = subprocess.run(arguments, cwd=tmp_path, env=env, input=b"", capture_output=True)
    assert done.returncode == 0, done.stdout
    assert b"Overfull" not in done.stdout


def test_splitting_loses_no_number():
    assert TABLES["wide"].latex(3.4).count(r"0.9970 \ensuremath{\pm} 0.0009") == 3
    assert TABLES["tall"].latex().count(r"0.9970 \ensuremath{\pm} 0.0009") == 120


@pytest.mark.parametrize(
    ("mean", "ci95", "text"),
    [
        (0.123456, 0.0349, "0.123 ± 0.035"),
        (0.123456, 0.036, "0.12 ± 0.04"),
        (3.2e-7, 1.1e-8, "0.000000320 ± 0.000000011"),
        (36.2, 39.6, "36 ± 40"),
        (-0.0001, 0.2, "0.00 ± 0.20"),
        (0.3, 1e-17, "0.3 ± 0"),
        (187.6543, None, "187.7"),
    ],
)
def test_digits_suit_the_interval(mean, ci95, text):
    assert suited(mean, ci95) == text
