"""`qnexp tabulate`: list the paths that a config needs, or fill a table with them.

The simulator is imported late, so that --help and typos answer at once.
"""

from __future__ import annotations

import argparse
import logging
import shutil
import sys
from contextlib import chdir
from functools import partial
from io import BytesIO
from itertools import groupby, islice, permutations
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from qnexp.cli.app import run_app
from qnexp.errors import InputError

if TYPE_CHECKING:
    import polars as pl

    from qnexp.physics.table import Filling
    from qnexp.sweeps.order import Order
    from qnexp.sweeps.preparing import Setup

log = logging.getLogger(__name__)

_MOST_PATHS = 500_000
_EXAMPLES = """\
Other arguments are those of qnexp, including --multirun. The paths that a config
needs are those that its own run asks for, and the cheapest few between all pairs of nodes.

examples:
  qnexp tabulate --table samples.csv scheduler=milp
  qnexp physics=table physics.path=samples.csv scheduler=milp

  qnexp tabulate --list paths.csv topology=ws10
"""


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
    written = flags.list or flags.table
    if written.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".gz"):
        parser.error(f"{written}: the file is written anew, so it must be CSV or .parquet")
    if flags.per_pair < 0:
        parser.error(f"--per-pair {flags.per_pair}: must be 0 or more")
    return flags, others


def main() -> None:
    flags, others = _parse_flags()
    sys.argv[1:] = [text for text in others if not text.startswith("hydra.job.chdir=")]
    with TemporaryDirectory() as scratch:  # Hydra insists on a run directory.
        run_app(partial(_tabulate, flags), resumable=False, directory=Path(scratch, "run"))


def _tabulate(flags: argparse.Namespace, order: Order) -> None:
    from filelock import FileLock

    from qnexp.sweeps.preparing import set_up

    table_file, list_file, per_pair = flags.table, flags.list, flags.per_pair
    if order.config["physics"].get("_target_") == "qnexp.TablePhysics":
        raise InputError(
            "physics=table has nothing to fill a table from. Name the table with --table FILE, "
            "and choose another physics, such as paper"
        )
    setup = set_up(order)
    _check(setup, per_pair)
    target = list_file or table_file
    with chdir(order.cwd):
        if target.is_dir():
            raise InputError(f"{target}: is a directory, not a file")
        target.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(target.with_name(f".{target.name}.lock")):  # A sweep's runs take turns.
            if list_file:
                _list(setup, table_file, list_file, per_pair)
            else:
                _fill(setup, target, per_pair)


