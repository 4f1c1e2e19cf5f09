"""From what a file states to a network. What it leaves in doubt is refused, and not guessed."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from math import inf, isclose
from typing import Any, NamedTuple

import numpy as np

from qnexp.errors import InputError
from qnexp.formats.attributes import (
    CLEAREST_DB_KM,
    HARDWARE,
    LIKE_HARDWARE,
    ROLES,
    Part,
    meaning_of,
)
from qnexp.formats.draft import Draft, Link, blaming, is_blank, is_true
from qnexp.formats.geometry import distances_km, located
from qnexp.formats.numbers import TO_DB_KM, TO_KM, number, short, unit_key
from qnexp.limits import MAX_ARRIVALS_PER_SLOT, MAX_ATTENUATION_DB_KM, MAX_CHANNELS
from qnexp.messages import listed, quoted, some
from qnexp.network.hardware import contradiction
from qnexp.network.names import lookalikes
from qnexp.network.network import (
    UNLIMITED,
    DemandTable,
    Floats,
    Integers,
    Load,
    Network,
    check_size,
)
from qnexp.network.positions import completed, projected
from qnexp.network.stated import MEASURED, Entry, Stated, refuse_unread_loss

FROM_COORDINATES = "coordinates"
"""The `length_attribute` which says that no column holds the lengths."""
_GRAPH_LINK_KM = 10.0
"""The mean of the paper's links."""
# Lengths with no unit can only be metres from this median, maximum, or ratio to the map's.
_LONG_MEDIAN, _LONGEST, _LONGEST_DETOUR = 2000, 20_000, 100
_DARKEST_DB_KM = 1
_STRUCTURE = {"id", "key", "source", "target", "directed", "multigraph", "duplex", "link_order"}
_STRUCTURE |= {"notes", "warnings", "load", "patch_loss_db", "crs"}

Bundle = list[tuple[Link, Entry]]
"""The links between one pair of nodes."""


class Fillers(NamedTuple):
    """What stands in for the values that a file does not state."""

    channels: Callable[[int], Integers]
    """For a number of links."""
    memories: Callable[[int], Integers]
    attenuation_db_km: float = 0.2
    parallel_links: str | None = "merge"
    detour: float = 1.0
    is_rescaled: bool = False
    """Whether only the lengths' proportions matter."""


def assemble(stated: Stated, fillers: Fillers) -> Network:
    draft, nodes = stated.draft, list(stated.nodes.values())
    bundles = _bundles_of(stated)
    if draft.demands and not bundles:
        raise draft.error("has demands but no links; use it as arrivals=hotspot arrivals.path=FILE")
    with blaming(draft.origin):
        check_size(len(nodes), len(bundles))
    pairs, links = zip(
        *(_best_of(each, fillers.attenuation_db_km) for each in bundles), strict=True
    )
    places = {key: place for place, key in enumerate(stated.nodes)}
    ends = np.array([(places[link.source], places[link.target]) for link in pairs], np.int64)
    points, kind = _points(stated, links)
    lengths, length_sources = _lengths_km(stated, links, points[ends], kind, fillers)
    attenuations, loss_sources = _attenuations(stated, links, lengths, fillers.attenuation_db_km)
    for link, length_km in zip(links, lengths.tolist(), strict=True):
        if (
            not 0.495 * length_km
            <= (arm := link.get("longer_arm_km", length_km))
            <= 1.01 * length_km
        ):
            cause = f"longer_arm_km is {arm:g}; it must be from half of {length_km:g} km to all"
            raise link.error(cause, "longer_arm_km", "length")
    roles = np.array([_role(key, node) for key, node in stated.nodes.items()])
    memories = _column(nodes, "memories", fillers.memories(len(nodes))).clip(max=UNLIMITED)
    fidelity, fibres = _column(links, "fidelity"), _column(links, "split_from")
    network = Network(
        nodes=tuple(stated.names()),
        links=ends,
        length_km=lengths,
        attenuation_db_km=attenuations,
        channels=_channels(draft, bundles, fillers),
        memories=memories.astype(np.int64),
        positions=completed(projected(points) if kind == "degrees" else points, ends)
        if kind
        else None,
        fidelity=None if np.isnan(fidelity).all() else fidelity,
        relay_only=roles != "end" if (roles != "end").any() else None,
        passive=roles == "passive" if "passive" in roles else None,
        cost=_column(nodes, "cost", 1) if any("cost" in node for node in nodes) else None,
        node_attributes=_hardware(nodes, "node"),
        link_attributes=_hardware(links, "link"),
        fibres=None if np.isnan(fibres).any() else np.unique(fibres, return_inverse=True)[1],
        demands=_demands(draft, places),
        **_of_the_graph(draft),
    )
    _report(stated, network, f"lengths from {length_sources}; attenuation from {loss_sources}")
    return network


