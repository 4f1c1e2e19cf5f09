"""`qnexp draw DIR...`: the pictures that `figures=false` skipped, or one slot of a run."""

import argparse
import logging
from pathlib import Path

from qnexp.cli.terminal import command
from qnexp.errors import InputError
from qnexp.messages import printable

log = logging.getLogger(__name__)


def main() -> None:
    description = "Draw the pictures that the runs under the directories lack. None is replaced."
    parser = argparse.ArgumentParser("qnexp draw", description=description)
    parser.add_argument("directories", metavar="DIR", type=Path, nargs="+")
    parser.add_argument("--slot", metavar="N", type=int, help="draw this slot, as slot_N.png")
    flags, problems, opened = parser.parse_args(), list[str](), False
    with command():  # The imports are late, so that --help and typos answer at once.
        from qnexp.comparison.pooling import run_directories
        from qnexp.comparison.runs import unless_damaged
        from qnexp.runs.pictures import draw_missing
        from qnexp.runs.result import load_run

        for directory in run_directories(flags.directories, problems):
            try:
                with unless_damaged(directory):
                    names = draw_missing(load_run(directory), directory, flags.slot)
            except InputError as error:
                problems.append(printable(str(error).splitlines()[0]))
            else:
                opened = True
                print(printable(f"{directory}: {', '.join(names) or 'already drawn'}"), flush=True)
        if not opened:
            where = ", ".join(map(str, flags.directories))
            raise InputError(problems[0] if problems else f"no finished runs under {where}")
        for problem in problems:
            log.warning("skipped: %s", problem)
