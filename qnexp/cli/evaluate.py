"""`qnexp evaluate`: a scheduler against the baselines, in a fixed suite of scenarios."""

import argparse
from collections.abc import Mapping, Sequence
from functools import partial

import polars as pl

from qnexp.cli.terminal import command
from qnexp.comparison.page import PAGE, terminal_width
from qnexp.errors import InputError
from qnexp.studies import evaluation
from qnexp.studies.evaluation import FILES, Evaluation
from qnexp.studies.running import Directory, Study, parse, say
from qnexp.studies.suite import SUITE
from qnexp.studies.trials import key_of


def evaluate(
    *overrides: str,
    quick: bool = False,
    seeds: int | None = None,
    out: Directory | None = None,
    schedulers: Mapping[str, type] | None = None,
    config_dir: Directory | None = None,
    jobs: int = 1,
    progress: bool = True,
) -> pl.DataFrame:
    """Judge a scheduler against the baselines in a suite of scenarios, as `qnexp evaluate` does.

    Args:
        overrides: `scheduler=NAME`, which can be left out if `schedulers` is given, and that
            scheduler's keys. `experiment=A,B` chooses some of the scenarios. Any other setting
            changes the scenarios, for the baselines too.
        quick: Whether to make shorter runs, which give wider intervals.
        seeds: The number of runs of each trial, counted up from `seed`. The default is 5.
        out: The directory for the files and the trials. A study resumes there. By default it is
            a new one under `outputs/`.
        schedulers: Makes classes of your own into options, as for `qnexp.sweep`.
        config_dir: A directory with options of your own.
        jobs: The number of processes, or -1 for one on each core.
        progress: Whether to show a progress bar.

    Returns:
        The rows of evaluation.csv: for each `scenario` and `scheduler`, the `mean` of the headline
        `metric` and `ci95`, half the width of its 95% interval. The other columns are:

        - `role`, which is `evaluated` or `baseline`.
        - `verdict`: `wins`, `ties`, `loses`, `fails`, `refused`, or with one seed `undecided`.
        - `best_baseline`, `gain` and `gain_ci95`, the baseline that the scheduler is set against,
          and their paired difference as a share of that baseline's mean.
        - `ceiling_share`, the mean over the ceiling. The ceiling is solved for the first seed, so
          in `qcast`, where the seed draws the flows, it is uncertain by a percent or two. In
          `deadlines` it supposes that all successes go to the most valuable requests.
        - `scheduling_ms_per_slot`, the wall time inside the scheduler.
        - `runs`, `overrides` and `reason`: the runs that finished, the scheduler's own keys, and
          why there is no verdict.

    >>> evaluate("scheduler=edf", quick=True, jobs=-1)  # doctest: +SKIP
    """
    if isinstance(schedulers, Mapping) and schedulers and "scheduler" not in _keys(overrides):
        overrides = (f"scheduler={','.join(map(str, schedulers))}", *overrides)
    study = Study("evaluation", out, FILES, schedulers, config_dir, jobs, progress)
    found = _evaluate(study, overrides, seeds, quick)
    _refuse_empty(found, study)
    return found.frame()


def _keys(overrides: Sequence[str]) -> set[str]:
    return {key_of(str(text)) for text in overrides}


def _evaluate(study: Study, overrides: Sequence[str], seeds: int | None, quick: bool) -> Evaluation:
    suite = [f"experiment={','.join(SUITE)}"] * ("experiment" not in _keys(overrides))
    question = partial(evaluation.evaluate, seeds=seeds, quick=quick)
    found = study.conduct(question, [*suite, *overrides])
    with study.folder.replacing() as scratch:
        found.write(scratch)
    return found


def _refuse_empty(found: Evaluation, study: Study) -> None:
    if not found.has_results():
        raise InputError(
            f"the scheduler finished no scenario; {study.folder.path / PAGE} has each reason in "
            f"full. The first: {found.scenarios[0].candidates[0].trouble()[1]}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="qnexp evaluate",
        description="Judge a scheduler against the baselines, in a fixed suite of scenarios: "
        f"{', '.join(SUITE)}. Choose some of them with experiment=A,B.",
        epilog="example: qnexp evaluate --quick --config-dir mine scheduler=oldest",
    )
    parser.add_argument("--quick", action="store_true", help="shorter runs, and wider intervals")
    flags = parse(parser, jobs="all cores")
    with command():
        if flags.jobs is None and "hydra/launcher" not in _keys(flags.overrides):
            flags.jobs = -1
        study = Study.of("evaluation", flags, FILES)
        found = _evaluate(study, flags.overrides, flags.seeds, flags.quick)
        verdicts = list(found.verdicts())
        for whole, sentences in verdicts:
            say(whole)
            for sentence in sentences if len(verdicts) == 1 else ():
                say(sentence, indent="  ")
        if len(verdicts) > 1:
            print(f"\n{found.overview().text(terminal_width())}\n")
        say(found.conditions())
        print(f"Report: {study.folder.path / PAGE}")
        _refuse_empty(found, study)
