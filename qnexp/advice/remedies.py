"""Which key helps against a cause. It reads only a physics' keys, and tries them where in doubt."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from statistics import fmean
from typing import Any

from qnexp import causes
from qnexp.errors import InputError
from qnexp.physics.backend import Backend
from qnexp.physics.chain import Chain

_CHAINS_TRIED = 3
_LONG_SLOT_US = 1e6
_WITH_MEMORY = "or physics=repeater for long links"
_NOISELESS = {
    "source_fidelity": 1.0,
    **dict.fromkeys(("swap_error", "purification_error", "dark_count"), 0.0),
    "visibility": 1.0,
    "bright_state": 1e-3,
    **dict.fromkeys(("depolarizing_rate_hz", "dephasing_rate_hz", "memory_dephasing_rate_hz"), 0.0),
    **dict.fromkeys(("t2_ms", "t1_ms"), 1e12),
}


def remedy(physics: Backend, cause: int, chains: Sequence[Chain]) -> str:
    """The keys that help these typical chains against one of the causes of a path's failure."""
    if own := physics.remedy(cause, chains):
        return own
    if cause == causes.LOW_FIDELITY:
        return noisiest(physics, chains)
    if cause == causes.OUT_OF_TIME and "attempts" in dict(physics):
        return f"physics.slot_us, {_WITH_MEMORY}"
    if cause in (causes.PHOTONS_LOST, causes.PURIFICATION_FAILED):
        return _for_more_pairs(physics, chains)
    if cause == causes.SWAP_FAILED:
        return _who_sets("swap_success", physics, chains)
    key = causes.CAUSES[cause - 1].key
    return key if key.removeprefix("physics.") in type(physics).model_fields else ""


def noisiest(physics: Backend, chains: Sequence[Chain]) -> str:
    """The key without whose noise these chains would gain the most fidelity."""
    chains, fidelities = chains[:_CHAINS_TRIED], {}
    lenient: dict[str, Any] = {"fidelity_threshold": 0.0, "swap_success": 1.0}
    if "modes" in type(physics).model_fields:  # So that even a slow circuit delivers.
        lenient["slot_us"] = max(physics.slot_us, _LONG_SLOT_US)
    physics = _changed(physics, **lenient)
    for name, cleaner, cleaner_chains in _without_each_noise(physics, chains):
        laws = [law for chain in cleaner_chains if (law := cleaner.law(chain)).fidelities]
        fidelities[name] = fmean([fmean(law.fidelities) for law in laws] or [0])
    worst = max(fidelities, key=fidelities.__getitem__)
    if worst.endswith(("_hz", "_ms")) and "modes" in dict(physics):  # Quicker links wait less.
        return f"{worst} or {_who_sets('modes', physics, chains)}"
    return worst


def dead_part(physics: Backend, chain: Chain) -> tuple[str, str] | None:
    """Why the chain can never deliver and the key to look at, if one of its chances is 0."""
    keys = dict(physics)
    for name in ("link_success", "link_efficiency", "detection_efficiency", "success_probability"):
        if 0 in chain.by_link(name, keys.get(name, 1)):
            return "a link on their way makes no pair", _who_sets(name, physics, [chain])
    if 0 in chain.by_node("swap_success", keys.get("swap_success", 1))[1:-1]:
        return "a swap on their way never works", _who_sets("swap_success", physics, [chain])
    return None


def _for_more_pairs(physics: Backend, chains: Sequence[Chain]) -> str:
    if chains and (dead := dead_part(physics, chains[0])):
        return dead[1]
    if own := _who_sets("success_probability", physics, chains):
        return own
    if "modes" in dict(physics):
        return f"{_who_sets('modes', physics, chains)} or topology.repeater_spacing_km"
    if "attempts" in dict(physics):
        return f"physics.attempts or physics.slot_us, {_WITH_MEMORY}"
    return _who_sets("link_success", physics, chains)


def _without_each_noise(
    physics: Backend, chains: Sequence[Chain]
) -> Iterator[tuple[str, Backend, Sequence[Chain]]]:
    """The first is with all its noise, so that a key which changes nothing is never named."""
    yield "", physics, chains
    keys = dict(physics)
    for name, ideal in _NOISELESS.items():
        if keys.get(name, ideal) != ideal and (keys[name] or name == "depolarizing_rate_hz"):
            changes = {name: ideal}
            if name == "t2_ms" and keys.get("t1_ms"):
                changes[name] = 2 * keys["t1_ms"]
            yield f"physics.{name}", _changed(physics, **changes), chains
    bare = [Chain(*chain[:3], memories=chain.memories) for chain in chains]
    yield "the hardware that the network states", physics, bare


def _changed(physics: Backend, **changes: Any) -> Backend:
    """With those of the changes that it has keys for, unless it refuses them."""
    with suppress(InputError):
        fields = type(physics).model_fields
        return physics.with_typed(**{key: each for key, each in changes.items() if key in fields})
    return physics


def _who_sets(name: str, physics: Backend, chains: Sequence[Chain]) -> str:
    """The network's own values if most chains have them, since no key would change those."""
    for part in ("node", "link"):
        if 2 * sum(name in getattr(chain, f"{part}_attributes") for chain in chains) > len(chains):
            return f"the {part}s' own {name}"
    return f"physics.{name}" if name in type(physics).model_fields else ""
