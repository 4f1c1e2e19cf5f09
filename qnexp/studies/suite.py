"""The scenarios that `qnexp evaluate` runs, and the cache of their baselines and ceilings."""

import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from itertools import compress
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import NamedTuple

from platformdirs import user_cache_path

from qnexp import __version__
from qnexp.comparison.ceilings import Ceilings
from qnexp.comparison.runs import read_run
from qnexp.figures.spelling import is_number, is_scheduler_key
from qnexp.identity import digest
from qnexp.runs.data import stamp_of
from qnexp.runs.directory import SUMMARY, is_finished
from qnexp.runs.record import read_json, write_json
from qnexp.runs.result import Result
from qnexp.studies.trials import Run
from qnexp.sweeps.batches import Runner, Trial

VERSION = 2
"""It rises with every change to `SUITE` or to the experiments that it names."""


class Benchmark(NamedTuple):
    """A scenario of the suite. Its name is that of its `experiment` option."""

    metric: str
    slots: int
    quick_slots: int
    baselines: str
    """Split by commas. Each is a scheduler's name, followed by any overrides."""


_REACTING = "qcast,qpass,max_utility scheduler.reroute=true"
_FAIR, _ADMITTING = "max_utility scheduler.alpha=8", "edf scheduler.admission=true"
SUITE = {
    "paper_load": Benchmark(
        "success_ratio", 1000, 100, "dynamic_efficient,milp,max_success,random"
    ),
    "repeaters": Benchmark("success_ratio", 500, 100, "dynamic_efficient,max_success,random"),
    "deadlines": Benchmark("value_ratio", 1000, 80, "dynamic_efficient,edf,max_success"),
    "switch": Benchmark("success_ratio", 2000, 150, "dynamic_fifo,max_weight,max_success"),
    "qcast": Benchmark("pairs_per_slot", 100, 10, f"greedy_hops,max_utility,{_REACTING}"),
    "key_flows": Benchmark(
        "min_flow_key_bits_per_s", 1000, 200, f"dynamic_efficient,random,{_FAIR}"
    ),
    "programs": Benchmark("mean_job_us", 6000, 1500, "dynamic_fifo,critical_path,shortest_job"),
    "periodic": Benchmark("job_success_ratio", 6000, 1500, f"dynamic_fifo,edf,{_ADMITTING}"),
}


def _cache() -> Path:
    root = Path(os.environ.get("QNEXP_CACHE_DIR") or user_cache_path("qnexp")).expanduser()
    return root / "baselines" / f"suite-{VERSION}-{__version__}"


def run_once(runner: Runner, runs: Sequence[Run], shared: bool) -> list[tuple[Trial, bool]]:
    """Each trial, and whether it was just made. `shared` runs come from the cache if they can.

    The sweep checks a copy as it checks any stored run, so a stale or damaged one is done again.
    Only a run that was just made enters the cache, since a stored one may have been edited.
    """
    stamps = []
    for directory in map(runner.directory_of, runs):
        if shared and not is_finished(directory):
            _copy(_cache() / directory.name, directory)
        stamps.append(stamp_of(directory / SUMMARY))
    trials = runner.try_out(runs) if runs else []
    new = [stamp_of(t.directory / SUMMARY) != old for t, old in zip(trials, stamps, strict=True)]
    for trial in compress(trials, new) if shared else ():
        _copy(trial.directory, _cache() / trial.directory.name)
    return list(zip(trials, new, strict=True))


def _copy(run: Path, target: Path) -> None:
    """All of it or nothing. Without a cache that works, the runs are only made again."""
    with suppress(OSError):
        if is_finished(run):
            target.parent.mkdir(parents=True, exist_ok=True)
            with TemporaryDirectory(prefix=".copy-", dir=target.parent) as folder:
                copy = Path(folder, "run")
                shutil.copytree(run, copy, ignore=shutil.ignore_patterns("wandb", ".lock"))
                shutil.rmtree(target, ignore_errors=True)
                copy.rename(target)


def ceiling(results: Sequence[Result], metric: str) -> tuple[float | None, list[str]]:
    """The most of the metric that any scheduler could expect, and the notes on that bound.

    It is solved for the first run on each network, since other seeds change it little.
    """
    kind, settings = results[0].summary["kind"], results[0].settings
    if kind.endswith("jobs"):
        return None, []
    if "physics.delays" in settings and settings["pairs"] == "on_demand" and "flows" not in kind:
        return None, ["the ceiling of requests over repeaters takes minutes; see qnexp capacity"]
    firsts = {result.network.digest(): result for result in reversed(results)}
    found = [_cached_ceiling(result, metric) for result in firsts.values()]
    bounds = [bound for bound, _ in found if bound is not None]
    return fmean(bounds) if len(bounds) == len(found) else None, found[0][1]


def _cached_ceiling(result: Result, metric: str) -> tuple[float | None, list[str]]:
    scenario = {key: value for key, value in result.settings.items() if not is_scheduler_key(key)}
    file = _cache() / f"ceiling-{digest([scenario, result.network.digest(), metric])}.json"
    with suppress(OSError, ValueError, TypeError):
        bound, notes = read_json(file)
        if is_number(bound):
            return bound, list(map(str, notes))
    ceilings = Ceilings(0)
    bounds = read_run(result, ceilings=ceilings).metrics
    bound, notes = bounds.get(f"{metric}_ceiling"), list(ceilings.notes.values())
    if metric == "value_ratio" and (most := bounds.get("succeeded_ceiling")) is not None:
        # At best, all those successes go to the most valuable requests.
        values = result.requests["value"].fill_null(1).sort(descending=True)
        bound = float(values.head(int(most) + 1).sum()) / (float(values.sum()) or 1)
    with suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        write_json(file, [bound, notes])
    return bound, notes
