"""Tells the user what was read from a network's file, and what looks wrong in it."""

import networkx as nx
import numpy as np

from qnexp.formats.draft import is_blank
from qnexp.formats.vocabulary import LIKE_HARDWARE, is_numeric
from qnexp.messages import listed, some, warn
from qnexp.network.names import lookalikes
from qnexp.network.network import Integers, Network
from qnexp.network.stated import Stated

_DEAD_DB = 60
"""One photon in a million gets through."""
_STRUCTURE = {"id", "key", "source", "target", "directed", "multigraph", "duplex", "link_order"}
_STRUCTURE |= {"notes", "warnings", "load", "patch_loss_db", "crs"}


def report(stated: Stated, network: Network, sources: str) -> None:
    """One line on what was read and what was not. `sources` are those of lengths and losses."""
    draft, of_nodes, of_links = stated.draft, stated.readers["node"], stated.readers["link"]
    size = f"{some(len(network.nodes), 'node')} and {some(len(network.links), 'link')}"
    parts = [f"read {size} from {draft.format}", sources]
    if network.demands:
        parts.append(some(len(network.demands.weights), "demand"))
    link_columns = {"fidelity": network.fidelity, **network.link_attributes}
    for part, columns in (("node", network.node_attributes), ("link", link_columns)):
        counts = {name: np.isfinite(c).sum() for name, c in columns.items() if c is not None}
        parts += [f"{name} for {some(count, part)}" for name, count in counts.items()]
    read = {*_STRUCTURE, *stated.used_of_graph}
    of_graph = [
        str(key) for key, value in draft.graph.items() if not (key in read or is_blank(value))
    ]
    unread = []
    for part, keys in (
        ("links", of_links.unread),
        ("nodes", of_nodes.unread),
        ("the graph", of_graph),
    ):
        if names := [key for key in keys if key not in _STRUCTURE]:
            unread.append(f"{listed(names, 20 if part == 'links' else 5)} of {part}")
    draft.note("; ".join([*parts, f"not read: {', and '.join(unread)}"] if unread else parts))
    if network.relay_only is not None:
        relays = listed([network.nodes[node] for node in np.flatnonzero(network.relay_only)])
        draft.note(f"no generated request starts or ends at a node that only relays: {relays}")
    if shared := [key for key in of_graph if is_numeric(key, "link") or is_numeric(key, "node")]:
        draft.warn(f"the graph's {listed(shared)} is not read; state it for each link or node")
    _warn_of_doubts(stated, network)


def _warn_of_doubts(stated: Stated, network: Network) -> None:
    draft, readers = stated.draft, stated.readers
    labels = [node.get("label", key) for key, node in stated.nodes.items()]
    if renamed := [name for name, own in zip(network.nodes, labels, strict=True) if name != own]:
        kept = some(len(renamed), "node")
        draft.warn(f"kept {kept} with a repeated label apart as {listed(renamed)}")
    for group in lookalikes(network.nodes)[:3]:
        draft.warn(f"nodes whose names differ only in case or spacing stay apart: {listed(group)}")
    if counts := readers["link"].unread_numbers("(count|quantity|qty|fib(re|er)(s|.count))$"):
        draft.warn(f"not read: {listed(counts)}. If it counts a link's channels, call it channels")
    unread = [name for each in readers.values() for name in each.unread_numbers(LIKE_HARDWARE)]
    if unused := [*draft.unused_hardware, *unread]:
        names = listed(unused, 20)
        draft.warn(f"states hardware that is not used: {names}; the physics.* keys apply")
    if network.fidelity is not None and (poor := (network.fidelity <= 0.5).sum()):
        draft.warn(f"pairs of fidelity 0.5 or less are not entangled, as on {some(poor, 'link')}")


def warn_of_reach(network: Network) -> None:
    """Name the nodes that no request can reach, and the links that no photon crosses."""

    def outside_the_largest_part(links: Integers) -> list[str]:
        graph = nx.empty_graph(len(network.nodes))
        graph.add_edges_from(links.tolist())
        largest = max(nx.connected_components(graph), key=len)
        return [name for node, name in enumerate(network.nodes) if node not in largest]

    if apart := outside_the_largest_part(network.links):
        warn(f"the network is in several parts; outside the largest: {listed(apart)}")
    loss_db = network.length_km * network.attenuation_db_km
    if not (dead := np.flatnonzero(loss_db >= _DEAD_DB)).size:
        return
    shown = ", ".join(
        f"{'–'.join(network.nodes[end] for end in network.links[link])} "
        f"({network.length_km[link]:,.0f} km, {loss_db[link]:,.0f} dB)"
        for link in dead[np.argsort(-loss_db[dead], kind="stable")[:3]]
    )
    lost = sorted(set(outside_the_largest_part(network.links[loss_db < _DEAD_DB])) - set(apart))
    unreached = f" So {listed(lost)} cannot be reached." if lost else ""
    warn(
        f"{some(dead.size, 'link')} can never succeed in practice, with {_DEAD_DB} dB of loss or "
        f"more, such as {shown}.{unreached} Check the lengths, or add repeaters with "
        "topology.repeater_spacing_km=50"
    )
