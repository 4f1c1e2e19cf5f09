"""`qnexp reproduce`: the paper's tables and figures, beside its published values."""

import sys
from argparse import SUPPRESS, ArgumentParser
from typing import Any

_QUICK: dict[str, Any] = {"seeds": 3, "ppo_seeds": 1, "ppo_epochs": 10}


def main() -> None:
    about = "Rerun the paper's experiments beside its results. The same command resumes them."
    parser = ArgumentParser("qnexp reproduce", description=about, argument_default=SUPPRESS)
    add = parser.add_argument
    add("--out", metavar="DIR", help="default: outputs/reproduction[-quick]")
    add("--quick", action="store_true", help="3 seeds, and PPO barely trained on 1")
    add("--seeds", metavar="N", type=int, help="networks per topology (default: 10)")
    add("--ppo-seeds", metavar="N", type=int, help="of those, for PPO (default: 3)")
    add("--jobs", metavar="N", type=int, default=-1, help="default: one for each core")
    flags = vars(parser.parse_args())
    from qnexp.studies.reproduction import measuring, report  # Late, for a quick --help.

    quick, jobs = flags.pop("quick", False), flags.pop("jobs")
    out = flags.pop("out", "outputs/reproduction-quick" if quick else "outputs/reproduction")
    plan = measuring.Plan(**(_QUICK if quick else {}) | flags)
    report.reproduce(plan, out, jobs=jobs, progress=sys.stderr.isatty(), verbose=True)
