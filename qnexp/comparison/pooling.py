"""Finds the distinct, finished runs, and names their parts so that replicates pool."""

import logging
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from qnexp.comparison.runs import RefusedError, Replicate, StoredRun, read_run
from qnexp.comparison.trainings import is_training, read_training
from qnexp.errors import InputError
from qnexp.figures.spelling import is_scheduler_key
from qnexp.identity import digest, flatten
from qnexp.identity.description import GROUPS, UNKNOWN, canonical, kind_behind, why_not_pooled
from qnexp.messages import printable
from qnexp.runs.directory import SUMMARY, SUPERSEDED
from qnexp.runs.record import INPUTS, RECORD, config_of
from qnexp.runs.result import Result

log = logging.getLogger(__name__)

_SIGNS_OF_A_RUN = {RECORD, SUMMARY, "requests.parquet"}
"""A training's directory has none of these."""

Source = TypeVar("Source")


class Found(NamedTuple):
    runs: list[StoredRun]
    skipped: list[str]
    """Each run that was left out, with the reason."""
    notes: Sequence[str] = ()
    trainings: Sequence[StoredRun] = ()


def find_runs(
    sources: Sequence[Path | Result], read: Callable[[Path | Result], StoredRun] = read_run
) -> Found:
    """Every distinct finished run and every training, among the results and under directories."""
    roots = [source for source in sources if isinstance(source, Path)]
    skipped: list[str] = []
    trained: list[Path] = []
    results = dict.fromkeys(source for source in sources if isinstance(source, Result))
    named: dict[str, Path | Result] = {
        **{f"result {number}": result for number, result in enumerate(results)},
        **{str(each): each for each in run_directories(roots, skipped, trained)},
    }
    runs = _distinct(named, read, skipped)
    trainings = _distinct({str(each): each for each in trained}, read_training, skipped)
    notes = list(map(printable, why_not_pooled((run.settings, run.replicate) for run in runs)))
    if going := [each for each in trained if not (each / "policy.ckpt").exists()]:
        notes.append(f"{len(going)} of {len(trained)} trainings are unfinished, and count so far")
    return Found(runs, skipped, notes, trainings)


def _distinct(
    sources: Mapping[str, Source], read: Callable[[Source], StoredRun], skipped: list[str]
) -> list[StoredRun]:
    runs = {}
    for name, source in sources.items():
        try:
            runs[name] = read(source)
        except RefusedError as error:
            raise InputError(f"{name}: {error}") from None
        except InputError as error:
            skipped.append(str(error).splitlines()[0])
    _name_parts(list(runs.values()))
    _fill_from_configs(list(runs.values()))
    _unset_what_networks_chose(list(runs.values()))
    first_seen: dict[tuple[str, Replicate], str] = {}
    for name, run in runs.items():
        for key in (key for key, value in run.settings.items() if str(value).startswith(UNKNOWN)):
            log.warning(f"{name} pools with no other run: its {key} has no fingerprint")
        if (first := first_seen.setdefault((digest(run.settings), run.replicate), name)) != name:
            skipped.append(f"{name} repeats {first}, which counts once")
    return [runs[name] for name in first_seen.values()]


def run_directories(
    roots: Sequence[Path], skipped: list[str], trainings: list[Path] | None = None
) -> Iterator[Path]:
    """Links are followed, and each real directory is entered once. It adds to the lists."""
    for root in roots:
        if not root.is_dir():
            raise InputError(f"{root} is not a directory; name the directories that hold runs")
    entered = set()

    def unreadable(error: OSError) -> None:
        skipped.append(f"{error.filename} cannot be read: {error.strerror}")

    for root in roots:
        for name, folders, files in os.walk(root, onerror=unreadable, followlinks=True):
            directory = Path(name)
            if (real := directory.resolve()) in entered:
                folders.clear()
                continue
            entered.add(real)
            folders[:] = sorted(f for f in folders if not f.startswith(".") and f != SUPERSEDED)
            if _SIGNS_OF_A_RUN.intersection(files):
                folders[:] = [folder for folder in folders if folder != INPUTS]
                yield directory
            elif trainings is not None and is_training(directory, files):
                trainings.append(directory)


def _name_parts(runs: Sequence[StoredRun]) -> None:
    """Equal parts get one name, whichever options chose them, and unequal ones are told apart."""
    for group in GROUPS:
        parts = [(run, _part(run, group)) for run in runs if group in run.settings]
        names: dict[str, set[str]] = defaultdict(set)
        for run, part in parts:
            names[digest(part)].add(str(run.settings[group]))
        kinds: dict[str, set[str]] = defaultdict(set)
        for run, part in parts:
            # An option's name says more than its class's.
            run.settings[group] = min(names[digest(part)], key=lambda n: (n == part[group], n))
            kinds[digest(part | {group: run.settings[group]})].add(part[group])
        for run, part in parts:
            if len(kinds[digest(part | {group: run.settings[group]})]) > 1:
                run.settings[f"{group}.class"] = part[group]


def _part(run: StoredRun, group: str) -> dict[str, Any]:
    own = {key: value for key, value in run.settings.items() if key.partition(".")[0] == group}
    return canonical(own, run.provenance.kinds)


def _unset_what_networks_chose(runs: Sequence[StoredRun]) -> None:
    """A default that follows from the network, such as a slot's length, differs between replicates
    on different networks. It counts as unset then, so that they pool."""
    alike = defaultdict(list)
    for run in runs:
        chosen = [
            key for key in run.provenance.chosen if not (key in GROUPS or is_scheduler_key(key))
        ]
        given = {
            k: v for k, v in run.settings.items() if k not in chosen and not is_scheduler_key(k)
        }
        alike[digest(given), *chosen].append(run.settings)
    for (_, *chosen), some in alike.items():
        for key in chosen:
            if len({settings.get(key) for settings in some}) > 1:
                for settings in some:
                    settings[key] = None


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
    return (
        kind_behind(group, run.settings.get(group), run.provenance.kinds) if group in GROUPS else ""
    )
