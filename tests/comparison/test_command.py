"""The command and its files, on runs whose names mean something in HTML, LaTeX and spreadsheets."""

import csv
import json
import os
import shutil
import subprocess

import pytest

import qnexp
from qnexp.runs.directory import save_run
from tests.commands import command, refusal

NAMES = ["=SUM(A1)", "[_a] 50% $x^{2}$ \\b & c#~--`|", '<img src=x onerror="document.title=1">']
OFFLINE_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    """The directory that the command wrote, and what it printed."""
    cwd, network = tmp_path_factory.mktemp("compared"), qnexp.paper_network("ws10")
    for number, name in enumerate(NAMES):
        for rate in (2, 4):
            for seed in (0, 1):
                arrivals = qnexp.Poisson(rate=rate)
                scheduler = qnexp.Milp(candidates=1) if number else qnexp.Milp()
                result = qnexp.simulate(network, scheduler, arrivals=arrivals, slots=60, seed=seed)
                result.settings["scheduler"] = name
                save_run(result, cwd / "runs" / f"{number}{rate}{seed}", figures=False)
    (cwd / "runs" / "killed").mkdir()
    shutil.copy(cwd / "runs/020/run.json", cwd / "runs" / "killed")
    arguments = ("runs", "--baseline", NAMES[0], "--wandb-mode", "offline")
    done = command(*arguments, cwd=cwd, module="qnexp.compare")
    (report,) = cwd.glob("outputs/*/*/report.html")
    return report.parent, done


def test_it_prints_the_tables_and_lists_what_it_skipped(compared):
    out, done = compared
    verdict, table = done.stdout.split("\n\n")[:2]
    assert all(name in verdict for name in NAMES)
    assert table.startswith("Means ± 95% intervals over seed, of 2 runs each\n")
    assert table.count(NAMES[2]) == 2
    assert done.stdout.rstrip().endswith(f"{out.name}/report.html")
    assert "killed is an unfinished run" in done.stderr


def test_every_figure_comes_as_png_and_pdf(compared):
    out, _ = compared
    for name in ("tradeoff", "delays", "delays_tail", "windows", "sweep_arrivals.rate"):
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")


def test_names_are_no_formulas_in_the_csv(compared):
    with (compared[0] / "comparison.csv").open(encoding="utf-8") as file:
        assert {row["scheduler"] for row in csv.DictReader(file)} == {"'" + NAMES[0], *NAMES[1:]}


def test_the_table_reaches_wandb(compared):
    out, _ = compared
    (file,) = out.glob("wandb/offline-run-*/files/media/table/comparison*.json")
    table, frame = json.loads(file.read_text()), qnexp.compare_runs(out.parents[2] / "runs")
    assert table["columns"] == frame.columns
    assert [row[frame.columns.index("succeeded")] for row in table["data"]] == [*frame["succeeded"]]
    images = out.glob("wandb/offline-run-*/files/media/images/**/*.png")
    assert len(list(images)) == len(list(out.glob("*.png")))


def pdf_text(file):
    return subprocess.check_output(["pdftotext", "-layout", file, "-"], encoding="utf-8")


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs poppler's pdftotext")
def test_figures_show_names_and_ticks_as_plain_text(compared):
    text = pdf_text(compared[0] / "delays.pdf")
    assert all(name in text for name in NAMES)
    assert "mathdefault" not in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_table_compiles_without_packages(compared, tmp_path):
    shutil.copy(compared[0] / "comparison.tex", tmp_path)
    paper = r"\documentclass{article}\begin{document}\input{comparison}\end{document}"
    (tmp_path / "paper.tex").write_text(paper)
    arguments = ["pdflatex", "-halt-on-error", "-no-shell-escape", "paper"]
    env = os.environ | {"TEXMFVAR": str(tmp_path)}
    done = subprocess.run(arguments, cwd=tmp_path, env=env, input=b"", capture_output=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_the_report_works_alone_in_a_browser(compared, tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    address = shutil.copy(compared[0] / "report.html", tmp_path / "report.html").as_uri()
    with playwright.sync_playwright() as driver:
        chromium = shutil.which("chromium")
        browser = driver.chromium.launch(executable_path=chromium, args=OFFLINE_FLAGS)
        page = browser.new_page(offline=True, viewport={"width": 400, "height": 800})
        requests, complaints = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(address)
        assert [url for url in requests if not url.startswith("data:")] == [address]
        assert not complaints
        assert page.title() == "Comparison of 12 runs"
        assert set(NAMES) < set(page.locator("td").all_inner_texts())
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 5
        assert page.locator("h2").first.inner_text() == "Result"
        assert page.locator("table:visible").count() == page.locator("img:visible").count() == 1
        assert page.evaluate("document.documentElement.scrollWidth") <= 400
        setting = page.get_by_role("cell", name="physics.slot_us")
        assert not setting.is_visible()
        page.get_by_text("Settings", exact=True).click()
        assert setting.is_visible()
        assert page.get_by_text("killed is an unfinished run").is_visible()
        browser.close()


def test_a_file_of_the_users_is_never_overwritten(add_run, tmp_path):
    add_run()
    (tmp_path / "report.html").write_text("mine")
    message = refusal("runs", "--out", ".", cwd=tmp_path, module="qnexp.compare")
    assert "report.html would be overwritten" in message
    assert (tmp_path / "report.html").read_text() == "mine"
