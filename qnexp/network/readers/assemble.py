"""From a draft to a network. Each step that changes what the file states is reported."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import count

import numpy as np

from qnexp.errors import InputError
from qnexp.files.quoting import listed, some
from qnexp.files.remarks import doubt
from qnexp.limits import MAX_CHANNELS
from qnexp.network.network import UNLIMITED, DemandTable, Network, check_size
from qnexp.network.readers import fibres, geometry, parallel, report
from qnexp.network.readers.draft import Draft


def assemble(
    draft: Draft,
    *,
    attenuation_db_km: float,
    channels: int,
    memories: int | None,
    parallel_as_channels: bool,
) -> Network:
    """The keywords fill in what the draft does not state."""
    nodes, bundles = draft.nodes.values(), parallel.bundles_of(draft)
    try:
        check_size(len(nodes), len(bundles))
    except InputError as error:
        raise draft.error(None, error) from None
    links = [parallel.best_of(bundle, attenuation_db_km) for bundle in bundles]
    parallel.report_merging(draft, bundles, parallel_as_channels)
    counted = bundles if parallel_as_channels else [[link] for link in links]
    link_channels = np.array([parallel.channels_of(bundle, channels) for bundle in counted])
    if link_channels.max() > MAX_CHANNELS:
        raise draft.error(None, f"parallel links add up to more than {MAX_CHANNELS:,} channels")
    number = {key: place for place, key in enumerate(draft.nodes)}
    ends = np.array([(number[link.source], number[link.target]) for link in links], np.int64)
    points, kind = geometry.of_one_kind([node.point for node in nodes])
    spans = geometry.distances_km(points, kind, ends)
    lengths, length_sources = fibres.lengths_km(draft, links, spans, kind)
    attenuations, loss_sources = fibres.attenuations_db_km(draft, links, lengths, attenuation_db_km)
    default_memories = UNLIMITED if memories is None else memories
    fidelity = np.array([link.fidelity for link in links], np.float64)
    relays = np.array([node.relays for node in nodes])
    network = Network(
        nodes=_distinct_names(draft),
        links=ends,
        length_km=lengths,
        attenuation_db_km=attenuations,
        channels=link_channels,
        memories=np.array(
            [default_memories if node.memories is None else node.memories for node in nodes]
        ),
        duplex=draft.duplex,
        positions=geometry.positions(points, kind, ends),
        load=draft.load,
        fidelity=None if np.isnan(fidelity).all() else fidelity,
        relay_only=relays if relays.any() else None,
        demands=_demands(draft, number),
    )
    draft.note(report.what_was_read(draft, network, length_sources, loss_sources))
    if relaying := [network.nodes[node] for node in np.flatnonzero(relays)]:
        draft.note(
            f"no generated request starts or ends at a node that only relays: {listed(relaying)}"
        )
    report.doubt_units(draft, links, spans if kind == "degrees" else np.zeros(len(links)))
    report.doubt_unread(draft, links, has_coordinates=not np.isnan(spans).all())
    report.doubt_values(draft, network)
    return network


def _demands(draft: Draft, number: Mapping[str, int]) -> DemandTable | None:
    if draft.demand_error:
        doubt(f"{draft.demand_error}; so none of the demands are read")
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
        draft.doubt(f"kept {kept} with a repeated label apart as {listed(renamed)}")
    return tuple(names)
