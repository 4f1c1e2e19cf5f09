"""Scheduling time per slot on ws30, against the plain versions in the tests.

Both sides get the same queues, taken from a real run. Ours starts with empty caches, so the
time to fill them counts. The sides take turns, and the medians are compared.
"""

import gc
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from functools import partial
from statistics import median
from time import process_time
from typing import Any

import qnexp
from benchmarks.report import Row, in_turns
from qnexp.physics import circuit
from qnexp.routing.router import Router
from tests import reference

Queue = tuple[qnexp.Request, ...]
Allocations = list[Mapping[Any, Sized]]

plain_dynamic_efficient = partial(reference.dynamic_efficient, route=reference.any_cheapest)
plain_dynamic_fifo = partial(reference.dynamic_fifo, route=reference.any_cheapest)
plain_milp = partial(reference.milp, candidates=reference.any_cheapest_paths)


def measure() -> Iterator[Row]:
    network = qnexp.paper_network("ws30")
    efficient = "plain Dynamic Efficient", plain_dynamic_efficient
    cases: list[tuple[str, Any, str, Any, float]] = [
        ("dynamic_efficient", qnexp.DynamicEfficient(), *efficient, 20),
        ("dynamic_fifo", qnexp.DynamicFifo(), "plain Dynamic FIFO", plain_dynamic_fifo, 20),
        ("milp", qnexp.Milp(), "plain PuLP", plain_milp, 10),
        ("max_success", qnexp.MaxSuccess(), *efficient, 1),
        ("ppo", qnexp.Ppo(), *efficient, 1),
    ]
    for name, scheduler, plain_name, plain, target in cases:
        queues = recorded_queues(network, scheduler, slots=1000)
        if name == "milp":
            require_same_objective(network, queues)
        turns = [
            (time_ours(network, scheduler, queues)[0], time_plain(network, plain, queues)[0])
            for _ in range(3)
        ]
        ours_ms, plain_ms = map(median, zip(*turns, strict=True))
        yield Row(
            f"Scheduling on `ws30`, `{name}`",
            f"{ours_ms:.3f} ms/slot",
            f"{plain_name}: {plain_ms:.2f} ms",
            plain_ms / ours_ms,
            at_least=target,
        )
    yield from features()


def features() -> Iterator[Row]:
    """What purification and drift cost, in whole runs of 1,000 slots that start with no samples."""
    network = qnexp.TopoHub(name="sndlib/nobel-germany", repeater_spacing_km=50).build()

    def run(scheduler: Any, rounds: int = 0, **settings: Any) -> None:
        for cache in (circuit.estimated_law, circuit.estimated_rate, circuit.rates_by_threshold):
            cache.cache_clear()
        physics = qnexp.RepeaterPhysics(modes=100, purification_rounds=rounds)
        qnexp.simulate(network, scheduler, physics=physics, **settings)

    requests = partial(run, qnexp.MaxSuccess())
    sites = ["Berlin", "Frankfurt", "Hamburg", "Koeln"]
    flows = partial(run, qnexp.MaxUtility(), arrivals=qnexp.Flows(sites=sites))
    for name, plain, feature in [
        ("`max_success` with two rounds of purification", requests, {"rounds": 2}),
        ("`max_utility` with six flows under drift", flows, {"dynamics": qnexp.Drift()}),
    ]:
        plain(slots=2)  # It compiles.
        with_it, without, ratio = in_turns(partial(plain, **feature), plain, turns=3)
        yield Row(name, f"{with_it:.1f} s", f"without: {without:.1f} s", ratio, at_most=4)


class _Recording:
    def __init__(self, scheduler: Any) -> None:
        self.queues: list[Queue] = []
        self._scheduler = scheduler
        self.start = getattr(scheduler, "start", None)

    def schedule(self, slot: qnexp.Slot) -> Any:
        self.queues.append(slot.queue)
        return self._scheduler.schedule(slot)


def recorded_queues(network: qnexp.Network, scheduler: Any, **settings: Any) -> list[Queue]:
    recording = _Recording(scheduler)
    qnexp.simulate(network, recording, **settings)
    return recording.queues


def time_ours(
    network: qnexp.Network, scheduler: Any, queues: Sequence[Queue]
) -> tuple[float, Allocations]:
    router = Router(network, qnexp.PaperPhysics())
    return _timed(scheduler.schedule, [qnexp.Slot(*each, router) for each in enumerate(queues)])


def time_plain(
    network: qnexp.Network, plain: Any, queues: Sequence[Queue]
) -> tuple[float, Allocations]:
    requests = [[request[:3] for request in queue] for queue in queues]
    return _timed(partial(plain, reference.as_graph(network)), requests)


def require_same_objective(network: qnexp.Network, queues: Sequence[Queue]) -> None:
    """Here the plain model breaks ties between candidates as we do, which its timed runs skip."""
    _, ours = time_ours(network, qnexp.Milp(), queues)
    _, theirs = time_plain(network, reference.milp, queues)
    if list(map(objective, ours)) != list(map(objective, theirs)):
        raise SystemExit("milp and the plain model reach different objectives")


def objective(allocation: Mapping[Any, Sized]) -> int:
    return sum(10 + len(paths) for paths in allocation.values())


def _timed(schedule: Callable[[Any], Any], slots: Sequence[Any]) -> tuple[float, Allocations]:
    """CPU milliseconds per slot, and the allocations."""
    gc.collect()  # Else the earlier turns' garbage costs this one several times its own work.
    started = process_time()
    allocations = [schedule(slot) for slot in slots]
    return 1000 * (process_time() - started) / len(slots), allocations
