"""`qnexp compare DIR...`: which scheduler is better, from the finished runs."""

import argparse
from functools import partial
from pathlib import Path

import qnexp
from qnexp.errors import InputError
from qnexp.shell import new_directory


def _parser() -> argparse.ArgumentParser:
    description = "Compare the runs or trainings under the directories, pooling their seeds."
    parser = argparse.ArgumentParser("qnexp compare", description=description)
    add, add_look = parser.add_argument, parser.add_argument_group("figures").add_argument
    add_many = partial(add, action="append", default=[])
    add("directories", metavar="DIR", type=Path, nargs="+")
    add("--out", metavar="DIR", type=Path, help="where to write (default: a new one in outputs/)")
    add("--baseline", metavar="SCHEDULER", help="default: the best built-in scheduler")
    add_many("--metrics", metavar="A,B", help="entries of summary.json; * matches any text")
    add("--warmup", metavar="SLOTS", type=int, default=0, help="leave the first slots out")
    add("--ceiling", action="store_true", help="add the most that any scheduler could deliver")
    add_many("--label", metavar="NAME=TEXT", help="rename a key, metric, scheduler or value")
    add_many("--order", metavar="A,B", help="schedulers or values that come first")
    modes = "auto", "online", "offline", "disabled"
    add("--wandb-mode", choices=modes, default="auto", help="as wandb.mode for a run")
    add("--wandb-project", metavar="NAME", help="as wandb.project for a run")
    add_look("--x", metavar="KEY", help="the setting to draw against (default: each swept number)")
    add_look("--y", metavar="KEY", help="a second setting, for a heatmap")
    add_look("--series", choices=("flows", "classes"), help="draw these instead of the schedulers")
    add_look("--width", help="one-column, two-column, or inches")
    add_look("--height", metavar="INCHES", type=float, help="of the sweeps and heatmaps")
    add_look("--log", default="auto", help="which axes are logarithmic: auto, x, y, xy or none")
    return parser


def _label(argument: str) -> tuple[str, str]:
    """The text may hold "=". A name does only as `key=value`, and then ends at ":=".

    >>> _label("milp=k=2"), _label("arrivals.rate=4:=Light load")
    (('milp', 'k=2'), ('arrivals.rate=4', 'Light load'))
    """
    name, _, text = argument.partition(":=" if ":=" in argument else "=")
    if not name or not text:
        raise InputError(f"--label {argument!r}: must be NAME=TEXT, as in --label 'milp=Exact'")
    return name, text


def main() -> None:
    flags = vars(_parser().parse_args())
    flags["out"] = flags["out"] or new_directory("comparison")
    flags["labels"] = dict(map(_label, flags.pop("label")))
    flags["warmup_slots"] = flags.pop("warmup")
    flags |= {name: ",".join(flags[name]) for name in ("metrics", "order")}
    qnexp.compare_runs(flags.pop("directories"), **flags, verbose=True)
