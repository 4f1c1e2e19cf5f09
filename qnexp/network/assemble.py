"""From a draft to a network. Its gaps are filled, and what it leaves in doubt is refused."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import chain

import networkx as nx
import numpy as np

from qnexp.errors import InputError
from qnexp.formats.columns import plain
from qnexp.formats.draft import DUMMIES, Draft, Entry, is_true
from qnexp.formats.geometry import distances_km, located
from qnexp.formats.numbers import TO_DB_KM, TO_KM, Scale, short
from qnexp.formats.text import blaming
from qnexp.formats.vocabulary import LIKE_A_LENGTH, LIKE_A_LOSS, LIKE_HARDWARE, ROLES, is_numeric
from qnexp.limits import MAX_ARRIVALS_PER_SLOT, MAX_ATTENUATION_DB_KM, MAX_CHANNELS, MAX_LINK_KM
from qnexp.messages import listed, quoted, some
from qnexp.network.hardware import check_consistent
from qnexp.network.names import lookalikes
from qnexp.network.network import DemandTable, Floats, Integers, Load, Network, check_size

_STRUCTURE = {"id", "key", "source", "target", "multigraph", "notes", "warnings"}
Usual = Callable[[int], Integers]
"""Gives the channels or the memories of that many links or nodes, for those that state none."""


def assemble(draft: Draft, channels: Usual, memories: Usual) -> Network:
    links, nodes = _merged(draft, channels), draft.nodes
    with blaming(draft.origin):
        check_size(len(nodes), len(links))
    places = {key: place for place, key in enumerate(nodes)}
    ends = np.array([(places[link["source"]], places[link["target"]]) for link in links])
    points, kind = _points(draft)
    spans = distances_km(points[ends[:, 0]], points[ends[:, 1]], kind == "degrees")
    _fill_lengths(draft, links, spans, kind)
    _fill_attenuations(draft, links)
    check_consistent([*nodes.values(), *links])
    rows = [
        {"memories": usual, **node, "id": key, "role": _role(node, draft.label(key))}
        for (key, node), usual in zip(nodes.items(), memories(len(nodes)), strict=True)
    ]
    network = replace(
        Network.from_rows(rows, links),
        nodes=tuple(draft.names()),
        positions=_positions(points, kind == "degrees", ends) if kind else None,
        duplex=is_true(draft.graph.get("duplex")),
        patch_loss_db=draft.graph.get("patch_loss_db", 0.0),
        load=_load(draft.graph.get("load")),
        demands=_demands(draft, places),
    )
    _report(draft, network, links)
    return network


def _merged(draft: Draft, channels: Usual) -> list[Entry]:
    """One link for each pair of nodes, with its channels."""
    bundles, options = defaultdict(list), draft.options
    for link in draft.links:
        if link["source"] != link["target"]:
            bundles[frozenset((link["source"], link["target"]))].append(link)
    if loops := len(draft.links) - sum(map(len, bundles.values())):
        draft.warn(f"dropped {some(loops, 'self-loop')}")
    adds_up = options.parallel_links == "channels" if options.parallel_links else draft.is_table

    def badness(link: Entry) -> tuple[float, ...]:
        """The likeliest is best, and then the least loss, the shortest, the highest fidelity."""
        km, db_km = link.get("length_km", 1e9), link.get("attenuation_db_km")
        loss_db = link.get("loss_db", km * (options.attenuation_db_km if db_km is None else db_km))
        return -link.get("success_probability", 0), round(loss_db, 9), km, -link.get("fidelity", 0)

    kept, merged, unlike = [], 0, 0
    for bundle, usual in zip(bundles.values(), channels(len(bundles)).tolist(), strict=True):
        fibres, best = bundle, bundle[0]
        if len(bundle) > 1:
            fibres, best = _fibres(bundle, draft.is_table), min(bundle, key=badness)
            merged += len(fibres) - 1
            unlike += not all(_agree(link, best) for link in bundle)
        counted = fibres if adds_up else [best]
        best["channels"] = sum(link.get("channels", usual) for link in counted)
        if best["channels"] > MAX_CHANNELS:
            raise InputError(f"{best.place}: the link has more than {MAX_CHANNELS:,} channels")
        kept.append(best)
    parallel = some(merged, "parallel link")
    if merged and adds_up:
        draft.note(f"added up the channels of {parallel}")
    elif merged:
        draft.warn(f"merged {parallel}; topology.parallel_links=channels adds their channels")
    if unlike:
        draft.warn(f"the links of {some(unlike, 'pair')} differ; that with the least loss is kept")
    return kept


def _fibres(bundle: list[Entry], is_table: bool) -> list[Entry]:
    """A directed link and its reverse are one fibre. A table's rows must also agree."""
    fibres, unpaired = [], defaultdict[str, list[Entry]](list)
    for link in bundle:
        reverses = unpaired[link["target"]][-20:] if link["directed"] else []
        if mirrors := [each for each in reverses if not is_table or _agree(each, link)]:
            unpaired[link["target"]].remove(mirrors[0])
        else:
            fibres.append(link)
            unpaired[link["source"]] += [link] if link["directed"] else []
    return fibres


