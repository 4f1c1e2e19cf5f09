"""`qnexp tabulate`: list the paths that a config needs, or fill a table with them."""

import argparse
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from omegaconf import DictConfig

from qnexp.cli.app import run_app

_EXAMPLES = """\
Other arguments are those of qnexp, including --multirun. The paths that a config
needs are those that its own run asks for, and the cheapest few between all pairs of nodes.

examples:
  qnexp tabulate --table samples.csv scheduler=milp
  qnexp physics=table physics.path=samples.csv scheduler=milp

  qnexp tabulate --list paths.csv topology=ws10
"""


def _tabulate(flags: argparse.Namespace, config: DictConfig, directory: Path) -> None:
    from qnexp.cli.jobs.table import tabulate_job  # Late, so that --help and typos answer at once.

    tabulate_job(config, flags.table, flags.list, flags.per_pair)


def _file(text: str) -> Path:
    return Path(text).expanduser()


def _parse_flags() -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(
        prog="qnexp tabulate",
        usage="%(prog)s [--table FILE] [--list FILE] [--per-pair K] [overrides]",
        description="Fill a table for physics=table from any other physics, or list its paths.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--table", type=_file, metavar="FILE", help="the table to make or extend (CSV or .parquet)")
    add("--list", type=_file, metavar="FILE", help="only list, in FILE, the paths that it lacks")
    add("--per-pair", type=int, default=8, metavar="K", help="cheapest paths per pair (default 8)")
    flags, others = parser.parse_known_args()
    if not (flags.table or flags.list):
        parser.error("give --table FILE to fill a table, or --list FILE to list its paths")
    if flags.table and flags.list and flags.table.resolve() == flags.list.resolve():
        parser.error("--table and --list must be different files")
    if flags.per_pair < 0:
        parser.error(f"--per-pair {flags.per_pair}: must be 0 or more")
    return flags, others


def main() -> None:
    flags, others = _parse_flags()
    # Hydra insists on a run directory, and on overrides that stand together.
    overrides = (at for at, text in enumerate(others) if "=" in text and text[0] != "-")
    first = next(overrides, len(others))
    with TemporaryDirectory() as scratch:
        unwanted = [f"hydra.{kind}.dir='{scratch}/job'" for kind in ("run", "sweep")]
        others = [text for text in others if not text.startswith("hydra.job.chdir=")]
        sys.argv[1:] = [*others[:first], *unwanted, *others[first:]]
        run_app(partial(_tabulate, flags), resumable=False)
