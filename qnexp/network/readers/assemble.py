"""From a draft to a network. Each step that changes what the file states is reported."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import count
from math import inf, isclose

import numpy as np

from qnexp.errors import InputError
from qnexp.formats.numbers import TO_DB, TO_DB_KM, TO_KM, short, unit_key
from qnexp.limits import MAX_ATTENUATION_DB_KM, MAX_CHANNELS
from qnexp.messages import listed, quoted, some, warn
from qnexp.network.network import DemandTable, Floats, Integers, Network, check_size
from qnexp.network.readers import geometry, report
from qnexp.network.readers.attributes import MEASURED, Quantity
from qnexp.network.readers.draft import Draft, Link
from qnexp.network.readers.report import Sources

Bundle = list[Link]
_UNKNOWN_LENGTH_KM = 10.0
"""The mean of the paper's links."""


def assemble(
    draft: Draft,
    *,
    attenuation_db_km: float,
    channels: Callable[[int], Integers],
    memories: Callable[[int], Integers],
    parallel_as_channels: bool,
) -> Network:
    """The keywords fill in what the draft does not state, for a number of links or of nodes."""
    nodes, bundles = draft.nodes.values(), _bundles_of(draft)
    if draft.demands and not bundles:
        cause = "has demands but no links; pass it as traffic: arrivals=hotspot arrivals.path=FILE"
        raise draft.error(None, cause)
    try:
        check_size(len(nodes), len(bundles))
    except InputError as error:
        raise draft.error(None, error) from None
    links = [_best_of(bundle, attenuation_db_km) for bundle in bundles]
    _report_merging(draft, bundles, parallel_as_channels)
    counted = bundles if parallel_as_channels else [[link] for link in links]
    link_channels = np.array(list(map(_channels_of, counted, channels(len(links)).tolist())))
    if link_channels.max() > MAX_CHANNELS:
        raise draft.error(None, f"parallel links add up to more than {MAX_CHANNELS:,} channels")
    number = {key: place for place, key in enumerate(draft.nodes)}
    ends = np.array([(number[link.source], number[link.target]) for link in links], np.int64)
    points, kind = geometry.of_one_kind([node.point for node in nodes])
    spans = geometry.distances_km(points, kind, ends)
    lengths, length_sources = _lengths_km(draft, links, spans, kind)
    attenuations, loss_sources = _attenuations_db_km(draft, links, lengths, attenuation_db_km)
    usual_memories = zip(nodes, memories(len(nodes)).tolist(), strict=True)
    fidelity = np.array([link.fidelity for link in links], np.float64)
    relays = np.array([node.relays for node in nodes])
    passive = np.array([bool(node.passive) for node in nodes])
    cost = np.array([node.cost for node in nodes], np.float64)
    fibres = [link.fibre for link in links]
    _check_arms(draft, links, lengths)
    network = Network(
        nodes=_distinct_names(draft),
        links=ends,
        length_km=lengths,
        attenuation_db_km=attenuations,
        channels=link_channels,
        memories=np.array(
            [usual if node.memories is None else node.memories for node, usual in usual_memories]
        ),
        duplex=draft.duplex,
        positions=geometry.positions(points, kind, ends),
        load=draft.load,
        fidelity=None if np.isnan(fidelity).all() else fidelity,
        relay_only=relays if relays.any() else None,
        demands=_demands(draft, number),
        node_attributes=_columns([node.hardware for node in nodes]),
        link_attributes=_columns([link.hardware for link in links]),
        passive=passive if passive.any() else None,
        patch_loss_db=draft.patch_loss_db,
        cost=None if np.isnan(cost).all() else np.where(np.isnan(cost), 1, cost),
        fibres=None if None in fibres else np.unique(np.array(fibres), return_inverse=True)[1],
    )
    draft.note(report.what_was_read(draft, network, length_sources, loss_sources))
    if relaying := [network.nodes[node] for node in np.flatnonzero(relays)]:
        draft.note(
            f"no generated request starts or ends at a node that only relays: {listed(relaying)}"
        )
    report.warn_of_units(draft, links, spans if kind == "degrees" else np.zeros(len(links)))
    report.warn_of_unread(draft, links, has_coordinates=not np.isnan(spans).all())
    report.warn_of_unused_hardware(draft)
    report.warn_of_values(draft, network)
    return network


