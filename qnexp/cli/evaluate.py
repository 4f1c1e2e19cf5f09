"""`qnexp evaluate`: a scheduler against the baselines, in a fixed suite of scenarios."""

import argparse

from qnexp.cli.study import parse, study_of
from qnexp.comparison.page import PAGE, for_terminal
from qnexp.studies.evaluation import conduct
from qnexp.studies.evaluation_report import FILES
from qnexp.studies.suite import SUITE
from qnexp.studies.trials import key_of


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="qnexp evaluate",
        description="Judge a scheduler against the baselines, in a fixed suite of scenarios: "
        f"{', '.join(SUITE)}. Choose some of them with experiment=A,B.",
        epilog="example: qnexp evaluate --quick --config-dir mine scheduler=oldest",
    )
    parser.add_argument("--quick", action="store_true", help="shorter runs, and wider intervals")
    flags = parse(parser, jobs="all cores")
    if flags.jobs is None and "hydra/launcher" not in map(key_of, flags.overrides):
        flags.jobs = -1
    with study_of("evaluation", flags, FILES) as study:
        found = conduct(study, flags.overrides, flags.seeds, flags.quick)
        print(for_terminal(*found.sentences(), found.overview(), found.conditions()))
        print(f"Report: {study.folder.path / PAGE}")
