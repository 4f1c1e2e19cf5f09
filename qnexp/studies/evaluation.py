"""Is a scheduler better: its runs beside the baselines' in each scenario of the suite."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from qnexp.comparison.page import PAGE
from qnexp.errors import InputError
from qnexp.figures.spelling import is_scheduler_key
from qnexp.messages import printable
from qnexp.studies.evaluation_report import FILES, Contest, Entry, Evaluation
from qnexp.studies.running import Directory, Study
from qnexp.studies.suite import SUITE, ceiling, run_once
from qnexp.studies.trials import Case, cases, key_of
from qnexp.sweeps.batches import Runner

_NO_CHANGES = ("experiment", "figures", "wandb")


def evaluate(
    *overrides: Any,
    quick: bool = False,
    seeds: int | None = None,
    out: Directory | None = None,
    schedulers: Mapping[str, type] | None = None,
    config_dir: Directory | None = None,
    jobs: int = 1,
    progress: bool = True,
    **objects: Any,
) -> pl.DataFrame:
    """Judge a scheduler against the baselines in a suite of scenarios, as `qnexp evaluate` does.

    Args:
        overrides: Your scheduler, or `scheduler=NAME` and its keys. `experiment=A,B` chooses some
            of the scenarios. Any other setting changes the scenarios, for the baselines too.
        quick: Whether to make shorter runs, which give wider intervals.
        seeds: The number of runs of each trial, counted up from `seed`. The default is 5.
        out: The directory to write to and resume in; by default a new one under `outputs/`.
        schedulers: Makes classes of your own into options. All are judged, unless you name one.
        config_dir: A directory with options of your own.
        jobs: The number of processes, or -1 for one on each core.
        progress: Whether to show a progress bar.
        objects: Keywords of `simulate`, such as `scheduler`, `network` and `physics`.

    Returns:
        The rows of evaluation.csv: for each `scenario` and `scheduler`, the `mean` of the headline
        `metric` and `ci95`, half the width of its 95% interval. The other columns are:

        - `role`: `evaluated`, `baseline`, or `reference` for one that sees more than yours.
        - `verdict`: `wins`, `ties`, `loses`, `fails`, `refused`, or with one seed `undecided`.
        - `rank`, by the means, and `beats`, the baselines that it is significantly better than.
        - `best_baseline`, `gain` and `gain_ci95`: the baseline that the verdict is about, and by
          what share of that baseline's mean the scheduler is better.
        - `share_of_best`, its mean over that baseline's, or the inverse where less is better.
        - `ceiling_share`, the mean over the ceiling. That is solved for the first seed, so it is
          uncertain by a percent or two where the seed draws the flows.
        - `scheduling_ms_per_slot`, the median wall time, if this call made all the runs.
        - `runs`, `overrides` and `reason`: the runs that finished, the scheduler's own keys, and
          why there is no verdict.

    >>> evaluate(qnexp.Edf(), "experiment=deadlines", quick=True)  # doctest: +SKIP
    """
    if isinstance(schedulers, Mapping) and schedulers and "scheduler" not in _keys(overrides):
        overrides = (f"scheduler={','.join(map(str, schedulers))}", *overrides)
    study = Study("evaluation", out, FILES, schedulers, config_dir, jobs, progress, **objects)
    return conduct(study, overrides, seeds, quick).frame()


def conduct(study: Study, overrides: Sequence[Any], seeds: int | None, quick: bool) -> Evaluation:
    """Makes the runs and writes the files. Baselines run only where a candidate has a result."""
    suite = [] if "experiment" in _keys(overrides) else [f"experiment={','.join(SUITE)}"]
    with study.open([*suite, *overrides]) as runner:
        contests = _contests(cases(runner, seeds), quick)
        candidates = [each for contest in contests for each in contest.candidates]
        if not _run(runner, candidates, shared=False):
            raise InputError(candidates[0].error)
        going = [each for each in contests if not all(entry.error for entry in each.candidates)]
        for contest in going:
            options = (
                f"scheduler={text}".split() for text in contest.benchmark.baselines.split(",")
            )
            contest.baselines = [Entry(own, contest.case) for own in options]
        _run(runner, [each for contest in going for each in contest.baselines], shared=True)
        for contest in going:
            whole = next(each for each in contest.baselines + contest.candidates if not each.error)
            contest.ceiling, contest.notes = ceiling(whole.results, contest.benchmark.metric)
        evaluation = Evaluation(contests, quick)
        with study.folder.replacing() as scratch:
            evaluation.write(scratch)
    if not going:
        raise InputError(
            f"the scheduler finished no scenario; {study.folder.path / PAGE} has each reason in "
            f"full. The first: {candidates[0].trouble()[1]}"
        )
    return evaluation


def _keys(overrides: Sequence[Any]) -> set[str]:
    return {key_of(text) for text in overrides if isinstance(text, str)}


def _contests(every: Sequence[Case], quick: bool) -> list[Contest]:
    """One for each scenario, with the candidates that the overrides name."""
    contests: dict[tuple[str, ...], Contest] = {}
    for case in every:
        keys = {text: key_of(text) for text in case.overrides}
        aliases = "milp_similarity", "max_utility_alpha"
        own = [text for text, key in keys.items() if is_scheduler_key(key) or key in aliases]
        shared = [text for text in keys if text not in own]
        if "scheduler" not in keys.values():
            raise InputError("name the scheduler to evaluate, as in scheduler=max_success")
        name = [text for text in shared if keys[text] == "experiment"][-1].partition("=")[2]
        if name not in SUITE:
            raise InputError(
                f"experiment={name}: is no scenario of the suite; choose from {', '.join(SUITE)}"
            )
        swept = [text for text in case.swept if text in shared and keys[text] != "experiment"]
        slots = SUITE[name].quick_slots if quick else SUITE[name].slots
        length = [] if "slots" in keys.values() else [f"slots={slots}"]
        changes = [text for text in shared if not keys[text].startswith(_NO_CHANGES)]
        scenario = case._replace(overrides=[*length, *shared])
        new = Contest(printable(" ".join([name, *swept])), SUITE[name], scenario, changes)
        contests.setdefault(tuple(shared), new).candidates.append(Entry(own, scenario))
    return list(contests.values())


def _run(runner: Runner, entries: Sequence[Entry], shared: bool) -> bool:
    """Runs those that are not refused, and returns whether there were any."""
    for each in entries:
        try:
            built = runner.build(each.runs[0])
        except InputError as error:
            each.error = str(error)
        else:
            decides_twice = getattr(built.scheduler, "reserve", None) is not None
            each.reacts = decides_twice and built.settings["pairs"] == "reserved"
    going = [each for each in entries if not each.error]
    done = iter(run_once(runner, [run for each in going for run in each.runs], shared))
    for each in going:
        each.take([next(done) for _ in each.runs])
    return bool(going)
