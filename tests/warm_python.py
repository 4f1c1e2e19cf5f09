"""Stands in for `python -m MODULE`, without importing the libraries anew for every command.

It reads one request a line, forks, and answers with the exit code. The child ends as any Python
program does. Nothing here may start a thread, which a fork would not copy.
"""

import gc
import json
import os
import runpy
import sys
from contextlib import suppress
from importlib import import_module

LOADED = (
    *("qnexp.cli.app", "qnexp.cli.summary", "qnexp.sweeps.sweep", "qnexp.comparison.api"),
    *("qnexp.figures.run", "qnexp.schedulers.max_success", "pulp", "lightning"),
)
"""Not wandb, whose temporary folder the first child to end would remove."""


def next_child() -> dict:
    """Returns only in a child."""
    for line in sys.stdin:
        if not (child := os.fork()):
            return json.loads(line)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
    os._exit(0)


if __name__ == "__main__":
    for name in LOADED:
        with suppress(ImportError):
            import_module(name)
    # numba's first call takes half a second.
    qnexp, router = import_module("qnexp"), import_module("qnexp.routing.router")
    router.Router(qnexp.paper_network("ws10"), qnexp.PaperPhysics()).cheapest(0, 1)
    gc.freeze()
    request = next_child()
    for descriptor, file in enumerate(request["streams"]):
        os.dup2(os.open(file, os.O_RDWR | os.O_APPEND), descriptor)
    os.chdir(request["cwd"])
    os.environ.clear()
    os.environ.update(request["env"])
    sys.path[0], sys.orig_argv = request["cwd"], request["argv"]
    sys.argv = request["argv"][2:]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
