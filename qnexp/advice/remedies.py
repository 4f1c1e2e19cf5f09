"""Which key helps against a cause. It reads only a physics' keys, and tries them where in doubt."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from statistics import fmean, median
from typing import Any

from qnexp.causes import CAUSES, LOW_FIDELITY, PHOTONS_LOST, PURIFICATION_FAILED, SWAP_FAILED
from qnexp.errors import InputError
from qnexp.physics.backend import Backend
from qnexp.physics.chain import Chain

_CHAINS_TRIED = 3
_LONG_SLOT_US = 1e6
_LONGEST_PAPER_LINK_KM = 15
_NOISELESS = {
    "source_fidelity": 1.0,
    **dict.fromkeys(("swap_error", "purification_error", "dark_count"), 0.0),
    "visibility": 1.0,
    "bright_state": 1e-3,
    **dict.fromkeys(("depolarizing_rate_hz", "dephasing_rate_hz", "memory_dephasing_rate_hz"), 0.0),
    **dict.fromkeys(("t2_ms", "t1_ms"), 1e12),
}
_NOISY_ATTRIBUTES = {*_NOISELESS, "error_x", "error_z"}


def remedy(physics: Backend, cause: int, chains: Sequence[Chain]) -> str:
    """The keys that help these typical chains against one of the causes of a path's failure."""
    if own := physics.remedy(cause, chains):
        return own
    if cause == LOW_FIDELITY:
        return noisiest(physics, chains)
    if cause in (PHOTONS_LOST, PURIFICATION_FAILED):
        return _for_more_pairs(physics, chains)
    if cause == SWAP_FAILED:
        return _who_sets("swap_success", physics, chains)
    key = CAUSES[cause - 1].key
    return key if key.removeprefix("physics.") in type(physics).model_fields else ""


def noisiest(physics: Backend, chains: Sequence[Chain]) -> str:
    """The key or attribute without whose noise these chains would gain the most fidelity."""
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


def about_long_links(physics: Backend, chains: Sequence[Chain]) -> str:
    """What to do where photons seldom cross these chains, with values to try."""
    longest_km, keys = median(max(each.length_km) for each in chains), dict(physics)
    if "attempts" in keys:
        if longest_km <= _LONGEST_PAPER_LINK_KM:
            return ""
        return (
            "This physics has no quantum memory. physics=repeater has, and "
            "topology.mean_link_km=10 rescales the network to the paper's size"
        )
    if "link_success" in keys:
        return "Under pairs=stored a link keeps its pair for later slots"
    if not _for_more_pairs(physics, chains).startswith("physics.modes"):
        return ""
    return (
        f"A typical path's longest link has {longest_km:,.0f} km: topology.repeater_spacing_km="
        f"{min(longest_km / 2, 60):.2g} splits it, and physics.modes={100 * keys['modes']} "
        "multiplexes it"
    )


def _for_more_pairs(physics: Backend, chains: Sequence[Chain]) -> str:
    keys = dict(physics)
    if own := _stated("success_probability", chains):
        return own
    for name in ("link_success", "link_efficiency", "detection_efficiency"):
        if name in keys and (name == "link_success" or keys[name] == 0):
            return f"physics.{name}"
    if "modes" in keys:
        return f"{_who_sets('modes', physics, chains)} or topology.repeater_spacing_km"
    if "attempts" not in keys:
        return ""

    def chance_with_more(key: str) -> float:
        more = _changed(physics, **{key: 2 * keys[key]})
        return sum(more.law(chain).success_probability for chain in chains)

    return "physics." + max(("attempts", "slot_us"), key=chance_with_more)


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
    if physics.uses_link_fidelity and any(chain.fidelity for chain in chains):
        perfect = [chain._replace(fidelity=[1.0] * len(chain.length_km)) for chain in chains]
        yield "the links' own fidelity", physics, perfect
    for part in ("node", "link"):
        stated = {name for chain in chains for name in getattr(chain, f"{part}_attributes")}
        for name in sorted(stated & _NOISY_ATTRIBUTES & physics.used_attributes):
            yield f"the {part}s' own {name}", physics, [_without(name, each) for each in chains]


def _without(name: str, chain: Chain) -> Chain:
    nodes = {key: each for key, each in chain.node_attributes.items() if key != name}
    links = {key: each for key, each in chain.link_attributes.items() if key != name}
    return chain._replace(node_attributes=nodes, link_attributes=links)


def _changed(physics: Backend, **changes: Any) -> Backend:
    """With those of the changes that it has keys for, unless it refuses them."""
    with suppress(InputError):
        fields = type(physics).model_fields
        return physics.with_typed(**{key: each for key, each in changes.items() if key in fields})
    return physics


def _who_sets(name: str, physics: Backend, chains: Sequence[Chain]) -> str:
    is_key = name in type(physics).model_fields
    return _stated(name, chains) or (f"physics.{name}" if is_key else "")


def _stated(name: str, chains: Sequence[Chain]) -> str:
    """Names the network's own values, if most chains have them, since no key would change these."""
    for part in ("node", "link"):
        if 2 * sum(name in getattr(chain, f"{part}_attributes") for chain in chains) > len(chains):
            return f"the {part}s' own {name}"
    return ""
