"""From what a file states to a network, with its gaps filled and its parallel links merged."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from math import inf, isclose
from typing import Any, NamedTuple

import numpy as np

from qnexp.errors import InputError
from qnexp.formats.attributes import ROLES
from qnexp.formats.draft import Draft, Link, blaming, is_true
from qnexp.formats.numbers import number
from qnexp.formats.vocabulary import HARDWARE, Part
from qnexp.limits import MAX_ARRIVALS_PER_SLOT, MAX_CHANNELS
from qnexp.messages import quoted, some
from qnexp.network.hardware import contradiction
from qnexp.network.lengths import attenuations_db_km, lengths_km, points_of, spans_km
from qnexp.network.network import (
    UNLIMITED,
    DemandTable,
    Floats,
    Integers,
    Load,
    Network,
    check_size,
)
from qnexp.network.positions import positions
from qnexp.network.report import report
from qnexp.network.stated import Entry, Stated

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
    kept = [_best_of(bundle, fillers.attenuation_db_km) for bundle in bundles]
    links, places = [entry for _, entry in kept], {key: n for n, key in enumerate(stated.nodes)}
    ends = np.array([(places[link.source], places[link.target]) for link, _ in kept], np.int64)
    points, kind = points_of(stated)
    spans = spans_km(stated, points, kind, ends)
    lengths = lengths_km(stated, links, spans, kind, fillers.detour, fillers.is_rescaled)
    attenuations = attenuations_db_km(stated, links, lengths.values, fillers.attenuation_db_km)
    arms, km = _column(links, "longer_arm_km"), lengths.values
    for place in np.flatnonzero((arms < 0.495 * km) | (arms > 1.01 * km))[:1]:
        cause = f"longer_arm_km is {arms[place]:g}; it must be from half of {km[place]:g} km to all"
        raise links[place].error(cause, "longer_arm_km", "length")
    roles = np.array([_role(key, node) for key, node in stated.nodes.items()])
    memories = _column(nodes, "memories", fillers.memories(len(nodes))).clip(max=UNLIMITED)
    fidelity, fibres = _column(links, "fidelity"), _column(links, "split_from")
    network = Network(
        nodes=tuple(stated.names()),
        links=ends,
        length_km=km,
        attenuation_db_km=attenuations.values,
        channels=_channels(draft, bundles, links, fillers),
        memories=memories.astype(np.int64),
        positions=positions(points, kind == "degrees", ends) if kind else None,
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
    report(stated, network, f"lengths from {lengths}; attenuation from {attenuations}")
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


def _agree(one: Entry, other: Entry, *ignored: str) -> bool:
    """Where both state a value."""
    names = (one.keys() & other.keys()) - set(ignored)
    amounts = (
        [getattr(each[name], "amount", each[name]) for name in names] for each in (one, other)
    )
    return all(isclose(a, b, rel_tol=0.01) for a, b in zip(*amounts, strict=True))


def _channels(
    draft: Draft, bundles: Sequence[Bundle], kept: Sequence[Entry], fillers: Fillers
) -> Integers:
    treatment = fillers.parallel_links or ("channels" if draft.is_table else "merge")
    usual, merged, unlike = fillers.channels(len(bundles)), 0, 0
    channels = _column(kept, "channels", usual).astype(np.int64)
    for place, bundle in enumerate(bundles):
        if len(bundle) > 1:
            fibres = _fibres_of(bundle, draft.is_table)
            merged += len(fibres) - 1
            unlike += not all(_agree(entry, kept[place], "channels") for _, entry in bundle)
            if treatment == "channels":
                channels[place] = _column(fibres, "channels", usual[place]).sum()
    if channels.max() > MAX_CHANNELS:
        raise draft.error(f"parallel links add up to more than {MAX_CHANNELS:,} channels")
    parallel = some(merged, "parallel link")
    if merged and treatment == "channels":
        draft.note(f"added up the channels of {parallel}")
    elif merged:
        draft.warn(f"merged {parallel}; topology.parallel_links=channels adds their channels")
    if unlike:
        draft.warn(f"the links of {some(unlike, 'pair')} differ; that with the least loss is kept")
    return channels
