"""The earlier names of `preparing`, until the commands have moved."""

from contextlib import AbstractContextManager, nullcontext

from qnexp.sweeps.preparing import Setup as Job


def in_shell_directory() -> AbstractContextManager[None]:
    return nullcontext()


Job.sweep = property(lambda self: self.order.sweep)  # type: ignore[attr-defined]
