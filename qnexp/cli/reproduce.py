"""`qnexp reproduce`: the paper's tables and figures, beside its published values."""

import argparse
from collections.abc import Callable
from pathlib import Path

from qnexp.cli.terminal import command

_QUICK = {"seeds": 3, "ppo_seeds": 1, "ppo_epochs": 10}


def _at_least(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text}: must be a whole number, at least {least}")
        return int(text)

    return count


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qnexp reproduce",
        description="Rerun the paper's experiments, and set the results beside the published "
        "ones. If it is interrupted, the same command goes on where it stopped.",
    )
    add = parser.add_argument
    add("--out", metavar="DIR", type=Path, help="default: outputs/reproduction[-quick]")
    add(
        "--quick", action="store_true", help="a minute or two: 3 seeds, and PPO barely trained on 1"
    )
    add("--seeds", metavar="N", type=_at_least(1), help="networks per topology (default: 10)")
    add("--ppo-seeds", metavar="N", type=_at_least(0), help="of those, for PPO (default: 3)")
    add("--jobs", metavar="N", type=_at_least(1), default=-1, help="default: one for each core")
    return parser


def _reproduce(arguments: argparse.Namespace) -> None:
    # Late, so that --help and typos answer at once.
    from qnexp.comparison.page import PAGE, terminal_width
    from qnexp.studies.reproduction.plan import Plan
    from qnexp.studies.reproduction.report import reproduce

    chosen = {"seeds": arguments.seeds, "ppo_seeds": arguments.ppo_seeds}
    given = {key: value for key, value in chosen.items() if value is not None}
    plan = Plan(**(_QUICK if arguments.quick else {}) | given)
    out = arguments.out or Path("outputs", "reproduction" + "-quick" * arguments.quick)
    for table in reproduce(plan, out, arguments.jobs):
        print(table.text(terminal_width()), end="\n\n")
    print(f"Report: {out / PAGE}")


def main() -> None:
    arguments = _parser().parse_args()
    with command():
        _reproduce(arguments)
