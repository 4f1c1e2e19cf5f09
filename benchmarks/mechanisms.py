"""What repeaters, stored pairs, causes and the ceiling cost."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from statistics import median
from typing import Any
from unittest.mock import patch

import qnexp
from benchmarks import processes
from benchmarks.report import Row, in_turns

SURFNET = (
    "physics=repeater",
    "topology=topohub",
    "topology.name=topozoo/Surfnet",
    "arrivals.rate=1",
)


def measure() -> Iterator[Row]:
    processes.qnexp(*SURFNET, "scheduler=max_success", "slots=2")  # Fills the compiler's cache.
    for name, arguments, target in [
        ("SURFnet, `physics=repeater`, whole command", SURFNET, 2),
        ("The same with `max_success`", (*SURFNET, "scheduler=max_success"), 10),
        ("`qnexp capacity topology=ws30`", ("capacity", "topology=ws30"), 3),
    ]:
        turns = [(processes.qnexp(*arguments).seconds, processes.qnexp().seconds) for _ in range(3)]
        ours, default = map(median, zip(*turns, strict=True))
        yield Row(
            name,
            f"{ours:.1f} s",
            f"the default command: {default:.1f} s",
            ours / default,
            at_most=target,
        )
    for kind in (qnexp.DynamicEfficient, qnexp.MaxWeight):
        stored, on_demand, ratio = in_turns(
            _on_ws20(kind, qnexp.StoredPairs()), _on_ws20(kind, None)
        )
        name = f"A slot of `pairs=stored` on `ws20`, `{kind.__name__}`"
        yield Row(
            name,
            f"{stored:.3f} ms",
            f"`on_demand`: {on_demand:.3f} ms",
            ratio,
            at_most=2,
        )
    told, untold, ratio = in_turns(_default_run, _without_causes, turns=61)
    yield Row(
        "The default run, with causes",
        f"{1000 * told:.0f} ms",
        f"without: {1000 * untold:.0f} ms",
        ratio,
        at_most=1.05,
    )


def _on_ws20(kind: Any, pairs: Any) -> Callable[[], object]:
    """1,000 slots, so its seconds are a slot's milliseconds."""
    network, physics = qnexp.paper_network("ws20"), qnexp.RepeaterPhysics(slot_us=1000)
    return lambda: qnexp.simulate(network, kind(), physics=physics, pairs=pairs)


def _default_run() -> None:
    qnexp.simulate(qnexp.paper_network("ws20"), qnexp.DynamicEfficient())


def _without_causes() -> None:
    with ExitStack() as stack:
        stack.enter_context(
            patch.object(qnexp.PaperPhysics, "failure_causes", lambda *_: [(1, 1.0)])
        )
        stack.enter_context(patch("qnexp.simulation.loop.Simulation._give_up", lambda *_: None))
        _default_run()
