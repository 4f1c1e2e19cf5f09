"""`qnexp compare DIR...`: means, intervals and paired differences of finished runs."""

import argparse
import secrets
from datetime import datetime
from pathlib import Path

from qnexp.cli.terminal import command


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qnexp compare",
        description="Compare the runs found under the directories, pooling their seeds.",
    )
    parser.add_argument("directories", metavar="DIR", type=Path, nargs="+")
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="where to write (default: a new one in outputs/)"
    )
    parser.add_argument(
        "--baseline",
        metavar="SCHEDULER",
        help="the scheduler that differences are taken from (default: the first by name)",
    )
    parser.add_argument(
        "--wandb-mode",
        choices=("auto", "online", "offline", "disabled"),
        default="auto",
        help="auto, the default, is online if you are logged in and otherwise offline",
    )
    parser.add_argument("--wandb-project", metavar="NAME", default="qnexp", help="default: qnexp")
    return parser


def _compare(arguments: argparse.Namespace) -> None:
    # Late, so that --help and typos answer at once.
    from qnexp.analysis.api import load_comparison
    from qnexp.analysis.files import comparison_folder, publish
    from qnexp.analysis.report.page import PAGE
    from qnexp.analysis.tables import result_tables
    from qnexp.tracking.tracker import Wandb

    fresh = f"outputs/{datetime.now():%Y-%m-%d/%H-%M-%S}-{secrets.token_hex(3)}-comparison"
    folder = comparison_folder(arguments.out or Path(fresh))
    comparison = load_comparison(arguments.directories, arguments.baseline)
    for table in result_tables(comparison):
        print(table.text(), end="\n\n", flush=True)
    wandb = Wandb(mode=arguments.wandb_mode, project=arguments.wandb_project)
    url = publish(comparison, folder, wandb)
    print(f"Report: {folder.path / PAGE}")
    if url:
        print(f"W&B: {url}")


def main() -> None:
    arguments = _parser().parse_args()
    with command():
        _compare(arguments)
