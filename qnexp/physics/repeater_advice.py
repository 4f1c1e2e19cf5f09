"""What a run with repeaters says about its settings: refusals, warnings and remedies."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import fmean, median
from typing import TYPE_CHECKING

from qnexp.causes import (
    CUTOFF,
    LOW_FIDELITY,
    OUT_OF_TIME,
    PHOTONS_LOST,
    PURIFICATION_FAILED,
    SWAP_FAILED,
)
from qnexp.errors import InputError
from qnexp.limits import MAX_ATTEMPTS_PER_SLOT
from qnexp.messages import listed
from qnexp.network.network import Network
from qnexp.physics.chain import Chain
from qnexp.physics.repeater_chain import RepeaterChain, purified_chains

if TYPE_CHECKING:
    from qnexp.physics.repeater import RepeaterPhysics

_NOTICEABLE = 0.01
"""A loss of fidelity."""
_MOST_CHAINS = 30
_ON_DEMAND_ONLY = {
    "streaming": "each listed path delivers at most one pair",
    "swap_order": "a path's pairs all exist already, and are swapped at once",
    "purification_rounds": "links do not purify the pairs that they keep",
    "delays": "time passes in whole slots, and no message takes a part of one",
}


def check_attempts(physics: RepeaterPhysics, chain: Chain, periods_ns: list[float]) -> None:
    """Refuse a link whose attempts are too many to simulate."""
    if (period_ns := min(periods_ns)) * MAX_ATTEMPTS_PER_SLOT >= physics.slot_us * 1000:
        return
    link = periods_ns.index(period_ns)
    km, prepare_us = chain.length_km[link], chain.by_link("prepare_us", physics.prepare_us)[link]
    owner = "physics." if prepare_us == physics.prepare_us else "a link's own "
    if not period_ns:
        raise InputError(
            f"{owner}prepare_us={prepare_us:g}: an attempt on a link of {km:g} km would take no "
            "time; it must take at least 0.001 µs"
        )
    raise InputError(
        f"physics.slot_us={physics.slot_us:g} with {owner}prepare_us={prepare_us:g}: a link of "
        f"{km:g} km would make {physics.slot_us * 1000 / period_ns:.3g} attempts a slot, and the "
        f"limit is {MAX_ATTEMPTS_PER_SLOT:,}; shorten the slot, or use physics.modes"
    )


def check_link_pairs(physics: RepeaterPhysics, supply_name: str) -> None:
    """Refuse what cannot apply to pairs that links make slot by slot."""
    if physics.cutoff_us is not None:
        instead = "set pairs.cutoff_slots instead" if supply_name == "stored" else "leave it out"
        raise InputError(
            f"physics.cutoff_us={physics.cutoff_us:g}: under pairs={supply_name}, pairs age by "
            f"whole slots; {instead}"
        )
    for key, reason in _ON_DEMAND_ONLY.items():
        if (value := physics._added(key)) and value != "asap":
            raise InputError(
                f"physics.{key}={str(value).lower()} cannot apply under pairs={supply_name}, where "
                f"{reason}; leave it out, or use pairs=on_demand"
            )
    if physics._overrides("swap_ranks"):
        raise InputError(
            f"{type(physics).__name__}.swap_ranks cannot apply under pairs={supply_name}, where "
            f"{_ON_DEMAND_ONLY['swap_order']}; use pairs=on_demand"
        )


def check_memories(physics: RepeaterPhysics, network: Network) -> None:
    """Refuse rounds of purification that every link must do, and that none has the memories for."""
    rounds = physics._added("purification_rounds")
    room = int(network.memories[network.links].min(axis=1).max())
    if rounds and physics._added("purify") == "always" and room <= rounds:
        raise InputError(
            f"physics.purification_rounds={rounds} with physics.purify=always takes {rounds + 1} "
            f"memories at each end of a link, and no link has more than {room} at both; lower it, "
            f"or set topology.memories={2 * rounds + 2}, which a repeater needs"
        )


def warnings_on(
    physics: RepeaterPhysics, network: Network, chains: Sequence[Chain], supply_name: str
) -> Iterator[str]:
    yield from _about_subclass(physics)
    yield from _about_rounds(physics, network)
    if not (chains := chains[:_MOST_CHAINS]):
        return
    numbers = [physics._unpurified(chain) for chain in chains]
    if supply_name != "on_demand":
        yield from _about_first_slot(physics, numbers, supply_name)
    elif not physics._added("delays"):
        loss = fmean(_loss(each, each.period_ns) for each in numbers)
        if loss > _NOTICEABLE:
            yield (
                f"fidelities are about {loss:.2f} too high: a link's pair decays while its herald "
                "travels, which this run leaves out. physics.delays=true counts it"
            )


def _about_subclass(physics: RepeaterPhysics) -> Iterator[str]:
    name = type(physics).__name__
    if physics._has_own_law_only():
        yield (
            f"{name} overrides law but not outcome_sampler, so its law is only the estimate that "
            "schedulers read, and outcomes come from the simulation of RepeaterPhysics. To draw "
            "them from the law, add an outcome_sampler that returns None"
        )
    if physics._overrides("link_weights") and not physics._overrides("fresh_weight"):
        yield (
            f"{name} overrides link_weights, which routing reads, but the fidelity of a delivered "
            "pair comes from fresh_weight; override that too"
        )
    for key in sorted(physics._own_keys & set(type(physics).model_fields)):
        yield (
            f"physics.{key} is left to {name}, which declares it beside code of its own, so the "
            "simulation of RepeaterPhysics does not act on it. If it should, give the value as an "
            "argument and do not declare it"
        )


def _about_rounds(physics: RepeaterPhysics, network: Network) -> Iterator[str]:
    rounds, purify = physics._added("purification_rounds"), physics._added("purify")
    if not rounds:
        if purify != "as_needed":
            yield f"physics.purify={purify} has no effect without physics.purification_rounds"
        return
    if not len(small := (network.memories < 2 * rounds + 2).nonzero()[0]):
        return
    degrees = Counter(network.links.ravel().tolist())
    names = [
        network.nodes[node]
        for node in small.tolist()
        if degrees[node] > 1 or network.memories[node] <= rounds
    ]
    if names:
        outcome = "paths avoid" if purify == "always" else "links do fewer rounds at"
        yield (
            f"physics.purification_rounds={rounds} takes {rounds + 1} memories at a path's end and "
            f"{2 * rounds + 2} at a repeater, so {outcome} the nodes that have too few: "
            f"{listed(names)}. topology.memories={2 * rounds + 2} is enough"
        )


def _about_first_slot(
    physics: RepeaterPhysics, chains: Sequence[RepeaterChain], supply_name: str
) -> Iterator[str]:
    def loss_in(slot_ns: float) -> float:
        return fmean(_loss(each, _waits_ns(each, slot_ns)) for each in chains)

    slot_ns = physics.slot_us * 1000
    if (loss := loss_in(slot_ns)) <= _NOTICEABLE:
        return
    longest_attempt_ns = max(max(each.period_ns) for each in chains)
    round_slots = (digit * 10**power for power in range(15, 0, -1) for digit in (5, 2, 1))
    shorter = (ns for ns in round_slots if longest_attempt_ns <= ns < slot_ns)
    enough = next((ns for ns in shorter if loss_in(ns) <= _NOTICEABLE), None)
    yield (
        f"fidelities are about {loss:.2f} too high: under pairs={supply_name} a pair does not "
        f"decay in the slot in which it is made, and physics.slot_us={physics.slot_us:g} is long "
        "for these memories. "
        + (f"physics.slot_us={enough / 1000:g} is short enough, and " if enough else "")
        + "pairs=on_demand follows the decay within a slot"
    )


def _waits_ns(chain: RepeaterChain, slot_ns: float) -> Iterator[float]:
    """By link, the mean time from a herald to the end of the slot in which it came."""
    for period_ns, log_failure in zip(chain.period_ns, chain.log_failure, strict=True):
        attempts = slot_ns // period_ns
        if (exponent := -attempts * max(log_failure, -1e3)) < 1e-6:
            yield (slot_ns - (attempts + 1) / 2 * period_ns) * (attempts > 0)
            continue
        # The mean of a geometric number of attempts that is cut off at those of the slot.
        made = attempts - attempts / -math.expm1(-exponent) - 1 / math.expm1(log_failure)
        yield slot_ns - made * period_ns


def _loss(chain: RepeaterChain, waits_ns: Sequence[float] | Iterator[float]) -> float:
    """The fidelity that a fresh end-to-end pair loses if each link's pair waits this long."""
    depolarized, dephased = _decay(chain, list(waits_ns))
    kept = math.exp(-depolarized) * (1 + 2 * math.exp(-dephased))
    return chain.setup.fresh_weight * (3 - kept) / 4