def _agree(one: Entry, other: Entry) -> bool:
    """To 1%, in the numbers that both state, except their channels."""
    names = (name for name in one.keys() & other.keys() - {"channels"} if type(one[name]) is float)
    return all(math.isclose(one[name], other[name], rel_tol=0.01) for name in names)


def _points(draft: Draft) -> tuple[Floats, str | None]:
    """The nodes' points of the commonest kind, NaN for the other nodes, and that kind."""
    own = [node.get("point") for node in draft.nodes.values()]
    kinds = Counter(point[2] for point in own if point)
    kind = max(kinds, key=kinds.__getitem__, default=None)
    points = np.array([each[:2] if each and each[2] == kind else [np.nan] * 2 for each in own])
    if kind == "plane" and "crs" in draft.graph:
        try:
            points, are_degrees = located(points, str(draft.graph["crs"]))
        except InputError as error:
            if all("length_km" in link for link in draft.links):  # The points only serve to draw.
                return points, "drawing"
            raise draft.error(error) from None
        return points, "degrees" if are_degrees else "km"
    if kind == "plane" and (factor := TO_KM.get(draft.unit_of({}) or "")):
        return points * float(factor), "km"
    return points, kind


def _fill_lengths(draft: Draft, links: list[Entry], spans: Floats, kind: str | None) -> None:
    """A length is stated, or else the span between the link's ends, with the detour."""
    is_stated = any("length_km" in link and link.sources["length_km"].unit != "" for link in links)
    is_rescaled, is_to_scale = draft.options.mean_link_km, kind in ("degrees", "km")
    if not is_stated:
        _refuse_unread_length(draft, links, is_to_scale)
    elif not is_rescaled:
        _refuse_metres(links, spans if is_to_scale else np.zeros(len(links)))
    for link, span_km in zip(links, spans.tolist(), strict=True):
        if "length_km" not in link and kind != "drawing" and not math.isnan(span_km):
            if not (is_to_scale or is_rescaled):
                raise draft.error(
                    "its coordinates have no unit, and may be a drawing's. Set one, as in "
                    "topology.length_unit=km, or a scale, as in topology.mean_link_km=10. Degrees "
                    "need the names longitude and latitude"
                )
            link.follow_span(span_km, draft.options.detour)
        if (km := link.get("length_km", 0)) > MAX_LINK_KM and not is_rescaled:
            raise link.error("length_km", f"{km:,.0f} km is over the limit of {MAX_LINK_KM:,.0f}")
    if gaps := [link for link in links if "length_km" not in link]:
        _fill_gaps(draft, links, gaps, is_stated)


def _fill_gaps(draft: Draft, links: list[Entry], gaps: list[Entry], is_stated: bool) -> None:
    """Lengths are made up only for a network that is rescaled, and for the Topology Zoo."""
    known = [km for link in links if (km := link.get("length_km"))]  # 0 often means "unknown".
    lack = f"{some(len(gaps), 'link')} with neither a length nor coordinates"
    # The Zoo leaves junctions and foreign peers without a place, and its users cannot mend that.
    is_zoo = draft.format in ("GML", "GraphML") and not is_stated and len(known) > len(gaps)
    if not (draft.options.mean_link_km or is_zoo):
        raise InputError(
            f"{gaps[0].place}: the network has {lack}. State each length_km, name the lengths with "
            "topology.length_attribute, give coordinates in topology.node_table, or set a scale "
            "with topology.mean_link_km=10"
        )
    km, how = (float(np.median(known)), "the median") if known else (10.0, "topology.mean_link_km")
    if known:
        draft.warn(f"gave the median length, {km:,.1f} km, to {lack}")
    for link in gaps:
        link.derive("length_km", km, how)


