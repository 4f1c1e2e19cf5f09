"""Disks that are full, homes that cannot be written, and shells that commands are pasted into."""

import gc
import io
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import Mock

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

import qnexp
from qnexp import shell
from qnexp.shell import override
from qnexp.sweeps.composing import Composer
from qnexp.sweeps.overrides import as_meant, parse, swept
from tests.commands import refusal


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize(
    "file", ["paths.parquet", "links.csv", ".network.json.partial", ".summary.json.partial"]
)
def test_a_full_disk_is_named_and_leaves_an_unfinished_run(tmp_path, monkeypatch, file):
    monkeypatch.chdir(tmp_path)
    sweep = "slots=5", "figures=false", "hydra.sweep.dir=.", "hydra.sweep.subdir=run"
    qnexp.sweep(*sweep, progress=False)
    (tmp_path / "run" / file).unlink(missing_ok=True)
    (tmp_path / "run" / file).symlink_to("/dev/full")
    (tmp_path / "run/summary.json").unlink()
    with pytest.raises(qnexp.InputError, match="No space left on device"):
        qnexp.sweep(*sweep, progress=False)
    with pytest.raises(qnexp.InputError, match="unfinished"):
        qnexp.load_run(tmp_path / "run")


def test_caches_go_to_a_private_folder_only_without_a_home(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path), "WANDB_DATA_DIR": "chosen"})
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    shell.find_room_for_caches()
    assert len(os.environ) == 2

    os.environ["HOME"] = os.devnull
    (open_to_all := tmp_path / f"qnexp-{os.getuid()}").mkdir()
    open_to_all.chmod(0o777)
    shell.find_room_for_caches()
    assert os.environ["WANDB_DATA_DIR"] == "chosen"
    (folder,) = {Path(os.environ[name]).parent for name in ("MPLCONFIGDIR", "QNEXP_CACHE_DIR")}
    assert (folder.parent, folder.stat().st_mode & 0o777) == (tmp_path, 0o700)


@pytest.mark.parametrize("text", ["a b", "a,b", "é (2)", 'it\'s "x"', "C:\\a\\", "${x}", "a=b"])
def test_hydra_reads_an_override_back_as_it_was(text):
    (parsed,) = OverridesParser.create().parse_overrides([override("key", text)])
    assert OmegaConf.create({"key": parsed.value()}).key == text


def test_the_advised_command_resumes_a_sweep_when_pasted(tmp_path):
    (tmp_path / "it's.csv").write_text("source,target,length_km\na,b,-1\n")
    sweep = "-m", "topology=file", "topology.path=it's.csv", "slots=2", "figures=false"
    advice = refusal(*sweep, "hydra.sweep.dir=my (first) sweep", cwd=tmp_path).splitlines()[-1]
    assert "topology=file" in shlex.split(advice)
    (tmp_path / "it's.csv").write_text("source,target,length_km\na,b,1\n")
    subprocess.run(advice, shell=True, cwd=tmp_path, check=True)
    assert len(list(tmp_path.glob("my (first) sweep/*/summary.json"))) == 1


@pytest.mark.parametrize(
    "names",
    [
        [r"\\server\share\net.csv"],
        [r"\\server\my share\é.csv", r"\\?\C:\b.csv"],
        [r"C:\data\(old)\[1].csv"],
        ["s/scheduler=ppo,ppo.seed=1/policy.ckpt", "s/scheduler=ppo,ppo.seed=2/policy.ckpt"],
    ],
)
def test_a_typed_path_reaches_its_run_as_it_was(names):
    runs = swept(as_meant(f"topology.path={','.join(names)}"), Composer())
    assert [parse(run).value() for run in runs] == names


def test_output_that_is_redirected_keeps_every_sign(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(shell, "logging", Mock())  # Leaves the tests' own logging alone.
    shell.show_messages()
    print("−6 ± 1 µs ≥ Ł", flush=True)
    assert stream.buffer.getvalue().decode() == "−6 ± 1 µs ≥ Ł\n"


def test_a_run_leaves_the_garbage_collector_as_it_found_it():
    before = gc.get_threshold()
    qnexp.simulate(qnexp.Grid(), slots=3)
    assert gc.get_threshold() == before
