"""`qnexp sensitivity`: the hardware keys, ranked by how much each changes a metric."""

import argparse
from collections.abc import Mapping, Sequence
from functools import partial

import polars as pl

from qnexp.cli.terminal import command
from qnexp.comparison.comparison import listed
from qnexp.comparison.page import terminal_width
from qnexp.studies import elasticity
from qnexp.studies.elasticity import FILES, STEP, Ranking
from qnexp.studies.running import Directory, Study, parse


def sensitivity(
    *overrides: str,
    metric: str,
    keys: Sequence[str] | str | None = None,
    step: float = STEP,
    seeds: int | None = None,
    out: Directory | None = None,
    schedulers: Mapping[str, type] | None = None,
    config_dir: Directory | None = None,
    jobs: int = 1,
    progress: bool = True,
) -> pl.DataFrame:
    """Rank keys by how much each changes a metric, as `qnexp sensitivity` does.

    A whole number changes by at least 1, and never down to 0. A key at its limit changes to the
    other side only. A key near a limit of 1 goes up to 1 and down by as much, but by at least a
    tenth of the usual step. A key at 0 goes up to 0.01 if it is a probability or an attenuation,
    and otherwise to 1. A list changes in all its values at once.

    Args:
        overrides: The settings around which the keys are changed.
        metric: The name of a number in a run's summary, such as `key_bits_per_s`.
        keys: The keys to change. By default they are all the hardware keys that have a value: the
            numbers of `physics`, the channels, memories and attenuation, `pairs.buffer`, and what
            `topology.hardware` states. `slot_us`, `cutoff_us`, `fidelity_threshold` and
            `purification_rounds` are left out, since you choose them and do not build them.
        step: The share of its value by which a key is changed to each side.
        seeds: The number of runs of each trial, counted up from `seed`. The default is 5.
        out: The directory for the files and the trials. A study resumes there. By default it is
            a new one under `outputs/`.
        schedulers: Makes classes of your own into options, as for `qnexp.sweep`.
        config_dir: A directory with options of your own.
        jobs: The number of processes, or -1 for one on each core.
        progress: Whether to show a progress bar.

    Returns:
        The rows of sensitivity.csv, the largest in size first. `elasticity` is the percent change
        of the metric for each percent of the `key`, and `elasticity_ci95` is half the width of
        its 95% interval. The other columns are:

        - `value`, `low` and `high`: the key's value and the ends of its step, or a list's means.
        - `change` and `change_ci95`: the metric at `high` minus that at `low`, as a share of the
          metric at `value`. It shows the effect of a key at 0, whose elasticity is 0.
        - `note`, which says why the step is not the usual one.
        - `overrides`, if some are swept. Each combination is ranked by itself.

    >>> sensitivity("physics=repeater", metric="mean_fidelity")  # doctest: +SKIP
    """
    study = Study("sensitivity", out, FILES, schedulers, config_dir, jobs, progress)
    return elasticity.as_frame(_rank(study, overrides, metric, listed(keys), step, seeds))


def _rank(
    study: Study,
    overrides: Sequence[str],
    metric: str,
    keys: Sequence[str],
    step: float,
    seeds: int | None,
) -> list[Ranking]:
    question = partial(elasticity.rank, name=metric, keys=keys, seeds=seeds, step=step)
    rankings = study.conduct(question, overrides)
    with study.folder.replacing() as scratch:
        elasticity.write(rankings, metric, scratch)
    return rankings


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="qnexp sensitivity",
        description="Rank keys by the percent change of a metric for each percent of the key.",
        epilog="example: qnexp sensitivity --metric success_ratio physics=repeater slots=200",
    )
    parser.add_argument("--metric", required=True, help="an entry of summary.json")
    parser.add_argument(
        "--keys",
        metavar="A,B",
        action="append",
        default=[],
        help="the keys to change (default: all the hardware keys that have a value)",
    )
    parser.add_argument(
        "--step",
        metavar="SHARE",
        type=float,
        default=STEP,
        help=f"how far a key is changed to each side (default: {STEP})",
    )
    flags = parse(parser)
    with command():
        study, keys = Study.of("sensitivity", flags, FILES), listed(",".join(flags.keys))
        for each in _rank(study, flags.overrides, flags.metric, keys, flags.step, flags.seeds):
            print(elasticity.table(each, flags.metric).text(terminal_width()), end="\n\n")
        study.say_where(FILES[:2])