def _refuse_unread_length(draft: Draft, links: list[Entry], has_points: bool) -> None:
    """No length is worked out while an attribute that may hold it is left unread."""
    unread, named = draft.unread["link"], draft.options.length_attribute
    if named and named != "coordinates":
        cause = f"no link of {draft.name} has it; they have {listed(unread, 20) or 'no other'}"
        raise InputError(f"topology.length_attribute={named}: {cause}")
    names = draft.unread_numbers("link", LIKE_A_LENGTH)
    names = [name for name in names if str(unread[name]) not in DUMMIES]
    if names and not named and not any("length_km" in link for link in links):
        key = re.sub(r"[^\w.]+", "_", names[0]).strip("_.")
        advice = f"if {quoted(names[0])} is the links' length, set topology.length_attribute={key}"
        otherwise = "length_attribute=coordinates" if has_points else "mean_link_km=10"
        if not draft.options.mean_link_km:
            raise draft.error(f"{advice}, and if not, topology.{otherwise}")
        draft.warn(advice)


def _refuse_metres(links: list[Entry], spans: Floats) -> None:
    """Without a unit, lengths of thousands, or of 100 times their spans, can only be metres."""
    bare = np.array([link["length_km"] if link.lacks_unit("length_km") else 0 for link in links])
    if (mapped := (bare > 0) & (spans > 0)).any():
        are_metres = np.median(bare[mapped]) > 100 * np.median(spans[mapped])
    else:
        are_metres = bare.any() and (np.median(bare[bare > 0]) >= 2000 or bare.max() > 20_000)
    if are_metres:
        cause = (
            f"a length of {bare.max():,.10g} has no unit, and is too long for km. Set "
            "topology.length_unit=m, or topology.length_unit=km if it is right"
        )
        raise links[int(bare.argmax())].error("length_km", cause)


def refuse_doubtful_loss(draft: Draft) -> None:
    """No default may stand in for a column that could be the loss, and no unit is guessed."""
    name, doubtful = "attenuation_db_km", draft.unread_numbers("link", LIKE_A_LOSS)
    if any("loss_db" in link or name in link for link in draft.links):
        bare = [link for link in draft.links if link.lacks_unit(name) and link[name]]
        is_telecom = not bare or 0.01 <= np.median([link[name] for link in bare]) <= 1
        doubtful = [] if is_telecom else [bare[0].sources[name].heading]
    if doubtful:
        raise draft.error(
            f"{quoted(doubtful[0])} may be the links' loss, but its unit is in doubt. Call it "
            "loss_db for each link's total, attenuation_db_km or attenuation_db_m, or rename it"
        )


def _fill_attenuations(draft: Draft, links: list[Entry]) -> None:
    refuse_doubtful_loss(draft)
    name, usual = "attenuation_db_km", draft.options.attenuation_db_km
    setting = f"topology.{name}={usual:g}"
    for link in links:
        if name not in link and "loss_db" in link:
            link[name] = link["loss_db"] / (link["length_km"] or 1e-300)
            link.sources[name] = link.sources["loss_db"]._replace(unit="dB, each link's total")
        elif name not in link:
            link.derive(name, usual, setting)
        if link[name] > MAX_ATTENUATION_DB_KM:
            cause = f"the link loses {link[name]:,.4g} dB/km over its {link['length_km']:g} km"
            raise link.error(name, f"{cause}; the limit is {MAX_ATTENUATION_DB_KM:,.0f}")


def _role(node: Entry, label: str) -> str:
    """The `role` must be known. A `type` such as City says nothing."""
    words = {name: plain(str(node[name])) for name in ("role", "type") if name in node}
    if trusted := [name for name, word in words.items() if re.search("(?<!un)trusted", word)]:
        cause = (
            f"{quoted(label)} is a trusted node, and qnexp does not model trusted relays. To run "
            "it as a quantum repeater, give it the role repeater, in the file or in a node table"
        )
        raise node.error(trusted[0], cause)
    word = words.get("role", words.get("type"))
    role = word and next((name for name in ROLES if re.fullmatch(ROLES[name], word)), None)
    if not role and words.get("role"):
        cause = f"the role {quoted(node['role'])} is unknown; use repeater, passive or end"
        raise node.error("role", cause)
    return role or "end"


def _load(stated: object) -> Load:
    """As a run's network.json states it. Other files may mean something else by it."""
    match stated:
        case [int() | float() as rate, int() as most] if 0 <= rate <= MAX_ARRIVALS_PER_SLOT:
            return Load(rate, most) if 0 <= most <= MAX_ARRIVALS_PER_SLOT else Load()
    return Load()


