"""`qnexp solve`, `sensitivity`, `evaluate` and `plan`. Flags are their functions' keywords."""

import re
import sys
from argparse import SUPPRESS, ArgumentParser
from typing import Any

import qnexp
from qnexp.errors import InputError
from qnexp.shell import new_directory, pasteable


def solve() -> None:
    parser = _parser("solve", "Find the value of one key at which a metric crosses a target.")
    parser.epilog = "example: qnexp solve arrivals.rate --between 1,40 --until 'success_ratio>=0.8'"
    add = parser.add_argument
    add("--between", metavar="LOW,HIGH", required=True, help="the range of the key without a value")
    add("--until", metavar="'METRIC>=VALUE'", required=True, help="the target; <= works too")
    _call(parser)


def sensitivity() -> None:
    parser = _parser("sensitivity", "Rank hardware keys by halving and doubling imperfections.")
    parser.epilog = "example: qnexp sensitivity --metric success_ratio physics=repeater slots=200"
    add = parser.add_argument
    add("--metric", required=True, help="an entry of summary.json")
    add("--keys", metavar="A,B", action="append", help="the keys to change (default: the hardware)")
    add("--step", metavar="SHARE", type=float, help="a change in place of halving and doubling")
    _call(parser)


def evaluate() -> None:
    parser = _parser("evaluate", "Judge a scheduler against the baselines in a suite of scenarios.")
    parser.epilog = "example: qnexp evaluate --quick scheduler=edf experiment=deadlines,switch"
    parser.add_argument("--quick", action="store_true", help="shorter runs, and wider intervals")
    if not any("hydra/launcher=" in word for word in sys.argv):
        parser.set_defaults(jobs=-1)
    _call(parser)


def plan() -> None:
    parser = _parser("plan", "Find the cheapest repeaters that give every flow a rate at once.")
    parser.epilog = (
        "example: qnexp plan --until 'min_flow_key_bits_per_s>=10' topology=line topology.nodes=2 "
        "topology.lengths_km=200 topology.repeater_spacing_km=20 arrivals=flows "
        "'arrivals.sites=[0,1]'"
    )
    add = parser.add_argument
    add("--until", metavar="'METRIC>=RATE'", help="min_flow_key_bits_per_s or min_flow_pairs_per_s")
    add("--budget", metavar="COST", type=float, help="find the most rate for this cost instead")
    add("--time-limit", dest="time_limit_s", type=float, help="of the search (default: 120)")
    if _call(parser)["status"] == "missed":
        raise InputError("no plan that was found meets the target in simulation")


def _parser(name: str, description: str) -> ArgumentParser:
    parser = ArgumentParser(f"qnexp {name}", description=description, argument_default=SUPPRESS)
    add = parser.add_argument
    add("overrides", metavar="KEY=VALUE", nargs="*", default=[], help="as for a run or a sweep")
    add("--seeds", metavar="N", type=int, help="the runs of each trial (default: 5)")
    add("--out", metavar="DIR", help="where to write and resume (default: a new one in outputs/)")
    add("--config-dir", "-cd", metavar="DIR", help="a directory with options of your own")
    add("--jobs", metavar="N", type=int, help="processes; -1 is all cores, as for evaluate")
    return parser


def _call(parser: ArgumentParser) -> Any:
    """Calls the study's function, and says how to go on if that is cut short."""
    # A study sweeps without -m, and argparse would take a range from below 0 for a flag.
    words = [word for word in sys.argv[1:] if word not in ("-m", "--multirun")]
    words = [f" {word}" if re.match(r"-[\d.].*,", word) else word for word in words]
    flags = vars(parser.parse_intermixed_args(words))
    overrides = sorted(flags.pop("overrides"), key=lambda word: "=" in word)  # solve's key first.
    name = parser.prog.split()[1]
    out = [] if "out" in flags else ["--out", flags.setdefault("out", new_directory(name))]
    from qnexp.sweeps.launching import UnfinishedError  # Late, so that --help answers at once.

    try:
        return getattr(qnexp, name)(*overrides, verbose=True, progress=sys.stderr.isatty(), **flags)
    except (KeyboardInterrupt, UnfinishedError):
        again = pasteable("qnexp", name, *sys.argv[1:], *out)
        print(f"\nTo do only the runs that are missing:\n  {again}", file=sys.stderr)
        raise