def _column(entries: Sequence[Entry], name: str, usual: Any = np.nan) -> Floats:
    values = np.array([entry.get(name) for entry in entries], np.float64)
    return np.where(np.isnan(values), usual, values)


def _hardware(entries: Sequence[Entry], part: Part) -> dict[str, Floats]:
    for entry in entries:
        if found := contradiction(entry):
            raise entry.error(*found)
    return {name: _column(entries, name) for name in set().union(*entries) & HARDWARE[part].keys()}


def _role(key: str, node: Entry) -> str:
    if (role := node.get("role", "end")) in ROLES:
        return str(role)
    cause = f"the role {quoted(role)} is unknown; use repeater, passive or end"
    if "trusted" in role.lower():
        cause = (
            f"{quoted(node.get('label', key))} is a trusted node, and qnexp does not model "
            "trusted relays. To run it as a quantum repeater, give it the role repeater, in the "
            "file or in topology.node_table"
        )
    raise node.error(cause, "role")


def _of_the_graph(draft: Draft) -> dict[str, Any]:
    with blaming(draft.origin):
        patch_loss_db = number("patch_loss_db", draft.graph.get("patch_loss_db") or 0, 0, 1000)
    values = {"duplex": is_true(draft.graph.get("duplex")), "patch_loss_db": patch_loss_db}
    match draft.graph.get("load"):
        case [int() | float() as rate, int() as most] if all(
            0 <= each <= MAX_ARRIVALS_PER_SLOT for each in (rate, most)
        ):
            return values | {"load": Load(rate, most)}
    return values


def _demands(draft: Draft, places: Mapping[str, int]) -> DemandTable | None:
    weights: defaultdict[tuple[int, int], float] = defaultdict(float)
    try:
        for source, target, value in draft.demands:
            pair = places[draft.key_of(source)], places[draft.key_of(target)]
            if (weight := number("a demand", value, 0, 1e100)) and pair[0] != pair[1]:
                weights[pair] += weight
    except InputError as error:  # Most runs use no demands, so the network still loads.
        draft.warn(f"none of the demands are read ({error})")
        return None
    return DemandTable(np.array([*weights]), np.array([*weights.values()])) if weights else None


def _bundles_of(stated: Stated) -> list[Bundle]:
    bundles = defaultdict(list)
    for link, entry in stated.links:
        if link.source != link.target:
            bundles[frozenset(link[:2])].append((link, entry))
    if loops := len(stated.links) - sum(map(len, bundles.values())):
        stated.draft.warn(f"dropped {some(loops, 'self-loop')}")
    return list(bundles.values())


def _best_of(bundle: Bundle, usual_db_km: float) -> tuple[Link, Entry]:
    """The likeliest link, or else that with the least loss, the shortest, the highest fidelity."""
    if len(bundle) == 1:
        return bundle[0]
    have_chances = all("success_probability" in entry for _, entry in bundle)

    def badness(each: tuple[Link, Entry]) -> tuple[float, ...]:
        length, loss = (entry := each[1]).get("length"), entry.get("loss")
        length_km, loss_db = length.amount if length else inf, loss.amount if loss else usual_db_km
        if length and not (loss and loss.unit == "db"):
            loss_db *= length_km
        chance = entry["success_probability"] if have_chances else 0
        return -chance, not length, round(loss_db, 9), length_km, -entry.get("fidelity", 0)

    return min(bundle, key=badness)


def _fibres_of(bundle: Bundle, is_table: bool) -> list[Entry]:
    """A directed link and its reverse are one fibre. A table's rows must also agree, to 1%."""
    fibres, unpaired = [], defaultdict[str, list[Entry]](list)
    for link, entry in bundle:
        reverses = unpaired[link.target][-20:] if link.directed else []
        if mirrors := [each for each in reverses if not is_table or _agree(each, entry)]:
            unpaired[link.target].remove(mirrors[0])
        else:
            fibres.append(entry)
            unpaired[link.source] += [entry] if link.directed else []
    return fibres


def _agree(one: Entry, other: Entry) -> bool:
    """Where both state a value."""
    both = ((one[name], other[name]) for name in one.keys() & other.keys())
    return all(
        isclose(*(getattr(each, "amount", each) for each in pair), rel_tol=0.01) for pair in both
    )


