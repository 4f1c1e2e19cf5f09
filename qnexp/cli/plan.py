"""`qnexp plan`: the cheapest repeaters that give every flow its rate."""

import argparse

from qnexp.cli.study import parse, say_where, study_of
from qnexp.comparison.page import for_terminal
from qnexp.errors import InputError
from qnexp.planning.planner import TIME_LIMIT_S, conduct
from qnexp.planning.report import FILES


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="qnexp plan",
        description="Find the cheapest repeaters with which every flow gets a rate at once.",
        epilog="example: qnexp plan --until 'min_flow_key_bits_per_s>=10' topology=line "
        "topology.nodes=2 topology.lengths_km=200 topology.repeater_spacing_km=20 "
        "arrivals=flows 'arrivals.sites=[0,1]'",
    )
    add = parser.add_argument
    add("--until", metavar="'METRIC>=RATE'", help="min_flow_key_bits_per_s or min_flow_pairs_per_s")
    add("--budget", metavar="COST", type=float, help="find the most rate for this cost instead")
    add(
        "--time-limit",
        metavar="SECONDS",
        type=float,
        default=TIME_LIMIT_S,
        help=f"for the search (default: {TIME_LIMIT_S:g})",
    )
    flags = parse(parser)
    with study_of("plan", flags, FILES) as study:
        question = flags.until, flags.budget, flags.time_limit
        found = conduct(study, flags.overrides, *question, flags.seeds)
        print(for_terminal(*found.sentences(), *found.tables()))
        own = ["--config-dir", flags.config_dir] if flags.config_dir else []
        print(f"To simulate the plan:\n  {found.command(*own)}")
        say_where(study)
        if found.entry()["status"] == "missed":
            raise InputError("no plan that was found meets the target in simulation")
