"""Warnings about runs whose numbers would mislead."""

from collections.abc import Iterator, Mapping
from typing import Any

from qnexp.routing.router import Router
from qnexp.simulation.hopeless import why_hopeless
from qnexp.simulation.scenario import Scenario


def warnings_before(scenario: Scenario, router: Router) -> Iterator[str]:
    """What is known to be wrong before the first slot."""
    network, physics = scenario.network, scenario.physics
    yield from physics.warnings()
    yield from scenario.arrivals.warnings(network, scenario.slots)
    if network.fidelity is not None and not physics.uses_link_fidelity:
        yield (
            "the links' own fidelity has no effect: this physics cannot use it, and takes "
            "physics.source_fidelity for every link. physics=repeater uses it"
        )
    if reason := why_hopeless(router, scenario.slots):
        yield reason


def warnings_after(
    scenario: Scenario, summary: Mapping[str, Any], overflowed: int
) -> Iterator[str]:
    if summary["queue_growing"]:
        per_slot = summary["arrived"] / scenario.slots
        yield (
            f"the queue kept growing ({summary['pending']:,} requests are left): {per_slot:.2f} "
            "requests arrive a slot, more than this scheduler clears on this network, so mean "
            "delay depends on the run's length. Lower arrivals.rate or retries.max, raise "
            "topology.channels, or set max_wait_slots"
        )
    if overflowed:
        yield f"{overflowed:,} requests were dropped at queue_limit={scenario.queue_limit}"
    if cut_off := summary["cause.no_route"]:
        yield (
            f"{cut_off:,} requests were unroutable: no path with enough memories connects their "
            "ends"
        )
    if too_noisy := summary["unroutable"] - cut_off:
        yield (
            f"{too_noisy:,} requests were unroutable: no path between their ends can reach their "
            "min_fidelity and physics.fidelity_threshold"
        )
    if summary.get("time_limited_slots"):
        yield (
            f"{summary['time_limited_slots']:,} slots hit scheduler.time_limit_s and used the best "
            "answer found, so this seed may give other results next time"
        )
