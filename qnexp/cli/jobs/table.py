"""The tabulate job: find the paths that a config needs, then write them or their samples."""

import logging
import shutil
import sys
from io import BytesIO
from itertools import permutations
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl
from filelock import FileLock
from omegaconf import DictConfig
from tqdm import tqdm

from qnexp.cli.build import Job, build_job
from qnexp.cli.task import in_sweep
from qnexp.errors import InputError
from qnexp.files.spreadsheet import write_csv
from qnexp.files.table import PARQUET_MARK
from qnexp.network.dynamics import Drift
from qnexp.physics.filling import LIST_SCHEMA, Filling
from qnexp.physics.memoryless import Physics
from qnexp.physics.samples import COLUMNS, SampleTable
from qnexp.routing.router import Router
from qnexp.runs.run import Run
from qnexp.simulation.recording import DiskStore

log = logging.getLogger(__name__)

_MOST_PATHS = 500_000


def tabulate_job(
    config: DictConfig, table_file: Path | None, list_file: Path | None, per_pair: int
) -> None:
    if config.physics.get("_target_") == "qnexp.TablePhysics":
        raise InputError(
            "physics=table has nothing to fill a table from. Name the table with --table FILE, "
            "and choose another physics, such as paper"
        )
    job = build_job(config)
    _check(job, per_pair)
    target = list_file or table_file
    assert target
    if target.is_dir():
        raise InputError(f"{target}: is a directory, not a file")
    target.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(target.with_name(f".{target.name}.lock")):  # A sweep's jobs take turns.
        if list_file:
            _list(job, table_file, list_file, per_pair)
        else:
            _fill(job, target, per_pair)


def _back_end(job: Job) -> Physics:
    if not isinstance(job.scenario.physics, Physics):
        raise InputError(
            f"physics={job.options['physics']} cannot fill a table, which holds a path's outcomes "
            "under the paper's attempts and slots. It needs none: run it directly, or choose "
            "physics=paper, ensemble or netsquid"
        )
    return job.scenario.physics


def _check(job: Job, per_pair: int) -> None:
    _back_end(job)
    if isinstance(job.scenario.dynamics, Drift):
        raise InputError(
            "dynamics=drift changes every path in every slot, and a table holds one state of the "
            "network. Run it with the back end itself, or choose dynamics=static or outages"
        )
    nodes = len(job.scenario.network.nodes)
    if per_pair > (most := _MOST_PATHS // (nodes * (nodes - 1))):
        raise InputError(
            f"--per-pair {per_pair}: must be at most {most} on {nodes:,} nodes, to stay within "
            f"{_MOST_PATHS:,} paths. With 0, the table holds just what this config's run asks for"
        )


def _list(job: Job, table_file: Path | None, file: Path, per_pair: int) -> None:
    if file.exists() and _headings(file) != list(LIST_SCHEMA):
        raise InputError(f"--list {file}: exists and is not a list of paths; choose another name")
    table = SampleTable(table_file) if table_file else None
    filling = Filling(_back_end(job), table)
    _ask_for_paths(job, filling, per_pair)
    paths = filling.listing()
    if in_sweep() and file.exists():
        earlier = pl.read_parquet(file, glob=False) if _is_parquet(file) else _read_list(file)
        paths = pl.concat([earlier, paths]).unique("nodes", keep="last", maintain_order=True)
        if table:
            paths = paths.join(table.rows, on="nodes", how="anti", maintain_order="left")
    _write(paths, file)
    print(f"{file}: {paths.height:,} paths need samples", flush=True)


def _fill(job: Job, file: Path, per_pair: int) -> None:
    table = SampleTable(file) if file.exists() else None
    filling = Filling(_back_end(job), table)
    makers = set(table.rows["made_by"].unique()) if table else set()
    if others := makers - {None, filling.made_by}:
        raise InputError(
            f"{file} was filled under other physics settings ({min(others)}, now "
            f"{filling.made_by}). Repeat those settings, or choose another --table"
        )
    try:
        _ask_for_paths(job, filling, per_pair)
    except KeyboardInterrupt:  # A slow back end's work is kept for the next call.
        _save(filling, file, mixed=None in makers)
        raise
    _save(filling, file, mixed=None in makers)


def _ask_for_paths(job: Job, filling: Filling, per_pair: int) -> None:
    """Schedulers that route on what is left can ask for any path, so only a run can tell which."""
    scenario = job.scenario.model_copy(update={"physics": filling.physics})
    progress = sys.stderr.isatty() and not in_sweep()
    with TemporaryDirectory() as scratch:
        Run(scenario, job.scheduler, DiskStore(Path(scratch))).execute(progress)
    if per_pair:
        router = Router(scenario.network, filling.physics)
        pairs = list(permutations(range(len(scenario.network.nodes)), 2))
        for source, destination in tqdm(pairs, unit="pair", leave=False, disable=not progress):
            for path in router.candidates(source, destination, per_pair):
                filling.law(path.chain)


def _save(filling: Filling, file: Path, mixed: bool) -> None:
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


def _read_list(file: Path) -> pl.DataFrame:
    return pl.read_csv(file, schema=LIST_SCHEMA, glob=False)


def _is_parquet(file: Path) -> bool:
    with file.open("rb") as content:
        return content.read(len(PARQUET_MARK)) == PARQUET_MARK


def _headings(file: Path) -> list[str]:
    if _is_parquet(file):
        return list(pl.read_parquet_schema(file))
    with file.open(encoding="utf-8", errors="replace") as lines:
        return lines.readline().strip().split(",")