def _columns(hardware: Sequence[Mapping[str, float]]) -> dict[str, Floats]:
    names = {name for each in hardware for name in each}
    return {name: np.array([each.get(name, np.nan) for each in hardware]) for name in names}


def _check_arms(draft: Draft, links: Sequence[Link], lengths: Floats) -> None:
    arms = np.array([link.hardware.get("longer_arm_km", np.nan) for link in links])
    for place in np.flatnonzero((arms < 0.495 * lengths) | (arms > 1.01 * lengths))[:1]:
        raise draft.error(
            None,
            f"the link {_shown(draft, links[place])} has a longer arm of {arms[place]:g} km; it "
            f"must be from half of the link's {lengths[place]:g} km to all of it",
        )


def _shown(draft: Draft, link: Link) -> str:
    return quoted("–".join(draft.nodes[end].label for end in link[:2]))


def _demands(draft: Draft, number: Mapping[str, int]) -> DemandTable | None:
    if draft.demand_error:
        warn(f"{draft.demand_error}; so none of the demands are read")
        return None
    weights = {
        (number[source], number[target]): weight
        for source, row in draft.demands.items()
        for target, weight in row.items()
        if source in number and target in number
    }
    return (
        DemandTable(np.array(list(weights)), np.array(list(weights.values()))) if weights else None
    )


def _distinct_names(draft: Draft) -> tuple[str, ...]:
    names = [node.label for node in draft.nodes.values()]
    labels, seen = set(names), set()
    copies: defaultdict[str, count[int]] = defaultdict(lambda: count(2))
    renamed = []
    for place, label in enumerate(names):
        if label in seen:
            candidates = (f"{label} ({copy})" for copy in copies[label])
            names[place] = next(name for name in candidates if name not in labels)
            renamed.append(names[place])
        seen.add(label)
    if renamed:
        kept = some(len(renamed), "node")
        draft.warn(f"kept {kept} with a repeated label apart as {listed(renamed)}")
    return tuple(names)


def _bundles_of(draft: Draft) -> list[Bundle]:
    """The links of each pair of distinct nodes, in the order of each pair's first."""
    bundles = defaultdict(list)
    for link in draft.links:
        if link.source != link.target:
            bundles[min(link[:2]), max(link[:2])].append(link)
    return list(bundles.values())


def _best_of(bundle: Bundle, usual_db_km: float) -> Link:
    """The link with the least loss, and of equals the shortest, and then the highest fidelity."""
    if len(bundle) == 1:
        return bundle[0]
    if all("success_probability" in link.hardware for link in bundle):  # It replaces the loss.
        best = max(link.hardware["success_probability"] for link in bundle)
        bundle = [link for link in bundle if link.hardware["success_probability"] == best]

    def badness(link: Link) -> tuple[bool, float, float, float]:
        length_km = link.length.amount if link.length else inf
        loss_db = link.loss.amount if link.loss else usual_db_km
        if link.length and not (link.loss and link.loss.unit == "db"):
            loss_db *= length_km
        return not link.length, round(loss_db, 9), length_km, -(link.fidelity or 0)

    return min(bundle, key=badness)


def _channels_of(bundle: Bundle, usual: int) -> int:
    """A directed link and its reverse are the two directions of one fibre."""
    both_ways, upward, downward = 0, 0, 0
    for link in bundle:
        channels = link.channels or usual
        if not link.directed:
            both_ways += channels
        elif link.source < link.target:
            upward += channels
        else:
            downward += channels
    return both_ways + max(upward, downward)


def _report_merging(draft: Draft, bundles: Sequence[Bundle], as_channels: bool) -> None:
    if loops := len(draft.links) - sum(map(len, bundles)):
        draft.warn(f"dropped {some(loops, 'self-loop')}")
    merged = [bundle for bundle in bundles if len(bundle) > 1]
    reverses = [_is_both_ways(bundle) for bundle in merged]
    # Where links have no direction, only a file that lists every one both ways means one link.
    all_both_ways = len(merged) == len(bundles) and all(reverses) and not as_channels
    parallel = sum(
        len(bundle) - 1
        for bundle, is_reverse in zip(merged, reverses, strict=True)
        if not (is_reverse and (all_both_ways or all(link.directed for link in bundle)))
    )
    line = f"merged {some(parallel, 'parallel link')}, keeping the one with the least loss"
    if parallel and as_channels:
        draft.note(f"{line} and adding up their channels")
    elif parallel:
        draft.warn(f"{line}; topology.parallel_links=channels adds up their channels")


