"""How the time grows with sampled chances, long slots, long queues and large ceilings."""

import logging
from collections.abc import Callable, Iterator
from typing import Any

import qnexp
from benchmarks.report import Row, in_turns
from qnexp.physics.circuit import estimated_law

Side = Callable[[], object]


def measure() -> Iterator[Row]:
    logging.getLogger("qnexp").setLevel(logging.ERROR)  # The overload is meant.
    repeaters = _max_success(qnexp.RepeaterPhysics())
    rescaled = _max_success(qnexp.PaperPhysics(), mean_link_km=5)
    long_slots = _max_success(qnexp.RepeaterPhysics(slot_us=5e6))
    efficient, fifo = _full_queue(qnexp.DynamicEfficient()), _full_queue(qnexp.DynamicFifo())
    for name, ours, other, against, most in [
        ("`max_success` on SURFnet with repeaters", repeaters, "the paper's physics", rescaled, 5),
        ("The same with slots of 5 s", long_slots, "slots of 50 ms", repeaters, 5),
        ("`dynamic_efficient` with a full queue", efficient, "`dynamic_fifo`", fifo, 1.5),
        ("The ceiling of 60 nodes", _ceiling(60), "20 nodes", _ceiling(20), 12),
    ]:
        ours(), against()  # Loads the kernels.
        ours_s, against_s, ratio = in_turns(ours, against)
        yield Row(name, f"{ours_s:.2f} s", f"{other}: {against_s:.2f} s", ratio, at_most=most)
    ours_s, against_s, ratio = in_turns(_ceiling(200), _ceiling(20), turns=1)
    yield Row("The ceiling of 200 nodes", f"{ours_s:.0f} s", f"20 nodes: {against_s:.2f} s", ratio)


def _max_success(physics: qnexp.Backend, **keys: Any) -> Side:
    """1,000 slots at one request a slot, with no estimate left from an earlier turn."""
    network = qnexp.TopoHub(name="topozoo/Surfnet", **keys).build()

    def run() -> None:
        estimated_law.cache_clear()
        qnexp.simulate(network, qnexp.MaxSuccess(), physics=physics, arrivals=qnexp.Poisson(rate=1))

    return run


def _full_queue(scheduler: qnexp.Scheduler) -> Side:
    """At 200 requests a slot, the queue reaches its limit of 10,000 within a third of the slots."""
    network, arrivals = qnexp.paper_network("ws20"), qnexp.Poisson(rate=200)
    return lambda: qnexp.simulate(network, scheduler, arrivals=arrivals, slots=200)


def _ceiling(nodes: int) -> Side:
    network = qnexp.WattsStrogatz(nodes=nodes).build()
    return lambda: qnexp.capacity(network)
