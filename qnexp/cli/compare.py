"""`qnexp compare DIR...`: means, intervals and paired differences of finished runs."""

import argparse
import textwrap
from pathlib import Path
from typing import Any

from qnexp.cli.terminal import command, new_directory
from qnexp.errors import InputError
from qnexp.figures.formats import LOG_CHOICES, Format


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qnexp compare",
        description="Compare the runs or trainings under the directories, pooling their seeds.",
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
        "--metrics",
        metavar="A,B",
        action="append",
        default=[],
        help="entries of summary.json, a scheduler's statistics among them; * matches any text",
    )
    parser.add_argument(
        "--warmup",
        metavar="SLOTS",
        type=int,
        default=0,
        help="leave the first slots out of the means",
    )
    parser.add_argument(
        "--ceiling",
        action="store_true",
        help="draw the most that any scheduler could deliver, and give each one's share of it",
    )
    _add_looks(parser.add_argument_group("figures and tables"))
    parser.add_argument(
        "--wandb-mode",
        choices=("auto", "online", "offline", "disabled"),
        default="auto",
        help="auto, the default, is online if you are logged in and otherwise offline",
    )
    parser.add_argument(
        "--wandb-project", metavar="NAME", help="default: W&B's own setting, or else qnexp"
    )
    return parser


def _add_looks(group: Any) -> None:
    group.add_argument(
        "--x", metavar="KEY", help="the setting to draw against (default: each swept number)"
    )
    group.add_argument("--y", metavar="KEY", help="a second setting, for a heatmap")
    group.add_argument(
        "--series",
        choices=("flows", "classes"),
        help="draw these as the series of each panel, instead of the schedulers",
    )
    group.add_argument("--width", help="one-column, two-column, or inches")
    group.add_argument("--height", metavar="INCHES", type=float, help="of the sweeps and heatmaps")
    group.add_argument(
        "--log", choices=LOG_CHOICES, default="auto", help="which axes are logarithmic"
    )
    group.add_argument(
        "--label",
        metavar="NAME=TEXT",
        action="append",
        default=[],
        help="your own label for a key, metric, scheduler or value; may be repeated",
    )
    group.add_argument(
        "--order",
        metavar="A,B",
        action="append",
        default=[],
        help="schedulers or values that come first",
    )


def _label(argument: str) -> tuple[str, str]:
    """The text may hold "=". A name does only as `key=value`, and then ends at ":=".

    >>> _label("milp=k=2"), _label("arrivals.rate=4:=Light load")
    (('milp', 'k=2'), ('arrivals.rate=4', 'Light load'))
    """
    name, _, text = argument.partition(":=" if ":=" in argument else "=")
    if not name or not text:
        raise InputError(f"--label {argument!r}: must be NAME=TEXT, as in --label 'milp=Exact'")
    return name, text


def _compare(arguments: argparse.Namespace) -> None:
    # Late, so that --help and typos answer at once.
    from qnexp.comparison.api import load_comparison
    from qnexp.comparison.comparison import Options, listed
    from qnexp.comparison.page import PAGE, terminal_width
    from qnexp.comparison.report import comparison_folder, publish
    from qnexp.comparison.tables import ResultTables
    from qnexp.figures.labels import Wording
    from qnexp.tracking.tracker import Wandb

    folder = comparison_folder(arguments.out or new_directory("comparison"))
    options = Options(
        baseline=arguments.baseline,
        metrics=listed(",".join(arguments.metrics)),
        warmup_slots=arguments.warmup,
        ceiling=arguments.ceiling,
        wording=Wording.of(dict(map(_label, arguments.label)), listed(",".join(arguments.order))),
        x=arguments.x,
        y=arguments.y,
        form=Format(arguments.width, arguments.height, arguments.log),
        series=arguments.series,
    )
    comparison = load_comparison(arguments.directories, options)
    tables, width = ResultTables(comparison), terminal_width()
    texts = [each.text(width) for each in [*tables.of(comparison.shown_metrics), *tables.by_part()]]
    if verdict := tables.ranking()[0]:
        texts.append(textwrap.fill(verdict, width) if width else verdict)
    print("\n\n".join([*texts, ""]), end="", flush=True)
    wandb = Wandb(mode=arguments.wandb_mode, project=arguments.wandb_project)
    url = publish(comparison, folder, wandb)
    print(f"Report: {folder.path / PAGE}")
    if url:
        print(f"W&B: {url}")


def main() -> None:
    arguments = _parser().parse_args()
    with command():
        _compare(arguments)
