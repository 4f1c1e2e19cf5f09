"""Warnings about runs whose numbers would mislead."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from statistics import median
from typing import Any

import numpy as np

from qnexp import causes
from qnexp.compiled import clock
from qnexp.errors import InputError
from qnexp.physics.memoryless import Physics, delivered_state
from qnexp.physics.repeater import RepeaterPhysics
from qnexp.routing.path import Path
from qnexp.routing.router import Router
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


_HOPELESS, _LONGEST_S = 0.15, 2.0
_SAMPLED_PAIRS, _DRAWS_PER_PATH = 150, 4
_LONGEST_PAPER_LINK_KM = 15


def why_hopeless(router: Router, slots: int) -> str | None:
    # A sample table need only hold the paths that the run really uses.
    with suppress(InputError):
        return _why_no_stock(router, slots) if router.stock else _why_no_success(router)
    return None


def _why_no_success(router: Router) -> str | None:
    physics, paths, total = router.physics, [], 0.0
    deadline = clock() + _LONGEST_S
    uniforms, failures = np.random.default_rng(0), Counter[int]()
    for path in _sample_paths(router):
        paths.append(path)
        if isinstance(physics, RepeaterPhysics):  # A few draws cost less than an estimate.
            failures.update(path._draw(each)[2] for each in uniforms.random(_DRAWS_PER_PATH))
            total = failures[causes.NO_CAUSE] / _DRAWS_PER_PATH
        else:
            total += path.success_probability
        if total >= _HOPELESS * _SAMPLED_PAIRS:
            return None
        if clock() > deadline:  # Very slow paths are judged by fewer of them.
            break
    if not paths or total / len(paths) >= _HOPELESS:
        return None
    opening = f"hardly any path can succeed within a slot ({total / len(paths):.1%} on average)"
    if isinstance(physics, RepeaterPhysics):
        return f"{opening}: {_with_memory(physics, paths, failures.most_common(1)[0][0])}"
    return (
        f"{opening}: {_without_memory(physics, router, paths)}"
        if isinstance(physics, Physics)
        else opening
    )


def _sample_paths(router: Router) -> Iterator[Path]:
    ends = router.network.endpoints
    if len(ends) < 2:  # Only a trace can run here.
        ends = np.arange(len(router.network.nodes))
    pairs = ends[
        np.random.default_rng(0).integers(len(ends), size=(3 * _SAMPLED_PAIRS, 2))
    ].tolist()
    paths = (router.cheapest(source, target) for source, target in pairs if source != target)
    return islice(filter(None, paths), _SAMPLED_PAIRS)


def _without_memory(physics: Physics, router: Router, paths: list[Path]) -> str:
    chains = [path.chain for path in paths]
    if reason := physics._unused.get("source_fidelity"):
        return reason  # This back end does not follow the model that the causes below come from.
    arrival = median(physics.arrival_probability(chain) for chain in chains)
    round_trip_us = median(physics.attempt_us(chain) + physics.flight_us(chain) for chain in chains)
    reasons = []
    if arrival < _HOPELESS:
        reasons.append(f"photons cross a typical path with probability {arrival:.1g}")
    if not physics.fits_slot(round_trip_us):
        reasons.append(
            f"a typical attempt is confirmed after {round_trip_us:,.0f} µs, "
            f"later than physics.slot_us={physics.slot_us:g}"
        )
    if reasons:
        mean_km, hops = router.network.length_km.mean(), median(path.hops for path in paths)
        rescaling = ", and topology.mean_link_km=10 rescales the network to the paper's size"
        return (
            f"{', and '.join(reasons)}. Links are {mean_km:,.0f} km long on average, a path takes "
            f"about {hops:.0f}, and this physics has no quantum memory: physics=repeater has"
            + (rescaling if mean_km > _LONGEST_PAPER_LINK_KM else "")
        )
    fidelity = median(delivered_state(physics, chain).fidelity for chain in chains)
    return (
        f"a typical path has fidelity {fidelity:.2f} (physics.source_fidelity="
        f"{physics.source_fidelity:g}, physics.fidelity_threshold={physics.fidelity_threshold:g})"
    )


def _with_memory(physics: RepeaterPhysics, paths: list[Path], cause: int) -> str:
    chains, links = [path.chain for path in paths], median(path.hops for path in paths)
    if cause == causes.LOW_FIDELITY:
        fresh = median((1 + 3 * physics.fresh_weight(chain)) / 4 for chain in chains)
        threshold = f"physics.fidelity_threshold={physics.fidelity_threshold:g}"
        if not physics.passes(fresh):
            return (
                f"a typical path of {links:g} links has fidelity {fresh:.2f} with no waiting at "
                f"all, below {threshold}; see physics.source_fidelity and physics.swap_error"
            )
        return (
            f"pairs decay below {threshold} while they wait for the other links; see "
            "physics.depolarizing_rate_hz, physics.memory_dephasing_rate_hz and physics.modes"
        )
    if cause == causes.SWAP_FAILED:
        return (
            f"swaps fail on paths of {links:g} links "
            f"(physics.swap_success={physics.swap_success:g})"
        )
    if cause == causes.CUTOFF:
        return (
            f"pairs reach physics.cutoff_us={physics.cutoff_us:g} before the other links have "
            "theirs; raise it, or physics.modes"
        )
    slot, longest_km = (
        f"physics.slot_us={physics.slot_us:g}",
        median(max(each.length_km) for each in chains),
    )
    if cause == causes.OUT_OF_TIME:
        time_us = physics.period_ns(longest_km) / 1000 + median(map(physics.flight_us, chains))
        return (
            f"a typical path takes at least {time_us:,.0f} µs to herald and confirm, against {slot}"
        )
    return (
        f"photons are lost: a typical path's longest link, of {longest_km:,.0f} km, seldom heralds "
        f"a pair within {slot} (physics.link_efficiency={physics.link_efficiency:g}). "
        f"topology.repeater_spacing_km={min(longest_km / 2, 60):.2g} splits such links, and "
        "physics.modes=100 multiplexes them"
    )


def _why_no_stock(router: Router, slots: int) -> str | None:
    assert router.stock
    chances = router.stock.chances(router.network)
    if never := int((chances == 0).sum()):
        return (
            f"{never:,} of {len(chances):,} links never make a pair, since no attempt of theirs "
            f"fits physics.slot_us={router.physics.slot_us:g}; lengthen it, or set "
            "topology.repeater_spacing_km"
        )
    slowest = [chances[list(path.links)].min() for path in islice(_sample_paths(router), 20)]
    if slowest and (chance := median(slowest)) * max(slots, 100) < 1:
        return (
            "hardly any path can succeed: a typical one has a link that makes a pair in "
            f"{chance:.1g} of its slots. topology.repeater_spacing_km=60 splits long links, and "
            "physics.modes=100 multiplexes them"
        )
    return None