def _check(setup: Setup, per_pair: int) -> None:
    from qnexp.physics.table import Filling

    Filling(setup.scenario.physics, None)  # Refuses a physics that no table can hold.
    if _changes_fibres(setup):
        raise InputError(
            f"dynamics={setup.options['dynamics']} changes the links' fibres during the run, and a "
            "table holds one state of the network. Run it with the back end itself, or choose "
            "dynamics=static or outages"
        )
    nodes = len(setup.scenario.network.nodes)
    if per_pair > (most := _MOST_PATHS // (nodes * (nodes - 1))):
        raise InputError(
            f"--per-pair {per_pair}: must be at most {most} on {nodes:,} nodes, to stay within "
            f"{_MOST_PATHS:,} paths. With 0, the table holds just what this config's run asks for"
        )


def _changes_fibres(setup: Setup) -> bool:
    import numpy as np

    scenario, network = setup.scenario, setup.scenario.network
    states = islice(scenario.dynamics.states(network, np.random.default_rng(0)), scenario.slots)
    return any(
        not np.array_equal(getattr(state, name), getattr(network, name))
        for state, _ in groupby(states)
        for name in ("length_km", "attenuation_db_km")
    )


def _list(setup: Setup, table_file: Path | None, file: Path, per_pair: int) -> None:
    import polars as pl

    from qnexp.physics.table import LIST_SCHEMA, Filling, SampleTable

    if file.exists() and _headings(file) != list(LIST_SCHEMA):
        raise InputError(f"--list {file}: exists and is not a list of paths; choose another name")
    table = SampleTable(table_file) if table_file else None
    filling = Filling(setup.scenario.physics, table)
    _ask_for_paths(setup, filling, per_pair)
    paths = filling.listing()
    if setup.order.sweep and file.exists():
        read = pl.read_parquet if _is_parquet(file) else partial(pl.read_csv, schema=LIST_SCHEMA)
        earlier = read(file, glob=False)
        paths = pl.concat([earlier, paths]).unique("nodes", keep="last", maintain_order=True)
        if table:
            paths = paths.join(table.rows, on="nodes", how="anti", maintain_order="left")
    _write(paths, file)
    print(f"{file}: {paths.height:,} paths need samples", flush=True)


def _fill(setup: Setup, file: Path, per_pair: int) -> None:
    from qnexp.physics.table import Filling, SampleTable

    table = SampleTable(file) if file.exists() else None
    filling = Filling(setup.scenario.physics, table)
    makers = set(table.rows["made_by"].unique()) if table else set()
    if others := makers - {None, filling.made_by}:
        raise InputError(
            f"{file} was filled under other physics settings ({min(others)}, now "
            f"{filling.made_by}). Repeat those settings, or choose another --table"
        )
    try:
        _ask_for_paths(setup, filling, per_pair)
    except KeyboardInterrupt:  # A slow back end's work is kept for the next call.
        _save(filling, file, mixed=None in makers)
        raise
    _save(filling, file, mixed=None in makers)


def _ask_for_paths(setup: Setup, filling: Filling, per_pair: int) -> None:
    """Schedulers that route on what is left can ask for any path, so only a run can tell which."""
    from tqdm import tqdm

    from qnexp.routing.router import Router
    from qnexp.runs.run import Run
    from qnexp.simulation.recording import DiskStore

    scenario = setup.scenario.model_copy(update={"physics": filling.physics})
    progress = sys.stderr.isatty() and not setup.order.sweep
    with TemporaryDirectory() as scratch:
        Run(scenario, setup.scheduler, DiskStore(Path(scratch))).execute(progress)
    if per_pair:
        router = Router(scenario.network, filling.physics)
        pairs = list(permutations(range(len(scenario.network.nodes)), 2))
        for source, destination in tqdm(pairs, unit="pair", leave=False, disable=not progress):
            for path in router.candidates(source, destination, per_pair):
                filling.law(path.chain)


def _save(filling: Filling, file: Path, mixed: bool) -> None:
    from qnexp.physics.table import COLUMNS

    rows = filling.rows()
    if filling.missing:
        if mixed:
            log.warning("%s now mixes your samples with those marked %s", file, filling.made_by)
        if file.exists() and _headings(file) != [column.name for column in COLUMNS]:
            _keep_original(file)
        _write(rows, file)
    total = rows["nodes"].n_unique()
    print(f"{file}: added {len(filling.missing):,} paths, {total:,} in all", flush=True)


def _keep_original(file: Path) -> None:
    """Rewriting a file of another layout would lose its other columns."""
    copy = file
    while copy.exists():
        copy = copy.with_name(f"{copy.name}.orig")
    shutil.copy2(file, copy)
    log.info("%s is rewritten with qnexp's columns; the original is now %s", file, copy)


def _write(rows: pl.DataFrame, file: Path) -> None:
    """All of it or nothing."""
    from qnexp.formats.table import write_csv

    unfinished = file.with_name(f".{file.name}.part")
    try:
        if file.suffix == ".parquet":
            rows.write_parquet(content := BytesIO())  # Polars would hide why a write failed.
            unfinished.write_bytes(content.getbuffer())
        else:
            write_csv(rows, unfinished)
        unfinished.replace(file)
    finally:
        unfinished.unlink(missing_ok=True)


def _is_parquet(file: Path) -> bool:
    with file.open("rb") as content:
        return content.read(4) == b"PAR1"


def _headings(file: Path) -> list[str]:
    import polars as pl

    if _is_parquet(file):
        return pl.scan_parquet(file, glob=False).collect_schema().names()
    with file.open(encoding="utf-8", errors="replace") as lines:
        return lines.readline().strip().split(",")
