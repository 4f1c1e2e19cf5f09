"""`qnexp rerun`: repeat a run from its directory, and say whether the tables are the same."""

import argparse
import sys
from pathlib import Path

from qnexp.shell import new_directory


def main() -> None:
    parser = argparse.ArgumentParser(
        "qnexp rerun",
        description="Repeat a run from its directory alone. Exits with 1 if the tables differ.",
    )
    parser.add_argument("directory", type=Path, metavar="DIR")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: a new folder in outputs/")
    parser.add_argument(
        "--trust-code",
        action="store_true",
        help="run the code from outside qnexp that the directory names, such as a scheduler",
    )
    arguments = parser.parse_args()
    out = arguments.out or new_directory("rerun")
    from qnexp.cli.summary import summary_table
    from qnexp.runs.rerun import rerun

    repeat = rerun(arguments.directory, out, arguments.trust_code)
    print(f"{summary_table(repeat.result)}\nRun directory: {out}")
    if not repeat.changed_tables:
        print(f"The tables are the same as in {arguments.directory}")
        return
    tables = ", ".join(repeat.changed_tables)
    print(f"The tables differ from those in {arguments.directory}: {tables}")
    if repeat.changes:
        print(f"Changed since then: {', '.join(repeat.changes)}")
    sys.exit(1)
