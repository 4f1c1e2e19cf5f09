"""Rescales a network's lengths and losses, and splits its links with repeaters."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from qnexp.errors import InputError
from qnexp.limits import MAX_ATTENUATION_DB_KM, MAX_NODES
from qnexp.network.network import Floats, Integers, Network


def with_mean_length(network: Network, mean_km: float) -> Network:
    if not network.length_km.any():
        raise InputError("topology.mean_link_km cannot rescale links that are all 0 km long")
    scale, stated = mean_km / network.length_km.mean(), dict(network.link_attributes)
    if "longer_arm_km" in stated:
        stated["longer_arm_km"] = stated["longer_arm_km"] * scale
    return replace(network, length_km=network.length_km * scale, link_attributes=stated)


def with_mean_transmission(network: Network, mean: float) -> Network:
    loss_db = network.loss_db

    def transmission(factor: float) -> float:
        return float((10 ** (-factor * loss_db / 10)).mean())

    most = MAX_ATTENUATION_DB_KM / (network.attenuation_db_km.max() or 1)
    if transmission(most) > mean:
        raise InputError(
            f"topology.mean_link_success={mean:g}: no attenuation gives less than "
            f"{transmission(most):.3g}, since some links are too short or have no loss"
        )
    factor = where_falls_to(mean, transmission, most)
    return replace(network, attenuation_db_km=network.attenuation_db_km * factor)


def where_falls_to(target: float, falling: Callable[[float], float], most: float) -> float:
    """Bisection from 0 to `most`. Nine digits are kept, so that all machines agree."""
    low, high = 0.0, most if falling(0) > target else 0.0
    while high - low > 1e-12 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if falling(middle) > target else (low, middle)
    return float(f"{high:.9g}")


def with_repeaters(
    network: Network, spacing_km: float, memories: int | Callable[[int], Integers]
) -> Network:
    """Each longer link in the fewest equal parts that are no longer than the spacing.

    The added nodes come last and only relay. Those of link A–B are "A–B 1", "A–B 2" and so on.
    `memories` is what each of them holds, or a function that gives it for that many nodes.
    """
    # The tolerance keeps 0.3 km at a spacing of 0.1 from becoming four parts.
    with np.errstate(over="ignore"):
        needed = np.maximum(np.ceil(network.length_km / spacing_km * (1 - 1e-12)), 1)
    old = len(network.nodes)
    if not (added := needed.sum() - len(needed)):
        return network
    if old + added > MAX_NODES:
        raise InputError(
            f"topology.repeater_spacing_km={spacing_km:g}: gives {old + added:,.0f} nodes, and the "
            f"limit is {MAX_NODES:,}; the network has {network.length_km.sum():,.0f} km of fibre"
        )
    parts, names = needed.astype(np.int64), dict.fromkeys(network.nodes)
    links, between = list[tuple[int, int]](), []
    for (first, last), count in zip(network.links.tolist(), parts.tolist(), strict=True):
        links += pairwise([first, *range(len(names), len(names) + count - 1), last])
        for step in range(1, count):
            name = f"{network.nodes[first]}–{network.nodes[last]} {step}"
            while name in names:
                name += "'"
            names[name] = None
            between.append((first, last, step / count))

    def padded(values: Any, usual: Any) -> Any:
        return None if values is None else np.append(values, np.full(len(between), usual))

    held = memories(len(names))[old:] if callable(memories) else memories
    if (positions := network.positions) is not None:
        inner = [(1 - share) * positions[a] + share * positions[b] for a, b, share in between]
        positions = np.vstack([positions, inner])
    return replace(
        network,
        nodes=tuple(names),
        links=np.array(links),
        length_km=(network.length_km / parts).repeat(parts),
        attenuation_db_km=network.attenuation_db_km.repeat(parts),
        channels=network.channels.repeat(parts),
        fidelity=None if network.fidelity is None else network.fidelity.repeat(parts),
        memories=padded(network.memories, held),
        positions=positions,
        relay_only=~np.isin(np.arange(len(names)), network.endpoints),
        passive=padded(network.passive, False),
        cost=padded(network.cost, 1.0),
        node_attributes={k: padded(each, np.nan) for k, each in network.node_attributes.items()},
        link_attributes=_attributes_of_parts(network, parts),
        fibres=(np.arange(len(parts)) if network.fibres is None else network.fibres).repeat(parts),
    )


def _attributes_of_parts(network: Network, parts: Integers) -> dict[str, Floats]:
    """Each part has its link's hardware, a shorter fibre to cross, and a station at its middle.

    A stated `success_probability` is taken to be an efficiency times the fibre's transmission.
    Each part keeps that efficiency, and has its own, higher transmission.
    """
    stated = dict(network.link_attributes)
    if (chance := stated.get("success_probability")) is not None:
        spared_db = network.loss_db * (1 - 1 / parts)
        # The root applies where the stated chance is more than the fibre would let through.
        with np.errstate(divide="ignore"):
            exponent = np.minimum(np.log10(chance) + spared_db / 10, np.log10(chance) / parts)
        stated["success_probability"] = np.where(parts == 1, chance, 10**exponent)
    if "longer_arm_km" in stated:
        stated["longer_arm_km"] = np.where(parts == 1, stated["longer_arm_km"], np.nan)
    return {name: values.repeat(parts) for name, values in stated.items()}
