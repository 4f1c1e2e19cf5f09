"""The package as users get it, run from another directory."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import qnexp

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip"]
OFFLINE = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]


def wheel(folder):
    subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, ROOT], check=True)
    return next(folder.glob("qnexp-*.whl"))


def git_url(folder):
    if not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_copy_runs_the_main_job_flows_and_a_plan(source, tmp_path):
    site = tmp_path / "site"
    subprocess.run([*PIP, "install", *OFFLINE, "--target", site, source(tmp_path)], check=True)
    # A new copy compiles all its kernels, which is quicker without optimizing them.
    env = os.environ | {"PYTHONPATH": str(site), "NUMBA_OPT": "0"}
    script = [sys.executable, site / "bin/qnexp", "scheduler=milp", "topology=rgg20"]
    subprocess.run([*script, "hydra.run.dir=run"], cwd=tmp_path, env=env, check=True)
    assert qnexp.load_run(tmp_path / "run").summary["succeeded"] > 5000
    surfnet = "topology=topohub topology.name=topozoo/Surfnet arrivals=flows"
    sites = "arrivals.sites=[Amsterdam,Delft,Groningen,Maastricht]"
    real = [*script[:2], *surfnet.split(), sites, "slots=200", "hydra.run.dir=surfnet"]
    subprocess.run(real, cwd=tmp_path, env=env, check=True)
    assert qnexp.load_run(tmp_path / "surfnet").summary["key_bits_per_s"] > 100
    line = "topology=line topology.nodes=5 topology.lengths_km=30 arrivals=flows slots=100"
    target = "--until", "min_flow_key_bits_per_s>=20", "--out", "plan", "arrivals.sites=[0,4]"
    subprocess.run([*script[:2], "plan", *target, *line.split()], cwd=tmp_path, env=env, check=True)
    assert json.loads((tmp_path / "plan/plan.json").read_bytes())["repeaters"]

    sources = subprocess.check_output([*script, "--info", "searchpath"], cwd=tmp_path, env=env)
    assert str(site / "qnexp/conf").encode() in sources
    data = [
        file for file in (ROOT / "qnexp").rglob("*.*") if file.suffix in (".csv", ".html", ".pyi")
    ]
    assert [file for file in data if not (site / file.relative_to(ROOT)).exists()] == []
