"""Tells the user what was read from a network's file, and what looks wrong in it."""

import re
from collections import Counter
from collections.abc import Sequence

import networkx as nx
import numpy as np

from qnexp.formats.columns import COUNT_NAMES, plain
from qnexp.formats.numbers import is_number
from qnexp.messages import listed, quoted, some, warn
from qnexp.network.hardware import ATTRIBUTES
from qnexp.network.names import lookalikes
from qnexp.network.network import Floats, Integers, Network
from qnexp.network.readers.attributes import CLEAREST_DB_KM, Quantity
from qnexp.network.readers.draft import Draft, Link
from qnexp.network.readers.vocabulary import LIKE_HARDWARE, states

Sources = Counter[str]
"""How many links have their value from where."""

# Lengths with no unit look like metres from this median, maximum, or ratio to the map's.
_LONG_MEDIAN, _LONGEST, _DETOUR = 2000, 20_000, 100
_DARKEST_DB_KM = 1
_DEAD_DB = 60
"""One photon in a million gets through."""
_LIKE_A_LENGTH = re.compile(r"(?i)weight|cost|len|dist|metric")
_CLASSICAL = re.compile(r"(?i)classical|(?<![a-z])c_?(chan|link|conn)")
_LIKE_A_LOSS = re.compile(r"(?i)loss|atten|^alpha|(?<![a-z])(db|att)(?![a-z])|transmi")
_LIKE_CHANNELS = frozenset(
    map(plain, (*COUNT_NAMES, "fibres", "fibers", "fibre_count", "fiber_count"))
)


def what_was_read(draft: Draft, network: Network, lengths: Sources, losses: Sources) -> str:
    content = [some(len(network.nodes), "node"), some(len(network.links), "link")]
    if network.demands:
        content.append(some(len(network.demands.weights), "demand"))
    parts = [
        f"read {', '.join(content[:-1])} and {content[-1]} from {draft.format}",
        f"lengths from {_joined(lengths)}",
        f"attenuation from {_joined(losses)}",
    ]
    if network.fidelity is not None:
        parts.append(f"a fidelity for {some(np.isfinite(network.fidelity).sum(), 'link')}")
    for part, columns in (("node", network.node_attributes), ("link", network.link_attributes)):
        parts += [
            f"{name} for {some(np.isfinite(values).sum(), part)}"
            for name, values in columns.items()
        ]
    unread = [
        f"{listed(headings, most)} of {part}"
        for headings, part, most in zip(
            draft.unread.values(), ("links", "nodes", "the graph"), (20, 10, 5), strict=True
        )
        if headings
    ]
    return "; ".join([*parts, f"not read: {', and '.join(unread)}"] if unread else parts)


def _joined(sources: Sources) -> str:
    if len(sources) == 1:
        return next(iter(sources))
    return ", ".join(
        f"{source} for {some(links, 'link')}" for source, links in sources.most_common(5)
    )


def warn_of_units(draft: Draft, links: Sequence[Link], spans_km: Floats) -> None:
    """Warn of numbers with no unit that look like metres, dB/m or a whole link's loss.

    `spans_km` are the great circles between the links' ends, where they are known.
    """
    lengths, losses = (
        _assumed([link.length for link in links]),
        _assumed([link.loss for link in links]),
    )
    mapped = (lengths > 0) & (spans_km > 0)
    lengths_km, losses = lengths[lengths > 0], losses[losses > 0]
    if mapped.any():
        is_long = bool(np.median(lengths[mapped]) > _DETOUR * np.median(spans_km[mapped]))
    else:
        is_long = bool(lengths_km.size and np.median(lengths_km) >= _LONG_MEDIAN)
        is_long |= bool((lengths_km > _LONGEST).any())
    signs, units = [], []
    if is_long:
        signs.append(f"lengths of up to {lengths_km.max():,.10g} are read as km")
        units.append("metres")
    if losses.size and losses.min() < CLEAREST_DB_KM:
        signs.append(f"{losses.min():g} is no fibre's dB/km")
        units.append("dB/m")
    if signs:
        otherwise = ", and if not, topology.length_unit=km" if units == ["metres"] else ""
        draft.warn(
            f"no unit is stated, and {', and '.join(signs)}. These look like "
            f"{' and '.join(units)}: if so, set topology.length_unit=m{otherwise}"
        )
    if losses.size and np.median(losses) > _DARKEST_DB_KM:
        draft.warn(
            f"no unit is stated, and an attenuation of {np.median(losses):g} is read as dB/km, "
            "where telecom fibre has 0.2. If it is each link's total, call it loss_db"
        )


def _assumed(quantities: Sequence[Quantity | None]) -> Floats:
    return np.array(
        [each.amount if each and each.basis == "assumed" else 0.0 for each in quantities]
    )