def _decay(chain: RepeaterChain, waits_ns: Sequence[float]) -> tuple[float, float]:
    """The exponents of depolarizing and dephasing, if each link's pair waits this long."""

    def total(shares: Sequence[float]) -> float:
        return sum(ns * (a + b) for ns, (a, b) in zip(waits_ns, pairwise(shares), strict=True))

    setup = chain.setup
    return (
        setup.depolarizing_per_ns * total(chain.depolarizing),
        setup.dephasing_per_ns * total(chain.dephasing),
    )


def remedy(physics: RepeaterPhysics, cause: int, chains: Sequence[Chain]) -> str | None:
    """The keys that help these chains against this cause."""
    chains = chains[:_MOST_CHAINS]
    if cause == LOW_FIDELITY:
        return f"{_noisiest(physics, chains)} or physics.fidelity_threshold"
    if cause == SWAP_FAILED:
        return _key(physics, "swap_success", chains)
    if cause == PURIFICATION_FAILED:
        return f"{_quicker_links(physics, chains)}, or physics.slot_us"
    if cause == PHOTONS_LOST:
        return _quicker_links(physics, chains)
    return {CUTOFF: "physics.cutoff_us", OUT_OF_TIME: "physics.slot_us"}.get(cause)


def _key(physics: RepeaterPhysics, name: str, chains: Sequence[Chain]) -> str:
    """What sets a quantity on most of these chains: the nodes' or links' own values, or a key."""
    if 2 * sum(name in chain.node_attributes for chain in chains) > len(chains):
        return f"the nodes' own {name}"
    if name == "source_fidelity":
        stated = sum(not all(map(math.isnan, chain.fidelity or ())) for chain in chains)
        return "the links' own fidelity" if 2 * stated > len(chains) else f"physics.{name}"
    if 2 * sum(name in chain.link_attributes for chain in chains) > len(chains):
        return f"the links' own {name}"
    by_t2 = name == "memory_dephasing_rate_hz" and physics._added("t2_ms")
    return "physics.t2_ms" if by_t2 else f"physics.{name}"