def _channels(draft: Draft, bundles: Sequence[Bundle], fillers: Fillers) -> Integers:
    adds_up = fillers.parallel_links == "channels" or (
        not fillers.parallel_links and draft.is_table
    )
    channels, merged, unlike = fillers.channels(len(bundles)).copy(), 0, 0
    for place, bundle in enumerate(bundles):
        counted = [_best_of(bundle, fillers.attenuation_db_km)[1]]
        if len(bundle) > 1:
            fibres = _fibres_of(bundle, draft.is_table)
            merged += len(fibres) - 1
            unlike += not all(_agree(entry, counted[0]) for _, entry in bundle)
            counted = fibres if adds_up else counted
        channels[place] = sum(entry.get("channels", channels[place]) for entry in counted)
    if channels.max() > MAX_CHANNELS:
        raise draft.error(f"parallel links add up to more than {MAX_CHANNELS:,} channels")
    if merged and adds_up:
        draft.note(f"added up the channels of {some(merged, 'parallel link')}")
    elif merged:
        draft.warn(
            f"merged {some(merged, 'parallel link')}; topology.parallel_links=channels adds them up"
        )
    if unlike:
        draft.warn(
            f"the links of {some(unlike, 'pair')} differ; the one with the least loss is kept"
        )
    return channels


def _points(stated: Stated, links: Sequence[Entry]) -> tuple[Floats, str | None]:
    """The nodes' points of the commonest kind, NaN for the other nodes, and that kind."""
    own = [node.get("point") for node in stated.nodes.values()]
    kind = next(iter(Counter(point.kind for point in own if point).most_common(1)), [None])[0]
    points = np.array([p[:2] if p and p.kind == kind else (np.nan, np.nan) for p in own], float)
    if kind == "plane" and not is_blank(crs := stated.draft.graph.get("crs")):
        try:
            known = ~np.isnan(points[:, 0])
            points[known], are_degrees = located(points[known], crs)
            return points, "degrees" if are_degrees else "km"
        except InputError as error:
            if not all("length" in link for link in links):  # Otherwise they only serve to draw.
                raise stated.draft.error(error) from None
    return points, kind


def _lengths_km(
    stated: Stated, links: Sequence[Entry], ends: Floats, kind: str | None, fillers: Fillers
) -> tuple[Floats, str]:
    """The lengths, and where they are from. `ends` are the coordinates of each link's two nodes."""
    draft, options = stated.draft, stated.draft.options
    lengths, is_assumed, sources = _amounts(links, "length")
    spans = distances_km(ends[:, 0], ends[:, 1], kind == "degrees") * (
        np.nan if kind == "drawing" else 1
    )
    _check_unread_lengths(stated, links, bool(np.isfinite(spans).any()), fillers.is_rescaled)
    if not fillers.is_rescaled and _are_metres(lengths[is_assumed], spans[is_assumed], kind):
        raise links[int(np.where(is_assumed, lengths, 0).argmax())].error(
            f"a length of {lengths[is_assumed].max():,.10g} has no unit, and is too long for km. "
            "Set topology.length_unit=m, or topology.length_unit=km if it is right",
            "length",
        )
    detour = f"straight lines × topology.detour={fillers.detour:g}"
    if draft.has_straight_lengths and (
        straight := sum(e.get("length") is not None and e.is_own("length") for e in links)
    ):
        lengths *= [fillers.detour if entry.is_own("length") else 1 for entry in links]
        sources = Counter(
            {detour: straight, "topology.link_table": np.isfinite(lengths).sum() - straight}
        )
    if (measured := np.isnan(lengths) & ~np.isnan(spans)).any():
        unit = unit_key(stated.units.get("length_unit") or options.length_unit or "")
        if kind == "plane" and unit not in TO_KM and not fillers.is_rescaled:
            draft.warn(
                "its lengths come from coordinates that have no unit, read as km; "
                "topology.length_unit or topology.mean_link_km sets the scale"
            )
        factor = float(TO_KM.get(unit, 1)) if kind == "plane" else 1
        lengths[measured] = spans[measured] * factor * fillers.detour
        sources[f"coordinates, as {detour}"] = int(measured.sum())
    if unknown := int(np.isnan(lengths).sum()):
        known = lengths[lengths > 0]  # 0 stands for "unknown", or for two nodes in one town.
        usual_km = float(np.median(known)) if known.size else _GRAPH_LINK_KM
        lengths[np.isnan(lengths)], lack = (
            usual_km,
            f"{some(unknown, 'link')} with neither a length nor coordinates",
        )
        if known.size:
            sources["the median"] = unknown
            draft.warn(f"gave the median length, {usual_km:,.1f} km, to {lack}")
        elif fillers.is_rescaled:
            sources["topology.mean_link_km"] = unknown
        elif draft.format == "networkx":
            sources[f"the default of {usual_km:g} km"] = unknown
            draft.warn(f"gave {usual_km:g} km to {lack}; topology.mean_link_km sets another length")
        else:
            raise draft.error(
                f"has {lack}. Add a column length_km, give the nodes' coordinates in "
                "topology.node_table, or make all links alike with topology.mean_link_km=10"
            )
    return lengths, _joined(+sources)