def warn_of_unread(draft: Draft, links: Sequence[Link], has_coordinates: bool) -> None:
    """Name the unread numbers that were likely meant as the length, the loss or the channels."""
    numbers = sorted(_unread_numbers(draft, "link"), key=lambda name: bool(_CLASSICAL.search(name)))
    losses = list(filter(_LIKE_A_LOSS.search, numbers))
    candidates = [
        name
        for name in numbers
        if _LIKE_A_LENGTH.search(name) or ("." in name and states(name.split(".")[-1], "length"))
    ]
    if any(link.length for link in links):  # The others' lengths may be inside an object.
        lacking = not all(link.length for link in links)
        candidates = [name for name in candidates if lacking and "." in name]
    elif not (candidates or has_coordinates):
        candidates = [n for n in numbers if n not in losses and not LIKE_HARDWARE.search(n)]
    if candidates:
        name = re.sub(r"[^\w.]+", "_", candidates[0]).strip("_.")
        draft.warn(
            f"not read as a length: {listed(candidates)}. If {quoted(candidates[0])} is one, "
            f"set topology.length_attribute={name}"
        )
    if losses and not any(link.loss for link in links):
        draft.warn(
            f"not read as a loss: {listed(losses)}. Call it attenuation_db_km if it is in dB/km, "
            "or loss_db if it is each link's total"
        )
    counts = [name for name in numbers if plain(name) in _LIKE_CHANNELS]
    if counts and not any(link.channels for link in links):
        draft.warn(f"not read: {listed(counts)}. If it counts a link's channels, call it channels")
    for heading in draft.unread["graph"]:
        if states(heading, "attenuation", "channels", "fidelity", "memories", *ATTRIBUTES):
            draft.warn(f"the graph's {quoted(heading)} is not read; state it for each link or node")


def warn_of_unused_hardware(draft: Draft) -> None:
    numbers = (name for part in ("node", "link") for name in _unread_numbers(draft, part))
    if unused := draft.unused_hardware | dict.fromkeys(filter(LIKE_HARDWARE.search, numbers)):
        draft.warn(
            f"states hardware that the run does not use: {listed(unused, 20)}. The physics.* keys "
            "apply in its place"
        )


def _unread_numbers(draft: Draft, part: str) -> list[str]:
    return [str(key) for key, value in draft.unread[part].items() if is_number(str(value)[:60])]


def warn_of_values(draft: Draft, network: Network) -> None:
    if groups := lookalikes(network.nodes):
        shown = "; ".join(" and ".join(map(quoted, group[:3])) for group in groups[:3])
        more = f"; and {len(groups) - 3:,} more" if len(groups) > 3 else ""
        draft.warn(f"nodes whose names differ only in case or spacing stay apart: {shown}{more}")
    if network.fidelity is not None and (poor := np.count_nonzero(network.fidelity <= 0.5)):
        draft.warn(
            f"a pair of fidelity 0.5 or less is not entangled, "
            f"yet that is stated for {some(poor, 'link')}"
        )


def warn_of_reach(network: Network) -> None:
    """Name the nodes that no request can reach, and the links that no photon crosses."""
    parts, apart = _parts(len(network.nodes), network.links)
    if apart:
        names = [network.nodes[node] for node in sorted(apart)]
        warn(
            f"the network is in {parts:,} parts, and requests between them are "
            f"unroutable; outside the largest: {listed(names)}"
        )
    loss_db = network.length_km * network.attenuation_db_km
    if not (dead := np.flatnonzero(loss_db >= _DEAD_DB)).size:
        return
    shown = ", ".join(
        f"{'–'.join(network.nodes[end] for end in network.links[link])} "
        f"({network.length_km[link]:,.0f} km, {loss_db[link]:,.0f} dB)"
        for link in dead[np.argsort(-loss_db[dead], kind="stable")[:3]]
    )
    _, cut_off = _parts(len(network.nodes), network.links[loss_db < _DEAD_DB])
    names = [network.nodes[node] for node in sorted(cut_off - apart)]
    warn(
        f"{some(dead.size, 'link')} can never succeed in practice, with {_DEAD_DB} dB of loss or "
        f"more: {shown}{', …' * (dead.size > 3)}"
        + (f". So {listed(names)} cannot be reached" if names else "")
        + ". Check the lengths, or add repeaters with physics=repeater "
        "topology.repeater_spacing_km=50"
    )


def _parts(nodes: int, links: Integers) -> tuple[int, set[int]]:
    """The number of connected parts, and the nodes outside the largest."""
    graph = nx.empty_graph(nodes)
    graph.add_edges_from(links.tolist())
    parts = list(nx.connected_components(graph))
    return len(parts), set(graph) - max(parts, key=len)
