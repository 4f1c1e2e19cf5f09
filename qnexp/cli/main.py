"""The `qnexp` command. Each subcommand is a module of this folder with a `main`."""

import difflib
import re
import sys
import textwrap
from importlib import import_module

from qnexp import __version__
from qnexp.cli.terminal import command
from qnexp.sweeps import CONFIG_DIR

SUBCOMMANDS = (
    *("train", "compare", "reproduce", "tabulate", "rerun", "capacity", "draw"),
    *("evaluate", "solve", "sensitivity", "plan", "check-netsquid"),
)


def main(subcommand: str | None = None) -> None:
    """`subcommand` is for `python -m qnexp.compare` and the like."""
    if subcommand:
        sys.argv.insert(1, subcommand)
    with command():  # Already here, since the imports take long enough to meet a Ctrl-C.
        _run(sys.argv[1] if sys.argv[1:] else "")


def _run(first: str) -> None:
    if first in SUBCOMMANDS:
        del sys.argv[1]
        import_module(f"qnexp.cli.{first.replace('-', '_')}").main()
    elif sys.argv[1:] in (["--help"], ["-h"]):
        print(_help())
    elif "--version" in sys.argv:  # Hydra would answer with its own.
        print(f"qnexp {__version__}")
    elif re.fullmatch(r"[^\W\d][\w-]*", first):
        close = difflib.get_close_matches(first, SUBCOMMANDS, n=1)
        sys.exit(
            f"error: {first}: unknown command; {f'did you mean {close[0]}? ' if close else ''}"
            f"The commands are {', '.join(SUBCOMMANDS)}, and a setting is written key=value"
        )
    else:
        import_module("qnexp.cli.simulate").main()


def _help() -> str:
    """What Hydra would print, without the wait for Hydra."""
    template = (CONFIG_DIR / "hydra/help/qnexp.yaml").read_text("utf-8").partition("template: |\n")
    groups = sorted(each for each in CONFIG_DIR.iterdir() if each.is_dir() and each.name != "hydra")
    listing = "".join(
        f"{group.name}: {', '.join(sorted(file.stem for file in group.glob('*.yaml')))}\n"
        for group in groups
    )
    return textwrap.dedent(template[2]).replace("$APP_CONFIG_GROUPS", listing)
