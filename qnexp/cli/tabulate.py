"""`qnexp tabulate`: list the paths that a config needs, or fill a table with them.

The simulator is imported late, so that --help and typos answer at once.
"""

from __future__ import annotations

import argparse
import sys
from contextlib import suppress
from functools import partial
from io import BytesIO
from itertools import permutations
from pathlib import Path
from typing import TYPE_CHECKING

import qnexp
from qnexp.cli.app import run_app
from qnexp.errors import InputError
from qnexp.storing import replacing

if TYPE_CHECKING:
    import polars as pl

    from qnexp.physics.table import Filling
    from qnexp.sweeps.order import Order
    from qnexp.sweeps.preparing import Setup

_MOST_PATHS = 500_000
_EXAMPLES = """\
Other arguments are those of qnexp, including --multirun. The paths that a config
needs are those that its own run asks for, and the cheapest few between all pairs of nodes.

examples:
  qnexp tabulate --table samples.csv scheduler=milp
  qnexp physics=table physics.path=samples.csv scheduler=milp

  qnexp tabulate --list paths.csv topology=ws10
"""


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="qnexp tabulate",
        usage="%(prog)s [--table FILE] [--list FILE] [--per-pair K] [overrides]",
        description="Fill a table for physics=table from any other physics, or list its paths.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add, path = parser.add_argument, lambda text: Path(text).expanduser()
    add("--table", type=path, metavar="FILE", help="the table to make or extend (CSV or .parquet)")
    add("--list", type=path, metavar="FILE", help="only list, in FILE, the paths that it lacks")
    add("--per-pair", type=int, default=8, metavar="K", help="cheapest paths per pair (default 8)")
    flags, others = parser.parse_known_args()
    if not (flags.table or flags.list):
        parser.error("give --table FILE to fill a table, or --list FILE to list its paths")
    written = flags.list or flags.table
    if written.is_dir() or written.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".gz"):
        parser.error(f"{written}: must be a file that can be written as CSV or .parquet")
    sys.argv[1:] = [text for text in others if not text.startswith("hydra.job.chdir=")]
    run_app(partial(_tabulate, flags), resumable=False)


def _tabulate(flags: argparse.Namespace, order: Order) -> None:
    from filelock import FileLock

    from qnexp.physics.table import Filling, SampleTable
    from qnexp.sweeps.preparing import Setup

    is_table = order.config["physics"].get("_target_") == "qnexp.TablePhysics"
    if is_table or not isinstance((setup := Setup(order)).scenario.physics, qnexp.Physics):
        raise InputError(
            "this physics cannot fill a table, which holds a path's outcomes under the paper's "
            "attempts and slots. Run it directly, or choose another physics, such as paper"
        )
    physics, nodes = setup.scenario.physics, len(setup.scenario.network.nodes)
    if not 0 <= (per_pair := flags.per_pair) <= (most := _MOST_PATHS // (nodes * (nodes - 1))):
        raise InputError(
            f"--per-pair {per_pair}: must be from 0 to {most} on {nodes:,} nodes, to stay within "
            f"{_MOST_PATHS:,} paths. With 0, the table holds just what this config's run asks for"
        )
    file = flags.list or flags.table
    file.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(file.with_name(f".{file.name}.lock")):  # A sweep's runs take turns.
        table = SampleTable(flags.table if flags.list or file.exists() else None)
        hardware = {key: getattr(physics, key) for key in qnexp.Physics.model_fields}
        filling = Filling(**hardware, back_end=physics, table=table)
        (_list if flags.list else _fill)(setup, filling, file, per_pair)


def _list(setup: Setup, filling: Filling, file: Path, per_pair: int) -> None:
    earlier = _read(file, like=filling.table.listing())
    if file.exists() and earlier is None:
        raise InputError(f"--list {file}: exists and is not a list of paths; choose another name")
    _ask_for_paths(setup, filling, per_pair)
    paths = filling.table.listing()
    if setup.order.sweep and earlier is not None:
        paths = earlier.vstack(paths).unique("nodes", keep="last", maintain_order=True)
        paths = paths.join(filling.table.rows, on="nodes", how="anti", maintain_order="left")
    _write(paths, file)
    print(f"{file}: {paths.height:,} paths need samples", flush=True)


def _fill(setup: Setup, filling: Filling, file: Path, per_pair: int) -> None:
    table, made_by = filling.table, filling.made_by
    makers = set(table.rows["made_by"].unique())
    if table.file and (makers != {made_by} or _read(file, like=table.rows) is None):
        raise InputError(
            f"{file} was filled elsewhere, or under other physics settings than {made_by}. Repeat "
            "its settings, choose another --table, or add --list FILE to get the paths it lacks"
        )
    try:
        _ask_for_paths(setup, filling, per_pair)
    except KeyboardInterrupt:  # A slow back end's work is kept for the next call.
        if table.added:
            _write(table.all_rows(made_by), file)
        raise
    _write(rows := table.all_rows(made_by), file)
    total = rows["nodes"].n_unique()
    print(f"{file}: added {len(table.added):,} paths, {total:,} in all", flush=True)


def _ask_for_paths(setup: Setup, filling: Filling, per_pair: int) -> None:
    """Schedulers that route on what is left can ask for any path, so only a run can tell which."""
    from tqdm import tqdm

    from qnexp.routing.router import Router
    from qnexp.runs.run import Run
    from qnexp.simulation.recording import TableStore

    scenario = setup.scenario.model_copy(update={"physics": filling})
    progress = sys.stderr.isatty() and not setup.order.sweep
    Run(scenario, setup.scheduler, TableStore()).execute(progress)
    router = Router(scenario.network, filling)
    pairs = list(permutations(range(len(scenario.network.nodes)), 2)) if per_pair else []
    for source, destination in tqdm(pairs, unit="pair", leave=False, disable=not progress):
        for path in router.candidates(source, destination, per_pair):
            filling.law(path.chain)


def _read(file: Path, like: pl.DataFrame) -> pl.DataFrame | None:
    """The file's rows, if it exists and is as `_write` leaves a table with those columns."""
    import polars as pl

    read_csv = partial(pl.read_csv, schema_overrides=like.schema)
    with suppress(OSError, pl.exceptions.PolarsError):
        rows = (pl.read_parquet if file.suffix == ".parquet" else read_csv)(file, glob=False)
        return rows if rows.schema == like.schema else None
    return None


def _write(rows: pl.DataFrame, file: Path) -> None:
    from qnexp.formats.table import write_csv

    with replacing(file) as unfinished:
        if file.suffix == ".parquet":
            rows.write_parquet(content := BytesIO())  # Polars would hide why a write failed.
            unfinished.write_bytes(content.getbuffer())
        else:
            write_csv(rows, unfinished)