def _is_both_ways(bundle: Bundle) -> bool:
    """Whether it is just a link and its reverse, and they agree to within 1%."""
    there, back, *others = bundle
    amounts = (
        [
            link.length and link.length.amount,
            link.loss and link.loss.amount,
            link.channels,
            link.fidelity,
        ]
        for link in (there, back)
    )
    agree = all(isclose(a or 0, b or 0, rel_tol=0.01) for a, b in zip(*amounts, strict=True))
    return not others and there.source == back.target and agree and there.hardware == back.hardware


def _lengths_km(
    draft: Draft, links: Sequence[Link], spans: Floats, kind: str | None
) -> tuple[Floats, Sources]:
    """`spans` are the distances between the links' ends, whose coordinates are of that `kind`."""
    lengths, sources = _stated([link.length for link in links])
    if (measured := np.isnan(lengths) & ~np.isnan(spans)).any():
        factor, source = _scale_of_coordinates(draft, kind, measured.sum())
        lengths[measured] = spans[measured] * factor
        sources[source] = int(measured.sum())
    if not (unknown := np.isnan(lengths)).any():
        return lengths, sources
    known = lengths[lengths > 0]  # 0 stands for "unknown", or for two nodes in one town.
    lengths[unknown] = usual_km = np.median(known) if known.size else _UNKNOWN_LENGTH_KM
    sources["the median" if known.size else f"the default of {usual_km:g} km"] = int(unknown.sum())
    if known.size:
        draft.warn(
            f"gave the median length, {usual_km:,.1f} km, to {some(unknown.sum(), 'link')} "
            "with neither a length nor coordinates"
        )
    else:
        draft.warn(
            f"no length_km or coordinates for {some(unknown.sum(), 'link')}, so each gets "
            f"{usual_km:g} km; topology.mean_link_km sets another mean"
        )
    return lengths, sources


def _scale_of_coordinates(draft: Draft, kind: str | None, links: np.integer) -> tuple[float, str]:
    if kind == "degrees":
        return 1, "latitude and longitude"
    unit = unit_key(draft.conventions.plane_unit or draft.conventions.length_unit or "")
    if unit in TO_KM:
        return float(TO_KM[unit]), f"coordinates in {short(unit, TO_KM)}"
    draft.warn(
        f"the length of {some(links, 'link')} comes from coordinates that have no unit, read as "
        "km; topology.length_unit or topology.mean_link_km sets the scale"
    )
    return 1, "coordinates"


def _attenuations_db_km(
    draft: Draft, links: Sequence[Link], lengths: Floats, usual_db_km: float
) -> tuple[Floats, Sources]:
    attenuations, sources = _stated([link.loss for link in links])
    totals = np.array([link.loss is not None and link.loss.unit == "db" for link in links])
    if lost := np.count_nonzero(totals & (lengths == 0) & (attenuations > 0)):
        draft.warn(f"the loss of {some(lost, 'link')} of 0 km is not read; give it a length")
    with np.errstate(all="ignore"):
        attenuations[totals] = np.where(lengths > 0, attenuations / lengths, usual_db_km)[totals]
    for place in np.flatnonzero(attenuations > MAX_ATTENUATION_DB_KM)[:1]:
        cause = f"loses {attenuations[place]:,.4g} dB/km; the limit is {MAX_ATTENUATION_DB_KM:,.0f}"
        raise draft.error(None, f"the link {_shown(draft, links[place])} {cause}")
    if unstated := int(np.isnan(attenuations).sum()):
        sources[f"topology.attenuation_db_km={usual_db_km:g}"] = unstated
    return np.nan_to_num(attenuations, nan=usual_db_km), sources


def _stated(quantities: Sequence[Quantity | None]) -> tuple[Floats, Sources]:
    sources = Sources()
    for (heading, unit, basis), links in Counter(each[1:] for each in quantities if each).items():
        key = unit_key(unit)
        usual = (
            "dB, each link's total"
            if key in TO_DB
            else short(key, TO_KM if key in TO_KM else TO_DB_KM)
        )
        remark = {"stated": "", "set": " (topology.length_unit)", "assumed": " (no unit is stated)"}
        source = f"{quoted(heading)} in {usual}{remark[basis]}"
        sources[heading if heading == MEASURED else source] += links
    return np.array([each.amount if each else np.nan for each in quantities], np.float64), sources