def _quicker_links(physics: RepeaterPhysics, chains: Sequence[Chain]) -> str:
    if (whole := _key(physics, "success_probability", chains)).startswith("the"):
        return whole
    if not physics.link_efficiency:
        return _key(physics, "link_efficiency", chains)
    return f"{_key(physics, 'modes', chains)} or topology.repeater_spacing_km"


def _noisiest(physics: RepeaterPhysics, chains: Sequence[Chain]) -> str:
    """The key of the noise that takes the most fidelity from these chains."""
    noise = defaultdict(float, source_fidelity=0.0)
    for chain in chains:
        numbers = physics._unpurified(chain)
        errors = chain.by_node("swap_error", physics.swap_error)[1:-1]
        noise["source_fidelity"] += 1 - math.prod(numbers.weights)
        noise["swap_error"] += 1 - math.prod(1 - error for error in errors)
        if physics._added("purification_rounds") and physics._added("purify") == "always":
            noise["purification_error"] += 1 - numbers.setup.purification_weight ** len(chain[1])
        if not (numbers.setup.delays or physics.passes(_best_fidelity(physics, chain, False))):
            continue  # It would fail with perfect memories too.
        # Every link but one waits about as long as the slowest takes.
        links = zip(numbers.period_ns, numbers.log_failure, strict=True)
        slowest_ns = min(max(ns / -math.expm1(log) for ns, log in links), numbers.setup.slot_ns)
        wait_ns = (
            slowest_ns
            * len(errors)
            / (len(errors) + 1)
            * 2 ** physics._added("purification_rounds")
        )
        waits_ns = [wait_ns + ns * numbers.setup.delays for ns in numbers.period_ns]
        depolarized, dephased = _decay(numbers, waits_ns)
        noise["depolarizing_rate_hz"] += depolarized
        noise["memory_dephasing_rate_hz"] += dephased * 2 / 3
    return _key(physics, max(noise, key=noise.__getitem__), chains)


