"""`qnexp sensitivity`: the hardware keys, ranked by how much each changes a metric."""

import argparse

from qnexp.cli.study import parse, say_where, study_of
from qnexp.comparison.page import for_terminal
from qnexp.studies import elasticity


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="qnexp sensitivity",
        description="Rank hardware keys by the effect of halving and doubling their imperfections.",
        epilog="example: qnexp sensitivity --metric success_ratio physics=repeater slots=200",
    )
    add = parser.add_argument
    add("--metric", required=True, help="an entry of summary.json")
    add("--keys", metavar="A,B", action="append", help="the keys to change (default: the hardware)")
    add("--step", metavar="SHARE", type=float, help="a change in place of halving and doubling")
    flags = parse(parser)
    with study_of("sensitivity", flags, elasticity.FILES) as study:
        metric, keys, step = flags.metric, ",".join(flags.keys or ()), flags.step
        for each in elasticity.conduct(study, flags.overrides, metric, keys, step, flags.seeds):
            print(for_terminal(elasticity.table(each, metric, step)))
        say_where(study)
