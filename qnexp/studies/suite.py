"""The scenarios that `qnexp evaluate` runs, and the cache of their baselines and ceilings."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from qnexp import __version__
from qnexp.ceiling.capacity import most_of
from qnexp.errors import InputError
from qnexp.figures.spelling import is_scheduler_key
from qnexp.identity.files import digest
from qnexp.runs.data import stamp_of
from qnexp.runs.directory import SUMMARY, is_finished
from qnexp.shell import cache_folder
from qnexp.storing import read_json, write_json
from qnexp.studies.study import Case, Trials, run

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
    return cache_folder() / "baselines" / f"suite-{VERSION}-{__version__}"


def run_once(cases: Sequence[Case], shared: bool) -> list[tuple[Trials, bool]]:
    """Each case's trials, and whether all were just made. `shared` ones may come from the cache.

    The sweep checks a copy as it checks any stored run, so a stale or damaged one is done again.
    Only a run that was just made enters the cache, since a stored one may have been edited.
    """
    stamps = {}
    for folder in (case.runner.directory_of(words) for case in cases for words in case.runs):
        if shared and not is_finished(folder):
            _copy(_cache() / folder.name, folder)
        stamps[folder] = stamp_of(folder / SUMMARY)
    found = run(cases)
    new = {folder for folder, stamp in stamps.items() if stamp_of(folder / SUMMARY) != stamp}
    for folder in new if shared else ():
        _copy(folder, _cache() / folder.name)
    return [(trials, all(each.directory in new for each in trials)) for trials in found]


def _copy(source: Path, target: Path) -> None:
    """All of it or nothing. Without a cache that works, the runs are only made again."""
    with suppress(OSError):
        if is_finished(source):
            target.parent.mkdir(parents=True, exist_ok=True)
            with TemporaryDirectory(prefix=".copy-", dir=target.parent) as folder:
                copy = Path(folder, "run")
                shutil.copytree(source, copy, ignore=shutil.ignore_patterns("wandb", ".lock"))
                shutil.rmtree(target, ignore_errors=True)
                copy.rename(target)


def ceiling(case: Case, trials: Trials, metric: str, quick: bool) -> tuple[float | None, list[str]]:
    """The most of the metric that any scheduler could expect, and the notes on that bound.

    It is solved for the first run, since other seeds change it little on one network.
    """
    first, networks = trials.results[0], {each.network.digest() for each in trials.results}
    if len(networks) > 1:
        return None, ["each network has its own; see qnexp compare --ceiling"]
    settings = {key: value for key, value in first.settings.items() if not is_scheduler_key(key)}
    file = _cache() / f"ceiling-{digest([settings, *networks, metric])}.json"
    with suppress(OSError, ValueError, TypeError):
        bound, notes = read_json(file)
        return float(bound), list(map(str, notes))
    try:
        bounded = metric.replace("value_ratio", "success_ratio")
        bound, notes = most_of(case.setup.scenario, bounded, quick)
    except InputError as error:
        return None, [str(error)]
    if metric == "value_ratio":  # At best, all those successes go to the most valuable requests.
        values = first.requests["value"].fill_null(1).sort(descending=True)
        bound = float(values.head(int(bound * len(values)) + 1).sum()) / (float(values.sum()) or 1)
    with suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        write_json(file, [bound, notes])
    return bound, notes
