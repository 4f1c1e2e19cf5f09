"""`qnexp solve`: the value of one key at which a metric crosses a target."""

import argparse
import re
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from qnexp.cli.studies import Directory, Venue, parse, say
from qnexp.cli.terminal import command
from qnexp.errors import InputError
from qnexp.studies import solving
from qnexp.studies.solving import FILES, Solution, Target, range_of


def solve(
    key: str,
    *overrides: str,
    between: Sequence[float] | str,
    until: str,
    seeds: int | None = None,
    out: Directory | None = None,
    schedulers: Mapping[str, type] | None = None,
    config_dir: Directory | None = None,
    jobs: int = 1,
    progress: bool = True,
) -> list[dict[str, Any]]:
    """Find the value of a key at which a metric crosses a target, as `qnexp solve` does.

    Args:
        key: The key to search, such as `physics.t2_ms`.
        overrides: The other settings. Each combination of swept ones is searched by itself.
        between: The lowest and the highest value to try, in the key's unit.
        until: The target, such as `success_ratio>=0.95` or `mean_delay_us<=500`.
        seeds: The number of runs of each trial, counted up from `seed`. The default is 5.
        out: The directory for the files and the trials. A study resumes there. By default it is
            a new one under `outputs/`.
        schedulers: Makes classes of your own into options, as for `qnexp.sweep`.
        config_dir: A directory with options of your own.
        jobs: The number of processes, or -1 for one on each core.
        progress: Whether to show a progress bar.

    Returns:
        The entries of solve.json. Each has the swept `overrides`, the `value`, and `low` and
        `high`, the ends of its 95% interval. Where `status` is not `found`, those three are None
        and `message` says why.

    >>> solve("arrivals.rate", between=(1, 40), until="success_ratio>=0.8")  # doctest: +SKIP
    """
    venue = Venue("solve", out, FILES, schedulers, config_dir, jobs, progress)
    solutions = _solve(venue, key, overrides, between, until, seeds)
    _raise_failures(solutions)
    return [each.entry() for each in solutions]


def _solve(
    venue: Venue, key: str, overrides: Sequence[str], between: Any, until: str, seeds: int | None
) -> list[Solution]:
    if not (isinstance(key, str) and re.fullmatch(r"[^=\s]+", key)):
        raise InputError(f"{key!r}: the key to solve for comes first, without a value")
    ends, target = range_of(between), Target.of(until)
    study = partial(solving.solve, key=key, ends=ends, target=target, seeds=seeds)
    solutions = venue.conduct(study, overrides)
    with venue.folder.replacing() as scratch:
        solving.write(solutions, scratch)
    return solutions


def _raise_failures(solutions: Sequence[Solution]) -> None:
    if failed := [each for each in solutions if each.has_failed]:
        others = ". solve.json has the other answers" * (len(failed) < len(solutions))
        raise InputError(f"{failed[0].error}{others}")


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="qnexp solve",
        description="Find the value of one key at which a metric crosses a target.",
        epilog="example: qnexp solve arrivals.rate --between 1,40 --until 'success_ratio>=0.8'",
    )
    parser.add_argument("key", metavar="KEY", help="the key to search, such as physics.t2_ms")
    parser.add_argument("--between", metavar="LOW,HIGH", required=True, help="the range to search")
    parser.add_argument(
        "--until", metavar="'METRIC>=VALUE'", required=True, help="the target; <= works too"
    )
    if "--between" in sys.argv[:-1]:  # argparse would take a range from below 0 for a flag.
        place = sys.argv.index("--between")
        if re.match(r"-[\d.]", sys.argv[place + 1]):
            sys.argv[place : place + 2] = ["=".join(sys.argv[place : place + 2])]
    flags = parse(parser)
    with command():
        words = sorted([flags.key, *flags.overrides], key=lambda word: "=" in word)
        venue = Venue.of("solve", flags, FILES)
        solutions = _solve(venue, words[0], words[1:], flags.between, flags.until, flags.seeds)
        for each in (each for each in solutions if not each.has_failed):
            answer, *remarks = each.sentences()
            say(f"{each.case.label}: " * bool(each.case.swept) + answer)
            for remark in remarks:
                say(remark, indent="  ")
        venue.say_where(FILES[:2])
        _raise_failures(solutions)
