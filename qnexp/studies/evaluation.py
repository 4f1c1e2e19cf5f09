"""Is a scheduler better: its runs beside the baselines' in each scenario of the suite."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from qnexp.comparison.page import PAGE
from qnexp.errors import InputError
from qnexp.figures.spelling import is_scheduler_key
from qnexp.messages import printable
from qnexp.studies.evaluation_report import FILES, Contest, Entry, report
from qnexp.studies.study import Case, opened
from qnexp.studies.suite import SUITE, ceiling, run_once
from qnexp.sweeps.overrides import key_of

_OF_SCHEDULERS = ("milp_similarity", "max_utility_alpha")
_NO_CHANGES = ("experiment", "figures", "wandb")


def evaluate(
    *overrides: Any,
    quick: bool = False,
    schedulers: Mapping[str, type] | None = None,
    **options: Any,
) -> pl.DataFrame:
    """Judge a scheduler against the baselines in a suite of scenarios, as `qnexp evaluate` does.

    Args:
        overrides: Your scheduler, or `scheduler=NAME` and its keys. `experiment=A,B` chooses some
            of the scenarios. Any other setting changes the scenarios, for the baselines too.
        quick: Whether to make shorter runs, which give wider intervals.
        schedulers: Makes classes of your own into options. All are judged, unless you name one.
        options: `seeds` is the number of runs of each trial, 5 by default. `out` is the directory
            to write to and to resume in, by default a new one under `outputs/`. `verbose=True`
            prints the answer. Those of `qnexp.sweep` work too, such as `jobs` and `network`.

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
    usual = {"experiment": SUITE, "scheduler": schedulers}
    keys = {key_of(text) for text in overrides if isinstance(text, str)}
    words = [
        f"{key}={','.join(every)}" for key, every in usual.items() if every and key not in keys
    ]
    with opened(
        "evaluation", FILES, [*words, *overrides], schedulers=schedulers, **options
    ) as study:
        contests = _contests(study.cases, quick)
        candidates = [each for contest in contests for each in contest.candidates]
        if all(each.error for each in candidates):
            raise InputError(candidates[0].error)
        _run(candidates, shared=False)
        # Baselines run only where a candidate has a result.
        going = [each for each in contests if not all(entry.error for entry in each.candidates)]
        for contest in going:
            names = contest.benchmark.baselines.split(",")
            contest.baselines = [Entry(f"scheduler={name}".split(), contest.case) for name in names]
        _run([each for contest in going for each in contest.baselines], shared=True)
        for contest in going:
            whole = next(each for each in contest.baselines + contest.candidates if not each.error)
            contest.ceiling, contest.notes = ceiling(
                whole.case, whole.trials, contest.benchmark.metric
            )
        frame = report(study, contests, quick)
    if not going:
        raise InputError(
            f"the scheduler finished no scenario; {study.folder.path / PAGE} has each reason in "
            f"full. The first: {frame['reason'][0]}"
        )
    return frame


def _contests(cases: Sequence[Case], quick: bool) -> list[Contest]:
    """One for each scenario, with the candidates that the overrides name."""
    contests: dict[tuple[str, ...], Contest] = {}
    for case in cases:
        if not case.sets("scheduler"):
            raise InputError("name the scheduler to evaluate, as in scheduler=max_success")
        keys = {text: key_of(text) for text in case.overrides}
        own = [text for text, key in keys.items() if is_scheduler_key(key) or key in _OF_SCHEDULERS]
        shared = tuple(text for text in keys if text not in own)
        name = [text for text in shared if keys[text] == "experiment"][-1].partition("=")[2]
        if name not in SUITE:
            raise InputError(
                f"experiment={name}: is no scenario of the suite; choose from {', '.join(SUITE)}"
            )
        slots = SUITE[name].quick_slots if quick else SUITE[name].slots
        scenario = replace(case, overrides=[f"slots={slots}"]).changed(*shared)
        changes = [text for text in shared if not keys[text].startswith(_NO_CHANGES)]
        label = printable(" ".join([name, *(text for text in changes if text in case.swept)]))
        contest = contests.setdefault(shared, Contest(label, SUITE[name], scenario, changes))
        contest.candidates.append(Entry(own, scenario))
    return list(contests.values())


def _run(entries: Sequence[Entry], shared: bool) -> None:
    going = [each for each in entries if not each.error]
    for each, done in zip(going, run_once([each.case for each in going], shared), strict=True):
        each.take(*done)
