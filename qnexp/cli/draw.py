"""`qnexp draw DIR...`: the pictures that `figures=false` skipped, or one slot of a run."""

import argparse
import logging
from pathlib import Path

from qnexp.cli.terminal import command
from qnexp.errors import InputError

log = logging.getLogger(__name__)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qnexp draw",
        description="Draw the pictures that the runs under the directories lack. "
        "No file is replaced.",
    )
    parser.add_argument("directories", metavar="DIR", type=Path, nargs="+")
    parser.add_argument(
        "--slot", metavar="N", type=int, help="draw this slot's queue and paths, as slot_N.png"
    )
    return parser


def _draw(roots: list[Path], slot: int | None) -> None:
    # Late, so that --help and typos answer at once.
    from qnexp.comparison.pooling import run_directories
    from qnexp.figures.spelling import printable

    problems: list[str] = []
    opened = 0
    for directory in run_directories(roots, problems):
        try:
            names = _draw_run(directory, slot)
        except InputError as error:
            problems.append(str(error).splitlines()[0])
            continue
        opened += 1
        print(printable(f"{directory}: {', '.join(names) or 'already drawn'}"), flush=True)
    if not opened:
        where = ", ".join(map(str, roots))
        usual = f"no finished runs under {where}; a finished run holds a summary.json"
        raise InputError(printable(problems[0] if problems else usual))
    for problem in problems:
        log.warning("skipped: %s", printable(problem))


def _draw_run(directory: Path, slot: int | None) -> list[str]:
    from qnexp.comparison.runs import unless_damaged
    from qnexp.runs.directory import load_run
    from qnexp.runs.pictures import draw_missing, draw_slot

    result = load_run(directory)
    with unless_damaged(directory):
        if slot is None:
            return draw_missing(result, directory)
        if (file := directory / f"slot_{slot}.png").exists():
            return []
        try:
            draw_slot(result, slot, file)
        except InputError as error:
            raise InputError(f"{directory}: {error}") from None
        return [file.name]


def main() -> None:
    arguments = _parser().parse_args()
    with command():
        _draw(arguments.directories, arguments.slot)
