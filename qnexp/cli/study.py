"""What the commands of the studies share: their flags, and their last words."""

import argparse
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from qnexp.cli.terminal import command
from qnexp.shell import pasteable
from qnexp.studies.running import Study
from qnexp.sweeps.launching import WorkersLostError


def parse(parser: argparse.ArgumentParser, jobs: str = "1") -> argparse.Namespace:
    """Adds the flags of every study. `jobs` describes the default number of processes."""
    add = parser.add_argument
    add("overrides", metavar="KEY=VALUE", nargs="*", help="settings, as for a run or a sweep")
    add("--seeds", metavar="N", type=int, help="the runs of each trial (default: 5)")
    add("--out", metavar="DIR", help="where to write and resume (default: a new one in outputs/)")
    add("--config-dir", "-cd", metavar="DIR", help="a directory with options of your own")
    add("--jobs", metavar="N", type=int, help=f"processes; -1 is all cores (default: {jobs})")
    add("--multirun", "-m", action="store_true", help=argparse.SUPPRESS)
    parser.set_defaults(command=parser.prog)
    return parser.parse_intermixed_args()


@contextmanager
def study_of(kind: str, flags: argparse.Namespace, files: Iterable[str]) -> Iterator[Study]:
    """Wraps a study's command, and says how to go on with one that was cut short."""
    with command():
        jobs = 1 if flags.jobs is None else flags.jobs
        study = Study(kind, flags.out, files, None, flags.config_dir, jobs, sys.stderr.isatty())
        try:
            yield study
        except (KeyboardInterrupt, WorkersLostError):
            out = [] if flags.out else ["--out", study.folder.path]
            again = pasteable(*flags.command.split(), *sys.argv[1:], *out)
            print(f"\nTo do only the runs that are missing:\n  {again}", file=sys.stderr)
            raise


def say_where(study: Study) -> None:
    """Names the study's first two files."""
    files = (study.folder.path / name for name in study.files[:2])
    print(f"Written to {' and '.join(str(file) for file in files if file.exists())}")
