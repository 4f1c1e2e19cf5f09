"""`qnexp sensitivity`: the hardware keys, ranked by how much each changes a metric."""

import argparse
from collections.abc import Mapping, Sequence
from functools import partial

import polars as pl

from qnexp.analysis.comparison import listed
from qnexp.analysis.page import terminal_width
from qnexp.cli.studies import Directory, Venue, parse
from qnexp.cli.terminal import command
from qnexp.studies import elasticity
from qnexp.studies.elasticity import FILES, STEP, Ranking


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

    Args:
        overrides: The settings around which the keys are changed.
        metric: The name of a number in a run's summary, such as `key_bits_per_s`.
        keys: The keys to change. By default they are all the hardware keys that have a value.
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
        its 95% interval.

    >>> sensitivity("physics=repeater", metric="mean_fidelity")  # doctest: +SKIP
    """
    venue = Venue("sensitivity", out, FILES, schedulers, config_dir, jobs, progress)
    return elasticity.as_frame(_rank(venue, overrides, metric, listed(keys), step, seeds))


def _rank(
    venue: Venue,
    overrides: Sequence[str],
    metric: str,
    keys: Sequence[str],
    step: float,
    seeds: int | None,
) -> list[Ranking]:
    study = partial(elasticity.rank, name=metric, keys=keys, seeds=seeds, step=step)
    rankings = venue.conduct(study, overrides)
    with venue.folder.replacing() as scratch:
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
        venue, keys = Venue.of("sensitivity", flags, FILES), listed(",".join(flags.keys))
        for each in _rank(venue, flags.overrides, flags.metric, keys, flags.step, flags.seeds):
            print(elasticity.table(each, flags.metric).text(terminal_width()), end="\n\n")
        venue.say_where(FILES[:2])
