"""The user's shell: messages for it, commands that can be pasted into it, and its Ctrl-C."""

import _thread
import codecs
import logging
import os
import re
import secrets
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

INTERRUPTED = 130
"""The exit code after a Ctrl-C."""
_INSIST_EVERY_S = 0.2
_IN_ASCII = dict(
    zip(
        "−–—±×·µμ…≤≥→∞†√²³’“”",  # noqa: RUF001
        [*"---", "+/-", *"x*uu", "...", "<=", ">=", "->", "inf", "+", "sqrt", "^2", "^3", *'\'""'],
        strict=True,
    )
)


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        from tqdm import tqdm  # Keeps a progress bar below the message.

        tqdm.write(prefix + record.getMessage(), sys.stderr)


def show_messages() -> None:
    """Send the library's notes and warnings to stderr. Worker processes call this too."""
    logger = logging.getLogger("qnexp")
    logger.handlers, logger.propagate = [_Stderr()], False
    logger.setLevel(logging.INFO)
    spell_out_signs()


def spell_out_signs() -> None:
    """A stream that lacks a sign is no reason to fail. Redirected output on Windows has no −."""
    codecs.register_error("qnexp", _in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="qnexp")


def _in_ascii(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    signs = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(sign) or ascii(sign)[1:-1] for sign in signs), error.end


def new_directory(kind: str) -> Path:
    """Where a command writes unless it is given `--out`."""
    return Path(f"outputs/{datetime.now():%Y-%m-%d/%H-%M-%S}-{secrets.token_hex(3)}-{kind}")


def pasteable(program: str, *arguments: object) -> str:
    """The command, quoted for the user's shell.

    `qnexp`, `wandb` and `pip` are those of this Python, even if its environment is not active.
    """
    words = [*_spelled(program), *map(str, arguments)]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def override(key: str, value: object) -> str:
    """`key=value`, with text that Hydra would misread in its quotes.

    >>> print(override("topology.path", "a,b (2).csv"))
    topology.path="a,b (2).csv"
    """
    text = str(value)
    if re.fullmatch(r"[A-Za-z0-9_./:+-]+", text):
        return f"{key}={text}"
    # Hydra takes backslashes as escapes only before a quote or an interpolation.
    escaped = re.sub(r'(\\*)("|\$\{)', r"\1\1\\\2", text)
    return f'{key}="' + re.sub(r"(\\+)$", r"\1\1", escaped) + '"'


def _spelled(program: str) -> list[str]:
    if program not in ("qnexp", "wandb", "pip"):
        return [program]
    found = shutil.which(program)
    if found and Path(found).parent == Path(sysconfig.get_path("scripts")):
        return [program]
    return [sys.executable, "-m", program]


@contextmanager
def interruptible() -> Iterator[None]:
    """After a Ctrl-C, the block ends with `KeyboardInterrupt`, whatever its code makes of that.

    numba turns one into a `SystemError`, Lightning into an exit, and Python drops one that lands
    in a finalizer. A program's own handler of the signal is left in place.
    """
    in_main = threading.current_thread() is threading.main_thread()
    handler, hook = signal.getsignal(signal.SIGINT), sys.unraisablehook
    ctrl_c = handler if in_main and isinstance(handler, _CtrlC) else _CtrlC()
    if outermost := in_main and handler is signal.default_int_handler:
        signal.signal(signal.SIGINT, ctrl_c)
        sys.unraisablehook = lambda dropped: None if ctrl_c.pressed else hook(dropped)
    try:
        yield
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        if isinstance(error, SystemExit) and error.code == INTERRUPTED:
            raise  # A command within the block has said so already.
        if ctrl_c.pressed or (isinstance(error, SystemError) and _follows_ctrl_c(error)):
            raise KeyboardInterrupt from None
        raise
    else:
        if ctrl_c.pressed:
            raise KeyboardInterrupt
    finally:
        if outermost:
            ctrl_c.stop()
            signal.signal(signal.SIGINT, handler)
            sys.unraisablehook = hook


class _CtrlC:
    """A signal handler that raises again and again, until it is told to stop."""

    def __init__(self) -> None:
        self.pressed = self._is_repeat = False
        self._stopped = threading.Event()
        self._repeater = threading.Thread(target=self._repeat, daemon=True)

    def __call__(self, number: int, frame: object) -> None:
        is_repeat, self._is_repeat = self._is_repeat, False
        if is_repeat and (self._stopped.is_set() or _follows_ctrl_c(sys.exception())):
            return  # The first one is on its way out, and code is tidying up.
        if not self.pressed:
            self.pressed = True
            self._repeater.start()
        raise KeyboardInterrupt

    def stop(self) -> None:
        self._stopped.set()
        if self._repeater.is_alive():
            self._repeater.join()

    def _repeat(self) -> None:
        while not self._stopped.wait(_INSIST_EVERY_S):
            self._is_repeat = True
            _thread.interrupt_main()


def _follows_ctrl_c(error: BaseException | None) -> bool:
    return error is not None and (
        isinstance(error, KeyboardInterrupt)
        or _follows_ctrl_c(error.__cause__ or error.__context__)
    )