def _demands(draft: Draft, places: dict[str, int]) -> DemandTable | None:
    try:
        weights = draft.demand_weights()
        pairs = [[places[draft.key_of(end)] for end in pair] for pair in weights]
    except InputError as error:  # Most runs use no demands, so the network still loads.
        draft.warn(f"none of the demands are read ({error})")
        return None
    return DemandTable(np.array(pairs), np.array([*weights.values()])) if weights else None


def _positions(points: Floats, are_degrees: bool, links: Integers) -> Floats:
    """Where to draw each node. One without a point goes near its neighbours, or else underneath."""
    placed = ~np.isnan(points[:, 0])
    if are_degrees:  # The map is true to scale at its middle latitude, and cut where it is empty.
        taken = np.sort(points[placed, 0] % 360)
        west = taken[np.diff(taken, prepend=taken[-1] - 360).argmax()]
        shrink = math.cos(math.radians(np.nanmean(points[:, 1])))
        points[:, 0] = (points[:, 0] % 360 - west) % 360 * shrink
    corner, size = points[placed].min(axis=0), np.ptp(points[placed], axis=0).max() or 1.0
    graph = nx.from_edgelist(links[~placed[links].all(axis=1)].tolist())
    for node in chain(*nx.bfs_layers(graph, [node for node in sorted(graph) if placed[node]])):
        if not placed[node]:
            angle = node * math.pi * (3 - math.sqrt(5))  # The golden angle keeps them apart.
            step = 0.04 * size * np.array([math.cos(angle), math.sin(angle)])
            points[node], placed[node] = np.nanmean(points[list(graph[node])], axis=0) + step, True
    points[~placed, 0] = corner[0] + np.linspace(0, size, np.count_nonzero(~placed))
    points[~placed, 1] = corner[1] - 0.1 * size
    return points


def _sources(links: list[Entry], name: str, scale: Scale) -> str:
    """Where the links' lengths or attenuations came from."""
    sources = []
    for (heading, unit), count in Counter(link.sources[name][1:] for link in links).items():
        if unit is None:
            unit = f"{next(iter(scale))} (no unit is stated)"
        source = f"{quoted(heading)} in {short(unit, scale)}" if unit else heading
        sources.append(source if count == len(links) else f"{source} for {some(count, 'link')}")
    return ", ".join(sources)


def _report(draft: Draft, network: Network, links: list[Entry]) -> None:
    """One line on what was read and what was not, and warnings of what looks wrong."""
    size = f"{some(len(network.nodes), 'node')} and {some(len(links), 'link')}"
    parts = [f"read {size} from {draft.format}"]
    parts.append(f"lengths from {_sources(links, 'length_km', TO_KM)}")
    parts.append(f"attenuation from {_sources(links, 'attenuation_db_km', TO_DB_KM)}")
    if network.demands:
        parts.append(some(len(network.demands.weights), "demand"))
    if network.relay_only is not None:
        parts.append(f"{some(network.relay_only.sum(), 'node')} that can only relay")
    fidelity = [] if network.fidelity is None else ["fidelity"]
    if hardware := [*network.node_attributes, *fidelity, *network.link_attributes]:
        parts.append(f"hardware: {', '.join(hardware)}")
    for part, owners in (("link", "links"), ("node", "nodes"), ("graph", "the graph")):
        if names := [name for name in draft.unread[part] if name not in _STRUCTURE]:
            parts.append(f"not read: {listed(names, 20 if part == 'link' else 5)} of {owners}")
    draft.note("; ".join(parts))
    of_graph = draft.unread["graph"]
    if names := [key for key in of_graph if is_numeric(key, "link") or is_numeric(key, "node")]:
        draft.warn(f"the graph's {listed(names)} is not read; state it for each link or node")
    labels = set(map(draft.label, draft.nodes))
    if names := [name for name in network.nodes if name not in labels]:
        draft.warn(f"nodes with a repeated label are kept apart as {listed(names)}")
    for names in lookalikes(network.nodes)[:3]:
        draft.warn(f"nodes whose names differ only in case or spacing stay apart: {listed(names)}")
    names = [*draft.unread["hardware"], *draft.unread_numbers("node", LIKE_HARDWARE)]
    if names := [*names, *draft.unread_numbers("link", LIKE_HARDWARE)]:
        draft.warn(f"states hardware that is not used: {listed(names, 20)}; physics.* keys apply")
