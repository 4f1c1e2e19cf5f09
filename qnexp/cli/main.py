"""The `qnexp` command and how it ends. Results go to stdout, and all else to stderr."""

import atexit
import gc
import os
import re
import sys
import textwrap
from pkgutil import resolve_name

from qnexp import CONFIG_DIR, __version__
from qnexp.errors import InputError, plain_reason
from qnexp.messages import choices
from qnexp.shell import find_room_for_caches, interruptible, rare_collections, show_messages

_STUDIES = ("evaluate", "solve", "sensitivity", "plan")
_OTHERS = ("train", "compare", "reproduce", "tabulate", "rerun", "capacity", "draw")
SUBCOMMANDS = (*_STUDIES, *_OTHERS, "check-netsquid")


def main(subcommand: str | None = None) -> None:
    """A mistake or a Ctrl-C gives no traceback. `subcommand` is for `python -m qnexp.train`."""
    if subcommand:
        sys.argv.insert(1, subcommand)
    show_messages()
    find_room_for_caches()
    atexit.register(gc.freeze)  # It spares the collection on the way out.
    try:
        with interruptible(), rare_collections():
            _run(sys.argv[1] if sys.argv[1:] else "")
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except Exception as error:
        if (reason := plain_reason(error)) is None:
            raise
        sys.exit(f"error: {reason}")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)


def _run(first: str) -> None:
    if first in SUBCOMMANDS:
        del sys.argv[1]
        place = f"study:{first}" if first in _STUDIES else f"{first.replace('-', '_')}:main"
        resolve_name(f"qnexp.cli.{place}")()
    elif sys.argv[1:] in (["--help"], ["-h"]):
        print(_help())
    elif "--version" in sys.argv:  # Hydra would answer with its own.
        print(f"qnexp {__version__}")
    elif re.fullmatch(r"[^\W\d][\w-]*", first):
        known = choices(first, SUBCOMMANDS)
        raise InputError(f"{first}: unknown command; {known}, or write a setting as key=value")
    else:
        resolve_name("qnexp.cli.app:main")()


def _help() -> str:
    """What Hydra would print, without the wait for Hydra."""
    template = (CONFIG_DIR / "hydra/help/qnexp.yaml").read_text("utf-8").partition("template: |\n")
    listing = ""
    for group in sorted(set(CONFIG_DIR.glob("*/")) - {CONFIG_DIR / "hydra"}):
        listing += f"{group.name}: {', '.join(sorted(f.stem for f in group.glob('*.yaml')))}\n"
    return textwrap.dedent(template[2]).replace("$APP_CONFIG_GROUPS", listing)
