"""`qnexp solve`: the value of one key at which a metric crosses a target."""

import argparse
import re
import sys

from qnexp.cli.study import parse, say_where, study_of
from qnexp.comparison.page import for_terminal
from qnexp.studies import solving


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
    with study_of("solve", flags, solving.FILES) as study:
        key, *overrides = sorted([flags.key, *flags.overrides], key=lambda word: "=" in word)
        solutions = solving.conduct(study, key, overrides, flags.between, flags.until, flags.seeds)
        for each in (each for each in solutions if not each.has_failed):
            answer, *remarks = each.sentences()
            print(for_terminal(each.case.about(answer), *remarks), end="\n\n")
        say_where(study)
        solving.raise_failures(solutions)
