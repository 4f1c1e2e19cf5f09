"""Warnings about runs whose numbers would mislead."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from statistics import fmean, median
from typing import Any

import numpy as np

from qnexp.errors import InputError
from qnexp.physics.pauli import delivered_state
from qnexp.routing.path import Path
from qnexp.routing.router import Router
from qnexp.simulation.scenario import Scenario

_HOPELESS = 0.1
_SAMPLED_PAIRS = 40


def warnings_before(router: Router) -> Iterator[str]:
    """What is known to be wrong before the first slot."""
    yield from router.physics.warnings()
    paths = list(islice(_sample_paths(router), _SAMPLED_PAIRS))
    # A sample table need only hold the paths that the run really uses.
    with suppress(InputError):
        if paths and (chance := fmean(path.success_probability for path in paths)) < _HOPELESS:
            yield (
                f"hardly any path can succeed within a slot ({chance:.1%} on average): "
                + _obstacle(router, paths)
            )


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
    if summary["unroutable"]:
        yield (
            f"{summary['unroutable']:,} requests were unroutable: no path with enough memories "
            "connects their ends"
        )
    if summary.get("time_limited_slots"):
        yield (
            f"{summary['time_limited_slots']:,} slots hit scheduler.time_limit_s and used the best "
            "answer found, so this seed may give other results next time"
        )


def _sample_paths(router: Router) -> Iterator[Path]:
    nodes = len(router.network.nodes)
    pairs = np.random.default_rng(0).integers(nodes, size=(4 * _SAMPLED_PAIRS, 2)).tolist()
    for source, destination in pairs:
        with suppress(InputError):
            if source != destination and (path := router.cheapest(source, destination)):
                yield path


def _obstacle(router: Router, paths: list[Path]) -> str:
    physics, chains = router.physics, [path.chain for path in paths]
    if reason := physics._unused.get("source_fidelity"):
        return reason  # This back end does not follow the model that the causes below come from.
    distance = (
        f"Links are {router.network.length_km.mean():,.0f} km long on average; "
        "topology.mean_link_km=10 rescales the network to the paper's size"
    )
    arrival = median(physics.arrival_probability(chain) for chain in chains)
    round_trip_us = median(physics.attempt_us(chain) + physics.flight_us(chain) for chain in chains)
    causes = []
    if arrival < _HOPELESS:
        causes.append(f"photons cross a typical path with probability {arrival:.1g}")
    if not physics.fits_slot(round_trip_us):
        causes.append(
            f"a typical attempt is confirmed after {round_trip_us:,.0f} µs, "
            f"later than physics.slot_us={physics.slot_us:g}"
        )
    if causes:
        return f"{', and '.join(causes)}. {distance}"
    fidelity = median(delivered_state(physics, chain).fidelity for chain in chains)
    return (
        f"a typical path has fidelity {fidelity:.2f} (physics.source_fidelity="
        f"{physics.source_fidelity:g}, physics.fidelity_threshold={physics.fidelity_threshold:g})"
    )
