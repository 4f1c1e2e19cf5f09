"""Finds the distinct, finished runs, and names their parts so that replicates pool."""

import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from qnexp.comparison.runs import StoredRun, read_run, read_training
from qnexp.errors import DamagedRunError, InputError
from qnexp.figures.spelling import is_scheduler_key
from qnexp.identity.description import (
    GROUPS,
    UNKNOWN,
    canonical,
    flatten,
    kind_behind,
    why_not_pooled,
)
from qnexp.identity.files import digest
from qnexp.messages import printable, some, warn
from qnexp.runs.directory import CURVE, POLICY, SUMMARY, SUPERSEDED, TRAINING
from qnexp.runs.record import INPUTS, RECORD, config_of
from qnexp.runs.result import Result


def find_runs(
    sources: Sequence[Path | Result], read: Callable[[Path | Result], StoredRun] = read_run
) -> list[StoredRun]:
    """The distinct finished runs among the results and under directories, or else the trainings."""
    directories, trained = run_directories(roots := [s for s in sources if isinstance(s, Path)])
    results = dict.fromkeys(each for each in sources if isinstance(each, Result))
    named = {f"result {number}": result for number, result in enumerate(results)}
    runs = _distinct(named | {str(each): each for each in directories}, read)
    if runs and trained:
        skip(f"{some(len(trained), 'training')}; for learning curves, name only trainings")
    elif going := [each for each in trained if not (each / POLICY).exists()]:
        warn(f"{len(going)} of {len(trained)} trainings are unfinished, and count so far")
    if not (runs := runs or _distinct({str(each): each for each in trained}, read_training)):
        where = ", ".join(map(str, roots)) or "no directory"
        raise InputError(f"no finished runs under {where}; a finished run holds a summary.json")
    return runs


def skip(reason: object) -> None:
    warn(f"skipped: {printable(str(reason).splitlines()[0])}")


def _distinct(sources: Mapping[str, Any], read: Callable[[Any], StoredRun]) -> list[StoredRun]:
    runs, first_seen = {}, dict[object, str]()
    for name, source in sources.items():
        try:
            runs[name] = read(source)
        except DamagedRunError as error:
            skip(error)
    for harmonize in (_name_parts, _fill_from_configs, _unset_what_networks_chose):
        harmonize(list(runs.values()))
    for name, run in runs.items():
        for key in (key for key, value in run.settings.items() if str(value).startswith(UNKNOWN)):
            warn(printable(f"{name} pools with no other run: its {key} has no fingerprint"))
        if (first := first_seen.setdefault((digest(run.settings), run.replicate), name)) != name:
            skip(f"{name} repeats {first}, which counts once")
    for line in why_not_pooled((run.settings, run.replicate) for run in runs.values()):
        warn(printable(line))
    return [runs[name] for name in first_seen.values()]


def run_directories(roots: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """Those of runs, and those of trainings. Links are followed, and each is entered once."""
    runs, trainings, entered = [], [], set()

    def unreadable(error: OSError) -> None:
        skip(f"{error.filename} cannot be read: {error.strerror}")

    for root in roots:
        if not root.is_dir():
            raise InputError(f"{root} is not a directory; name the directories that hold runs")
        for name, folders, files in os.walk(root, onerror=unreadable, followlinks=True):
            if (real := (directory := Path(name)).resolve()) in entered:
                folders.clear()
                continue
            entered.add(real)
            folders[:] = sorted(f for f in folders if not f.startswith(".") and f != SUPERSEDED)
            if {RECORD, SUMMARY, "requests.parquet"}.intersection(files):
                folders[:] = [folder for folder in folders if folder != INPUTS]
                runs.append(directory)
            elif CURVE in files and (TRAINING in files or (directory / CURVE).stat().st_size):
                trainings.append(directory)
    return runs, trainings


def _name_parts(runs: Sequence[StoredRun]) -> None:
    """Equal parts get one name, whichever options chose them, and unequal ones are told apart."""
    for group in GROUPS:
        parts, names, kinds = [], defaultdict(set), defaultdict(set)
        for run in (run for run in runs if group in run.settings):
            own = {key: each for key, each in run.settings.items() if key.split(".")[0] == group}
            parts.append((run.settings, part := canonical(own, run.provenance.kinds)))
            names[digest(part)].add(str(run.settings[group]))
        for settings, part in parts:
            # An option's name says more than its class's.
            settings[group] = min(names[digest(part)], key=lambda n: (n == part[group], n))
            kinds[digest(part | {group: settings[group]})].add(part[group])
        for settings, part in parts:
            if len(kinds[digest(part | {group: settings[group]})]) > 1:
                settings[f"{group}.class"] = part[group]


def _unset_what_networks_chose(runs: Sequence[StoredRun]) -> None:
    """A default that follows from the network, such as a slot's length, differs between replicates
    on different networks. It counts as unset then, so that they pool."""
    alike = defaultdict(list)
    for run in runs:
        scenario = {key: each for key, each in run.settings.items() if not is_scheduler_key(key)}
        chosen = [k for k in run.provenance.chosen if k not in GROUPS and not is_scheduler_key(k)]
        given = {key: value for key, value in scenario.items() if key not in chosen}
        alike[digest(given), *chosen].append(run.settings)
    for (_, *chosen), alike_runs in alike.items():
        differing = [key for key in chosen if len({each.get(key) for each in alike_runs}) > 1]
        for settings in alike_runs:
            settings.update(dict.fromkeys(differing))


def _fill_from_configs(runs: Sequence[StoredRun]) -> None:
    """A run leaves a key out of its settings where it has no effect, but a sweep of that key
    needs the value. The run's config still has it."""
    owners = defaultdict(set)
    for run in runs:
        for key in run.settings:
            owners[key].add(_owner(run, key))
    for run in runs:
        lacking = [k for k in owners if k not in run.settings and _owner(run, k) in owners[k]]
        config = flatten(config_of(run.provenance)) if lacking else {}
        run.settings.update({key: config[key] for key in lacking if config.get(key) is not None})


def _owner(run: StoredRun, key: str) -> str:
    """The class that takes the key in this run."""
    group = "scheduler" if is_scheduler_key(key) else key.partition(".")[0]
    option, kinds = run.settings.get(group), run.provenance.kinds
    return kind_behind(group, option, kinds) if group in GROUPS else ""