def _best_fidelity(physics: RepeaterPhysics, chain: Chain, with_decay: bool = True) -> float:
    """With the best rounds of purification that it may do."""
    numbers, most = physics._unpurified(chain), physics._added("purification_rounds")
    if not with_decay:
        setup = numbers.setup._replace(depolarizing_per_ns=0.0, dephasing_per_ns=0.0)
        numbers = numbers._replace(setup=setup)
    if not physics._chooses_rounds():
        return numbers._replace(rounds=(most,) * len(numbers.rounds)).best_fidelity()
    return max(each.best_fidelity() for each in purified_chains(numbers, most, chain.memories))


def why_hopeless(physics: RepeaterPhysics, chains: Sequence[Chain], cause: int) -> str:
    """What stops these typical chains, and the keys that would help."""
    chains = chains[:_MOST_CHAINS]
    links, keys = median(len(each.length_km) for each in chains), remedy(physics, cause, chains)
    slot = f"physics.slot_us={physics.slot_us:g}"
    if cause == LOW_FIDELITY:
        best = median(_best_fidelity(physics, chain) for chain in chains)
        threshold = f"physics.fidelity_threshold={physics.fidelity_threshold:g}"
        if physics.passes(best):
            return (
                f"pairs decay below {threshold} while they wait for the other links; see "
                f"{_noisiest(physics, chains)}"
            )
        return (
            f"a typical path of {links:g} links has fidelity {best:.2f} with no waiting at all, "
            f"below {threshold}; see {_noisiest(physics, chains)}"
        )
    if cause == SWAP_FAILED:
        return f"swaps fail on paths of {links:g} links; see {keys}"
    if cause == PURIFICATION_FAILED:
        return f"links seldom get through their rounds of purification within {slot}; see {keys}"
    if cause == CUTOFF:
        return (
            f"pairs reach physics.cutoff_us={physics.cutoff_us:g} before the other links have "
            "theirs; raise it, or physics.modes"
        )
    if cause == OUT_OF_TIME:
        pairs = 2 ** ((physics._fixed_pairs_held() or 1) - 1)
        numbers = map(physics._unpurified, chains)
        time_ns = median(max(each.period_ns) * pairs + each.setup.flight_ns for each in numbers)
        return (
            f"a typical path takes at least {time_ns / 1000:,.0f} µs to herald and confirm, "
            f"against {slot}"
        )
    longest_km = median(max(each.length_km) for each in chains)
    opening = (
        f"photons are lost: a typical path's longest link, of {longest_km:,.0f} km, seldom heralds "
        f"a pair within {slot}"
    )
    if not (keys := _quicker_links(physics, chains)).startswith("physics.modes"):
        return f"{opening}; see {keys}"
    return (
        f"{opening} (physics.link_efficiency={physics.link_efficiency:g}). "
        f"topology.repeater_spacing_km={min(longest_km / 2, 60):.2g} splits such links, and "
        f"physics.modes={100 * physics.modes} multiplexes them"
    )
