"""From a draft to a network. Each step that changes what the file states is reported."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from itertools import count
from math import inf

import numpy as np

from qnexp.errors import InputError
from qnexp.files.text import quoted
from qnexp.limits import MAX_CHANNELS
from qnexp.network.network import UNLIMITED, DemandTable, Floats, Network, check_size
from qnexp.network.readers import geometry
from qnexp.network.readers.draft import Draft, Link

log = logging.getLogger(__name__)

_UNKNOWN_LENGTH_KM = 10.0
"""The mean of the paper's links."""


def assemble(
    draft: Draft,
    *,
    attenuation_db_km: float,
    channels: int,
    memories: int | None,
    parallel_as_channels: bool,
) -> Network:
    """The keywords fill in what the draft does not state."""
    nodes, bundles = draft.nodes.values(), _bundles(draft)
    try:
        check_size(len(nodes), len(bundles))
    except InputError as error:
        raise draft.error(None, error) from None
    links = [min(bundle, key=_stated_length) for bundle in bundles]
    _report_merging(draft, bundles, parallel_as_channels)
    counted = bundles if parallel_as_channels else [[link] for link in links]
    link_channels = np.array([_channels(bundle, channels) for bundle in counted])
    if link_channels.max() > MAX_CHANNELS:
        raise draft.error(None, f"parallel links add up to more than {MAX_CHANNELS:,} channels")
    attenuations = np.array([link.attenuation_db_km for link in links], np.float64)
    if unstated := np.isnan(attenuations).sum():
        log.info(
            f"{draft.name}: topology.attenuation_db_km={attenuation_db_km:g} applies to "
            f"{_some(unstated, 'link')} without an attenuation"
        )
    ends = np.array([(link.source, link.target) for link in links], np.int64)
    points, kind = geometry.of_one_kind([node.point for node in nodes])
    default_memories = UNLIMITED if memories is None else memories
    fidelity = np.array([link.fidelity for link in links], np.float64)
    relays = np.array([node.relays for node in nodes])
    if relays.any():
        log.info(
            f"{draft.name}: no generated request starts or ends at a node that only relays "
            f"({_some(relays.sum(), 'node')})"
        )
    return Network(
        nodes=_distinct_names(draft),
        links=ends,
        length_km=_lengths_km(draft, links, geometry.distances_km(points, kind, ends), kind),
        attenuation_db_km=np.nan_to_num(attenuations, nan=attenuation_db_km),
        channels=link_channels,
        memories=np.array(
            [default_memories if node.memories is None else node.memories for node in nodes]
        ),
        duplex=draft.duplex,
        positions=geometry.positions(points, kind, ends),
        load=draft.load,
        fidelity=None if np.isnan(fidelity).all() else fidelity,
        relay_only=relays if relays.any() else None,
        demands=_demands(draft),
    )


def _demands(draft: Draft) -> DemandTable | None:
    if draft.demand_error:
        log.warning(f"{draft.demand_error}; so none of its demands are read")
        return None
    rows = [
        (*pair, weight)
        for source, row in draft.demands.items()
        for target, weight in row.items()
        for pair in [(source, target)]
    ]
    if not rows:
        return None
    table = np.array(rows)
    return DemandTable(table[:, :2].astype(np.int64), table[:, 2])


def _bundles(draft: Draft) -> list[list[Link]]:
    """The links of each pair of distinct nodes, in the order of each pair's first."""
    bundles = defaultdict(list)
    for link in draft.links:
        if link.source != link.target:
            bundles[min(link[:2]), max(link[:2])].append(link)
    return list(bundles.values())


def _stated_length(link: Link) -> float:
    return inf if link.length_km is None else link.length_km


def _channels(bundle: Sequence[Link], default: int) -> int:
    """A directed link and its reverse are the two directions of one fibre."""
    both_ways, upward, downward = 0, 0, 0
    for link in bundle:
        channels = link.channels or default
        if not link.directed:
            both_ways += channels
        elif link.source < link.target:
            upward += channels
        else:
            downward += channels
    return both_ways + max(upward, downward)


def _report_merging(draft: Draft, bundles: Sequence[Sequence[Link]], as_channels: bool) -> None:
    kept = sum(map(len, bundles))
    if loops := len(draft.links) - kept:
        _warn(draft, f"dropped {_some(loops, 'self-loop')}")
    if not (parallel := kept - len(bundles)):
        return
    merged = f"merged {_some(parallel, 'parallel link')}, keeping the shortest"
    if as_channels:
        log.info(f"{draft.name}: {merged} and adding up their channels")
    else:
        _warn(draft, f"{merged}; topology.parallel_links=channels adds up their channels")


def _lengths_km(draft: Draft, links: Sequence[Link], measured: Floats, kind: str | None) -> Floats:
    lengths = np.array([link.length_km for link in links], np.float64)
    from_points = np.isnan(lengths) & ~np.isnan(measured)
    lengths[from_points] = measured[from_points]
    if from_points.any():
        derived = f"the length of {_some(from_points.sum(), 'link')} comes from"
        if kind == "degrees":
            log.info(f"{draft.name}: {derived} latitude and longitude")
        else:
            rescale = "topology.mean_link_km sets the scale"
            _warn(draft, f"{derived} coordinates that have no unit, read as km; {rescale}")
    unknown = np.isnan(lengths)
    if unknown.all():
        lengths[:] = _UNKNOWN_LENGTH_KM
        _warn(
            draft,
            f"no length_km or coordinates for any of the {len(links):,} links, so each gets "
            f"{_UNKNOWN_LENGTH_KM:g} km, or topology.mean_link_km if that is set",
        )
    elif unknown.any():
        lengths[unknown] = median_km = np.median(lengths[~unknown])
        _warn(
            draft,
            f"gave the median length, {median_km:,.1f} km, to {_some(unknown.sum(), 'link')} "
            "with neither a length nor coordinates",
        )
    return lengths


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
        shown = ", ".join(map(quoted, renamed[:3])) + (", …" if len(renamed) > 3 else "")
        _warn(draft, f"kept {_some(len(renamed), 'node')} with a repeated label apart as {shown}")
    return tuple(names)


def _some(number: int | np.integer, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _warn(draft: Draft, message: str) -> None:
    log.warning(f"{draft.name}: {message}")
