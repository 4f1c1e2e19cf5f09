"""`qnexp reproduce`: the paper's tables and figures, beside its published values."""

import argparse
import sys
from pathlib import Path
from typing import Any

from qnexp.cli.terminal import command

_QUICK: dict[str, Any] = {"seeds": 3, "ppo_seeds": 1, "ppo_epochs": 10}


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text}: must be a whole number, at least 1")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="qnexp reproduce",
        description="Rerun the paper's experiments, and set the results beside the published "
        "ones. If it is interrupted, the same command goes on where it stopped.",
    )
    add = parser.add_argument
    add("--out", metavar="DIR", type=Path, help="default: outputs/reproduction[-quick]")
    add("--quick", action="store_true", help="3 seeds, and PPO barely trained on 1")
    add("--seeds", metavar="N", type=_count, help="networks per topology (default: 10)")
    add("--ppo-seeds", metavar="N", type=int, help="of those, for PPO (default: 3)")
    add("--jobs", metavar="N", type=_count, default=-1, help="default: one for each core")
    flags = parser.parse_args()
    with command():  # The imports are late, so that --help and typos answer at once.
        from qnexp.comparison.page import PAGE, for_terminal
        from qnexp.studies.reproduction.plan import Plan
        from qnexp.studies.reproduction.report import reproduce

        given = {k: v for k, v in vars(flags).items() if k.endswith("seeds") and v is not None}
        plan = Plan(**(_QUICK if flags.quick else {}) | given)
        out = flags.out or Path("outputs/reproduction" + ("-quick" if flags.quick else ""))
        tables = reproduce(plan, out, flags.jobs, progress=sys.stderr.isatty())
        print(for_terminal(*tables, f"Report: {out / PAGE}"))
