"""Tries qnexp on other versions of Python: the main job, a parallel sweep and a comparison.

    python scripts/check_pythons.py                # 3.11 to the newest that qnexp was tried on
    python scripts/check_pythons.py 3.15
    python scripts/check_pythons.py --numpy-1 3.12 # the environment that NetSquid needs

Each version is taken from the PATH, or else installed from conda-forge by micromamba. qnexp is
installed with its core dependencies, at the newest releases that the version allows.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parents[1]
VERSIONS = ("3.11", "3.12", "3.13", "3.14", "3.15")
MAIN_JOB = "scheduler=milp topology=rgg20 hydra.run.dir=main"
SWEEP = (
    "-m physics=paper,repeater scheduler=edf,max_success seed=0,1 slots=20 figures=false "
    "hydra/launcher=joblib hydra.launcher.n_jobs=2 hydra.sweep.dir=sweep"
)


class NotInstalledError(Exception):
    """The version, or a dependency for it, is not to be had. That is no fault of qnexp's."""


def installed(version: str, folder: Path, numpy_1: bool) -> Path:
    """The Python of a new environment that holds qnexp."""
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    found = shutil.which(f"python{version}")
    if not (python.exists() or (found and succeeds(found, "-m", "venv", folder))):
        create = "create", "-qy", "-p", folder, "--override-channels", "-c", "conda-forge"
        if not succeeds("micromamba", *create, f"python={version}", "pip"):
            raise NotInstalledError("neither the PATH nor micromamba has it")
        python = folder / "python" if os.name == "nt" else python
    pip = python, "-m", "pip", "install", "--quiet", "--no-compile", "--prefer-binary"
    if not succeeds(*pip, ROOT, *["numpy<2"] * numpy_1, aloud=True):
        raise NotInstalledError("pip could not install the dependencies")
    return python


def succeeds(*command: object, aloud: bool = False) -> bool:
    try:
        subprocess.run(list(map(str, command)), capture_output=not aloud, check=True)
    except (OSError, subprocess.CalledProcessError):
        return False
    return True


def check(python: Path, folder: Path, main_only: bool) -> str:
    def qnexp(line: str) -> None:
        command = [python, "-m", "qnexp", *line.split()]
        subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=True)

    qnexp(MAIN_JOB)
    succeeded = json.loads((folder / "main/summary.json").read_bytes())["succeeded"]
    assert succeeded > 5000, succeeded
    if not main_only:
        qnexp("--hydra-help")
        qnexp(SWEEP)
        assert len(list(folder.glob("sweep/*/summary.json"))) == 8
        qnexp("compare sweep --out comparison")
        assert (folder / "comparison/report.html").exists()
    versions = json.loads((folder / "main/run.json").read_bytes())["versions"]
    return f"Python {versions['python']}, NumPy {versions['numpy']}, {succeeded:,} successes"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("versions", nargs="*", default=VERSIONS)
    parser.add_argument("--numpy-1", action="store_true", help="hold NumPy below 2")
    parser.add_argument("--main-job", action="store_true", help="run nothing else")
    parser.add_argument("--if-available", action="store_true", help="skip what cannot be installed")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the environments there")
    flags = parser.parse_args()
    os.environ.pop("PYTHONPATH", None)  # The installed copy is what is tried.
    os.environ |= {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
    failed = False
    for version in flags.versions:
        with TemporaryDirectory() as scratch:
            try:
                folder = Path(flags.keep or scratch, version + "-numpy-1" * flags.numpy_1)
                python = installed(version, folder.absolute(), flags.numpy_1)
                print(f"ok: {check(python, Path(scratch), flags.main_job)}", flush=True)
            except NotInstalledError as error:
                print(f"skipped: Python {version}: {error}", flush=True)
                failed |= not flags.if_available
            except subprocess.CalledProcessError as error:
                print(f"FAILED: Python {version}: qnexp {' '.join(error.cmd[3:])}", flush=True)
                failed = True
    sys.exit(failed)


if __name__ == "__main__":
    main()
