"""`qnexp solve`: the value of one key at which a metric crosses a target."""

import argparse
import re
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from qnexp.cli.terminal import command
from qnexp.errors import InputError
from qnexp.studies import solving
from qnexp.studies.running import Directory, Study, parse, say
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

    The first five trials are spread over the range, on a logarithmic scale if the range is
    positive and spans a factor of ten. Without noise, the interval closes to 0.5% of the value.
    A mean over nothing, such as the fidelity where no pair arrives, misses the target.

    Args:
        key: The key to search, such as `physics.t2_ms`. An argument of your own class takes whole
            numbers if it is annotated as `int`, or has no annotation and a whole default.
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
        `high`, the ends of its 95% interval. Those three are None unless `status` is `found`.

        - `status` is `found`; `everywhere` or `nowhere`, if all or none of the values tried meet
          the target; `not_monotonic`, if the target is clearly crossed more than once; or
          `failed`, if a trial failed or the key has no effect.
        - `met` says whether the target is met `above` or `below` the value.
        - `monotonic` is false if the metric clearly both rises and falls.
        - `key`, `until` and `message` are the question, and the answer in words.
        - `trials` lists each `value` tried, with the metric's `mean` and `ci95`.

    >>> solve("arrivals.rate", between=(1, 40), until="success_ratio>=0.8")  # doctest: +SKIP
    """
    study = Study("solve", out, FILES, schedulers, config_dir, jobs, progress)
    solutions = _solve(study, key, overrides, between, until, seeds)
    _raise_failures(solutions)
    return [each.entry() for each in solutions]


def _solve(
    study: Study, key: str, overrides: Sequence[str], between: Any, until: str, seeds: int | None
) -> list[Solution]:
    if not (isinstance(key, str) and re.fullmatch(r"[^=\s]+", key)):
        raise InputError(f"{key!r}: the key to solve for comes first, without a value")
    ends, target = range_of(between), Target.of(until)
    question = partial(solving.solve, key=key, ends=ends, target=target, seeds=seeds)
    solutions = study.conduct(question, overrides)
    with study.folder.replacing() as scratch:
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
        study = Study.of("solve", flags, FILES)
        solutions = _solve(study, words[0], words[1:], flags.between, flags.until, flags.seeds)
        for each in (each for each in solutions if not each.has_failed):
            answer, *remarks = each.sentences()
            say(f"{each.case.label}: " * bool(each.case.swept) + answer)
            for remark in remarks:
                say(remark, indent="  ")
        study.say_where(FILES[:2])
        _raise_failures(solutions)
