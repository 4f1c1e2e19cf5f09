"""`qnexp draw DIR...`: the pictures that `figures=false` skipped, or one slot of a run."""

import argparse
from pathlib import Path

from qnexp.errors import InputError
from qnexp.messages import printable


def main() -> None:
    description = "Draw the pictures that the runs under the directories lack. None is replaced."
    parser = argparse.ArgumentParser("qnexp draw", description=description)
    parser.add_argument("directories", metavar="DIR", type=Path, nargs="+")
    parser.add_argument("--slot", metavar="N", type=int, help="draw this slot, as slot_N.png")
    flags, problems = parser.parse_args(), []
    # The imports are late, so that --help and typos answer at once.
    from qnexp.comparison.pooling import run_directories, skip
    from qnexp.runs.data import unless_damaged
    from qnexp.runs.pictures import draw_missing
    from qnexp.runs.result import load_run

    for directory in (directories := run_directories(flags.directories)[0]):
        try:
            with unless_damaged(directory):
                names = draw_missing(load_run(directory), directory, flags.slot)
            print(printable(f"{directory}: {', '.join(names) or 'already drawn'}"), flush=True)
        except InputError as error:
            problems.append(error)
    if len(problems) == len(directories):
        where = ", ".join(map(str, flags.directories))
        raise problems[0] if problems else InputError(f"no finished runs under {where}")
    for problem in problems:
        skip(problem)
