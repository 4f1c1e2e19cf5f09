"""`qnexp tabulate`: list the paths that a config needs, or fill a table with them.

The simulator is imported late, so that --help and typos answer at once.
"""

from __future__ import annotations

import argparse
import logging
import shutil
import sys
from contextlib import suppress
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

_MOST_PATHS, _OF_A_FIBRE = 500_000, ("length_km", "attenuation_db_km")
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
    run_app(partial(_tabulate, flags), resumable=False)


def _tabulate(flags: argparse.Namespace, order: Order) -> None:
    from filelock import FileLock

    from qnexp.physics.table import Filling
    from qnexp.sweeps.preparing import Setup

    if order.config["physics"].get("_target_") == "qnexp.TablePhysics":
        raise InputError(
            "physics=table has nothing to fill a table from. Name the table with --table FILE, "
            "and choose another physics, such as paper"
        )
    setup, file = Setup(order), flags.list or flags.table
    Filling.of(setup.scenario.physics, None)  # Refuses a physics that no table can hold.
    _check(setup, flags.per_pair)
    if file.is_dir():
        raise InputError(f"{file}: is a directory, not a file")
    file.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(file.with_name(f".{file.name}.lock")):  # A sweep's runs take turns.
        table = flags.table if flags.list or file.exists() else None
        filling = Filling.of(setup.scenario.physics, table)
        (_list if flags.list else _fill)(setup, filling, file, flags.per_pair)


def _check(setup: Setup, per_pair: int) -> None:
    from qnexp.randomness import Stream, generator

    scenario, network = setup.scenario, setup.scenario.network
    states = scenario.dynamics.states(network, generator(0, Stream.DYNAMICS))
    for state, _ in groupby(islice(states, scenario.slots)):
        if any((getattr(state, name) != getattr(network, name)).any() for name in _OF_A_FIBRE):
            raise InputError(
                f"dynamics={setup.options['dynamics']} changes the links' fibres during the run, "
                "and a table holds one state of the network. Run it with the back end itself, or "
                "choose dynamics=static or outages"
            )
    nodes = len(network.nodes)
    if per_pair > (most := _MOST_PATHS // (nodes * (nodes - 1))):
        raise InputError(
            f"--per-pair {per_pair}: must be at most {most} on {nodes:,} nodes, to stay within "
            f"{_MOST_PATHS:,} paths. With 0, the table holds just what this config's run asks for"
        )


def _list(setup: Setup, filling: Filling, file: Path, per_pair: int) -> None:
    earlier = _read(file, like=filling.listing())
    if file.exists() and earlier is None:
        raise InputError(f"--list {file}: exists and is not a list of paths; choose another name")
    _ask_for_paths(setup, filling, per_pair)
    paths = filling.listing()
    if setup.order.sweep and earlier is not None:
        paths = earlier.vstack(paths).unique("nodes", keep="last", maintain_order=True)
        paths = paths.join(filling.table.rows, on="nodes", how="anti", maintain_order="left")
    _write(paths, file)
    print(f"{file}: {paths.height:,} paths need samples", flush=True)


def _fill(setup: Setup, filling: Filling, file: Path, per_pair: int) -> None:
    if others := set(filling.table.rows["made_by"].unique()) - {None, filling.made_by}:
        raise InputError(
            f"{file} was filled under other physics settings ({min(others)}, now "
            f"{filling.made_by}). Repeat those settings, or choose another --table"
        )
    try:
        _ask_for_paths(setup, filling, per_pair)
    except KeyboardInterrupt:  # A slow back end's work is kept for the next call.
        _save(filling, file)
        raise
    _save(filling, file)


def _ask_for_paths(setup: Setup, filling: Filling, per_pair: int) -> None:
    """Schedulers that route on what is left can ask for any path, so only a run can tell which."""
    from tqdm import tqdm

    from qnexp.routing.router import Router
    from qnexp.runs.run import Run
    from qnexp.simulation.recording import DiskStore

    scenario = setup.scenario.model_copy(update={"physics": filling})
    progress = sys.stderr.isatty() and not setup.order.sweep
    with TemporaryDirectory() as scratch:
        Run(scenario, setup.scheduler, DiskStore(Path(scratch))).execute(progress)
    router = Router(scenario.network, filling)
    pairs = list(permutations(range(len(scenario.network.nodes)), 2)) if per_pair else []
    for source, destination in tqdm(pairs, unit="pair", leave=False, disable=not progress):
        for path in router.candidates(source, destination, per_pair):
            filling.law(path.chain)


def _save(filling: Filling, file: Path) -> None:
    rows = filling.rows()
    if filling.missing:
        if rows["made_by"].has_nulls():
            log.warning("%s now mixes your samples with those marked %s", file, filling.made_by)
        if file.exists() and _read(file, like=rows) is None:  # Its other columns would be lost.
            copy = file
            while copy.exists():
                copy = copy.with_name(f"{copy.name}.orig")
            shutil.copy2(file, copy)
            log.info("%s is rewritten with qnexp's columns; the original is now %s", file, copy)
        _write(rows, file)
    total = rows["nodes"].n_unique()
    print(f"{file}: added {len(filling.missing):,} paths, {total:,} in all", flush=True)


def _read(file: Path, like: pl.DataFrame) -> pl.DataFrame | None:
    """The file's rows, if it exists and is as `_write` leaves a table with those columns."""
    import polars as pl

    read_csv = partial(pl.read_csv, schema_overrides=like.schema)
    with suppress(OSError, pl.exceptions.PolarsError):
        rows = (pl.read_parquet if file.suffix == ".parquet" else read_csv)(file, glob=False)
        return rows if rows.schema == like.schema else None
    return None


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