def _check_unread_lengths(
    stated: Stated, links: Sequence[Entry], has_points: bool, is_rescaled: bool
) -> None:
    """Refuse to make up lengths while an attribute that may hold them is left unread."""
    draft, reader = stated.draft, stated.readers["link"]
    have = [link["length"].heading != MEASURED for link in links if "length" in link]
    if (named := draft.options.length_attribute) and named != FROM_COORDINATES and not any(have):
        others = f"; they have {listed(reader.unread, 20)}" if reader.unread else ""
        raise InputError(
            f"topology.length_attribute={named}: no link of {draft.name} has it{others}"
        )
    if named or len(have) == len(links):
        return
    # Graph editors give every link the weight 1, and a classical channel's length is not meant.
    names = reader.unread_numbers(r"(?!.*wavelength).*(weight|len(?!c)|dist(?!r)|(?<![a-z])km\b)")
    names = sorted(names, key=lambda name: bool(re.search(r"classical|(?<![a-z])c_?chan", name)))
    if have or has_points:
        names = [
            n
            for n in names
            if any(str(link.values.get(n)) not in ("1", "1.0") for link in draft.links)
        ]
        names = [name for name in names if "." in name or not have]
    elif not (names or is_rescaled or draft.format == "networkx"):
        names = reader.unread_numbers(rf"(?!{LIKE_HARDWARE}|.*(loss|atten)|(id|key)$)")
    if names:
        name = re.sub(r"[^\w.]+", "_", names[0]).strip("_.")
        advice = f"if {quoted(names[0])} is the links' length, set topology.length_attribute={name}"
        if is_rescaled or have:
            return draft.warn(advice)
        otherwise = f"length_attribute={FROM_COORDINATES}" if has_points else "mean_link_km=10"
        raise draft.error(f"{advice}, and if not, topology.{otherwise}")


def _are_metres(lengths: Floats, spans_km: Floats, kind: str | None) -> bool:
    mapped = (lengths > 0) & (spans_km > 0)
    if kind in ("degrees", "km") and mapped.any():
        return bool(np.median(lengths[mapped]) > _LONGEST_DETOUR * np.median(spans_km[mapped]))
    known = lengths[lengths > 0]
    return bool(known.size and (np.median(known) >= _LONG_MEDIAN or known.max() > _LONGEST))


def _attenuations(
    stated: Stated, links: Sequence[Entry], lengths: Floats, usual_db_km: float
) -> tuple[Floats, str]:
    """In dB/km, and where they are from."""
    amounts, is_assumed, sources = _amounts(links, "loss")
    if not sources:
        refuse_unread_loss(stated.draft.origin, stated.readers["link"])
    bare = np.where(is_assumed & (amounts > 0), amounts, np.nan)
    if np.isfinite(bare).any() and not CLEAREST_DB_KM <= np.nanmedian(bare) <= _DARKEST_DB_KM:
        link = links[int(np.isfinite(bare).argmax())]
        raise link.error(
            f"{quoted(link['loss'].heading)} has no unit, and {np.nanmedian(bare):g} is no telecom "
            "fibre's dB/km. Call it attenuation_db_km, attenuation_db_m, or loss_db for a total",
            "loss",
        )
    totals = np.array(["loss" in link and link["loss"].unit == "db" for link in links])
    with np.errstate(all="ignore"):
        amounts[totals] = (amounts / lengths)[totals]
    for place in np.flatnonzero(amounts > MAX_ATTENUATION_DB_KM)[:1]:
        cause = f"the link loses {amounts[place]:,.4g} dB/km over its {lengths[place]:g} km"
        raise links[place].error(
            f"{cause}; the limit is {MAX_ATTENUATION_DB_KM:,.0f}", "loss", "length"
        )
    sources[f"topology.attenuation_db_km={usual_db_km:g}"] = sum(
        "loss" not in link for link in links
    )
    return np.nan_to_num(amounts, nan=usual_db_km), _joined(+sources)


def _amounts(links: Sequence[Entry], name: str) -> tuple[Floats, Any, Counter[str]]:
    """The lengths or losses, which of them have no unit, and how many come from each heading."""
    quantities, sources = [link.get(name) for link in links], Counter[str]()
    for (heading, unit, basis), count in Counter(each[1:] for each in quantities if each).items():
        usual = (
            "dB, each link's total"
            if unit == "db"
            else short(unit, TO_KM if unit in TO_KM else TO_DB_KM)
        )
        remark = {"stated": "", "set": " (topology.length_unit)", "assumed": " (no unit is stated)"}
        sources[
            heading if heading == MEASURED else f"{quoted(heading)} in {usual}{remark[basis]}"
        ] += count
    amounts = np.array([each and each.amount for each in quantities], np.float64)
    return (
        amounts,
        np.array([each is not None and each.basis == "assumed" for each in quantities]),
        sources,
    )


def _joined(sources: Counter[str]) -> str:
    if len(sources) == 1:
        return next(iter(sources))
    return ", ".join(f"{source} for {some(n, 'link')}" for source, n in sources.most_common(5))


def _report(stated: Stated, network: Network, sources: str) -> None:
    """One line on what was read and what was not, and warnings of what looks wrong."""
    draft, (of_nodes, of_links) = stated.draft, stated.readers.values()
    size = f"{some(len(network.nodes), 'node')} and {some(len(network.links), 'link')}"
    parts = [f"read {size} from {draft.format}", sources]
    if network.demands:
        parts.append(some(len(network.demands.weights), "demand"))
    fidelity = {} if network.fidelity is None else {"fidelity": network.fidelity}
    for part, columns in (
        ("node", network.node_attributes),
        ("link", {**fidelity, **network.link_attributes}),
    ):
        parts += [
            f"{name} for {some(np.isfinite(each).sum(), part)}" for name, each in columns.items()
        ]
    of_graph = [
        k for k, each in draft.graph.items() if k not in stated.used_of_graph and not is_blank(each)
    ]
    unread = [
        f"{listed(names, most)} of {part}"
        for keys, part, most in (
            (of_links.unread, "links", 20),
            (of_nodes.unread, "nodes", 10),
            (of_graph, "the graph", 5),
        )
        if (names := [key for key in keys if key not in _STRUCTURE])
    ]
    draft.note("; ".join([*parts, f"not read: {', and '.join(unread)}"] if unread else parts))
    if network.relay_only is not None:
        relays = [network.nodes[node] for node in np.flatnonzero(network.relay_only)]
        draft.note(
            f"no generated request starts or ends at a node that only relays: {listed(relays)}"
        )
    if renamed := [
        name for name, key in stated.names().items() if name != stated.nodes[key].get("label", key)
    ]:
        draft.warn(
            f"kept {some(len(renamed), 'node')} with a repeated label apart as {listed(renamed)}"
        )
    for group in lookalikes(network.nodes)[:3]:
        draft.warn(f"nodes whose names differ only in case or spacing stay apart: {listed(group)}")
    if counts := of_links.unread_numbers("(count|quantity|qty|multiplicity|fib(re|er)(s|.count))$"):
        draft.warn(f"not read: {listed(counts)}. If it counts a link's channels, call it channels")
    for key in of_graph:
        meaning = meaning_of(str(key), "link") or meaning_of(str(key), "node")
        if meaning and meaning.of in (
            "loss",
            "channels",
            "fidelity",
            "memories",
            "t2",
            *HARDWARE["node"],
            *HARDWARE["link"],
        ):
            draft.warn(f"the graph's {quoted(key)} is not read; state it for each link or node")
    unused = [
        *draft.unused_hardware,
        *of_nodes.unread_numbers(LIKE_HARDWARE),
        *of_links.unread_numbers(LIKE_HARDWARE),
    ]
    if unused:
        draft.warn(
            f"states hardware that is not used: {listed(unused, 20)}; the physics.* keys apply"
        )
    if fidelity and (poor := np.count_nonzero(fidelity["fidelity"] <= 0.5)):
        draft.warn(
            f"{some(poor, 'link')} with a fidelity of 0.5 or less: such pairs are not entangled"
        )
