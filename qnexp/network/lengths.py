"""Each link's length and loss. What a file leaves in doubt is refused, and not guessed."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnexp.errors import InputError
from qnexp.formats.attributes import CLEAREST_DB_KM
from qnexp.formats.draft import is_blank
from qnexp.formats.geometry import distances_km, located
from qnexp.formats.numbers import TO_DB_KM, TO_KM, short, unit_key
from qnexp.limits import MAX_ATTENUATION_DB_KM
from qnexp.messages import listed, quoted, some
from qnexp.network.network import Floats, Integers
from qnexp.network.stated import MEASURED, Entry, Stated

FROM_COORDINATES = "coordinates"
"""The `length_attribute` which says that no column holds the lengths."""
_GRAPH_LINK_KM = 10.0
"""The mean of the paper's links."""
# Lengths with no unit can only be metres from this median, maximum, or ratio to the map's.
_LONG_MEDIAN, _LONGEST, _LONGEST_DETOUR = 2000, 20_000, 100
_DARKEST_DB_KM = 1
_LIKE_A_LENGTH = r"(?!.*wavelength).*(weight|len(?!c)|dist(?!r)|(?<![a-z])km\b)"
_BASES = {"stated": "", "set": " (topology.length_unit)", "assumed": " (no unit is stated)"}


class Amounts(NamedTuple):
    """The lengths or the losses of all links."""

    values: Floats
    """NaN while a link has none."""
    lack_units: NDArray[np.bool_]
    sources: Counter[str]
    """How many come from where."""

    @classmethod
    def of(cls, links: Sequence[Entry], name: str) -> "Amounts":
        stated, sources = [link.get(name) for link in links], Counter[str]()
        for (heading, unit, basis), count in Counter(each[1:] for each in stated if each).items():
            scale = TO_KM if name == "length" else TO_DB_KM
            spelled = "dB, each link's total" if unit == "db" else short(unit, scale)
            source = f"{quoted(heading)} in {spelled}{_BASES[basis]}"
            sources[heading if heading == MEASURED else source] += count
        values = np.array([each and each.amount for each in stated], np.float64)
        lack_units = [each is not None and each.basis == "assumed" for each in stated]
        return cls(values, np.array(lack_units), sources)

    def fill(self, values: Floats | float, source: str) -> int:
        """Gives the values to the links that have none yet, and returns how many got one."""
        gaps = np.isnan(self.values) & ~np.isnan(values)
        np.copyto(self.values, values, where=gaps)
        self.sources[source] += (count := int(gaps.sum()))
        return count

    def __str__(self) -> str:
        if len(sources := (+self.sources).most_common(5)) == 1:
            return sources[0][0]
        return ", ".join(f"{source} for {some(count, 'link')}" for source, count in sources)


def points_of(stated: Stated) -> tuple[Floats, str | None]:
    """The nodes' points of the commonest kind, NaN for the other nodes, and that kind."""
    own = [node.get("point") for node in stated.nodes.values()]
    kinds = Counter(point.kind for point in own if point)
    kind = max(kinds, key=kinds.__getitem__, default=None)
    points = np.array([p[:2] if p and p.kind == kind else (np.nan, np.nan) for p in own], float)
    if kind != "plane" or is_blank(crs := stated.draft.graph.get("crs")):
        return points, kind
    known = ~np.isnan(points[:, 0])
    try:
        points[known], are_degrees = located(points[known], crs)
    except InputError as error:
        if all("length" in link for _, link in stated.links):  # The points only serve to draw.
            return points, "drawing"
        raise stated.draft.error(error) from None
    return points, "degrees" if are_degrees else "km"


def spans_km(stated: Stated, points: Floats, kind: str | None, ends: Integers) -> Floats:
    """The distance between each link's two ends, or NaN."""
    spans = distances_km(points[ends[:, 0]], points[ends[:, 1]], kind == "degrees")
    if kind == "plane":
        return spans * float(TO_KM.get(_plane_unit(stated), 1))
    return spans * np.nan if kind == "drawing" else spans


def _plane_unit(stated: Stated) -> str:
    return unit_key(stated.units.get("length_unit") or stated.draft.options.length_unit or "")


def lengths_km(
    stated: Stated,
    links: Sequence[Entry],
    spans: Floats,
    kind: str | None,
    detour: float,
    is_rescaled: bool,
) -> Amounts:
    """A length is stated, or else its span with the detour, or else the median of the others."""
    draft, lengths = stated.draft, Amounts.of(links, "length")
    _check_unread(stated, links, bool(np.isfinite(spans).any()), is_rescaled)
    if not is_rescaled:
        _refuse_metres(links, lengths, spans if kind in ("degrees", "km") else spans * np.nan)
    if draft.has_straight_lengths:
        # They are its own only as far as no link table has replaced them.
        own = np.array([link.is_own("length") for link in links])
        spans, lengths.values[own] = (
            np.where(np.isnan(lengths.values), spans, lengths.values),
            np.nan,
        )
        lengths.sources.clear()
        lengths.sources["topology.link_table"] = int((~own).sum())
    measured = lengths.fill(spans * detour, f"straight lines × topology.detour={detour:g}")
    if measured and kind == "plane" and _plane_unit(stated) not in TO_KM and not is_rescaled:
        draft.warn(
            "its lengths come from coordinates that have no unit, read as km; "
            "topology.length_unit or topology.mean_link_km sets the scale"
        )
    if not (unknown := np.isnan(lengths.values).sum()):
        return lengths
    lack = f"{some(unknown, 'link')} with neither a length nor coordinates"
    # 0 stands for "unknown", or for two nodes in one town.
    if (known := lengths.values[lengths.values > 0]).size:
        lengths.fill(median_km := float(np.median(known)), "the median")
        draft.warn(f"gave the median length, {median_km:,.1f} km, to {lack}")
    elif is_rescaled:
        lengths.fill(_GRAPH_LINK_KM, "topology.mean_link_km")
    elif draft.format == "networkx":
        lengths.fill(_GRAPH_LINK_KM, f"the default of {_GRAPH_LINK_KM:g} km")
        draft.warn(f"gave {_GRAPH_LINK_KM:g} km to {lack}; topology.mean_link_km sets another")
    else:
        numbers = stated.readers["link"].unread_numbers("(?!(id|key)$)")
        fix = f"Name one of {listed(numbers)} as topology.length_attribute"
        raise draft.error(
            f"has {lack}. {fix if numbers else 'Add a column length_km'}, give coordinates in "
            "topology.node_table, or make all links alike with topology.mean_link_km=10"
        )
    return lengths


def _check_unread(
    stated: Stated, links: Sequence[Entry], has_points: bool, is_rescaled: bool
) -> None:
    """Refuse to make up lengths while an attribute that may hold them is left unread."""
    draft, reader = stated.draft, stated.readers["link"]
    sources = [link["length"].heading for link in links if "length" in link]
    if named := draft.options.length_attribute:
        if named != FROM_COORDINATES and set(sources) <= {MEASURED}:
            others = f"; they have {listed(reader.unread, 20)}" if reader.unread else ""
            cause = f"no link of {draft.name} has it{others}"
            raise InputError(f"topology.length_attribute={named}: {cause}")
        return
    names = reader.unread_numbers(_LIKE_A_LENGTH) if len(sources) < len(links) else []
    for name in sorted(names, key=lambda name: bool(re.search("classical|c_?chan", name))):
        # Graph editors give every link the weight 1.
        is_dummy = all(str(link.values.get(name)) in ("1", "1.0") for link in draft.links)
        if is_dummy or (sources and "." not in name):
            continue
        key = re.sub(r"[^\w.]+", "_", name).strip("_.")
        advice = f"if {quoted(name)} is the links' length, set topology.length_attribute={key}"
        if is_rescaled or sources:
            return draft.warn(advice)
        otherwise = f"length_attribute={FROM_COORDINATES}" if has_points else "mean_link_km=10"
        raise draft.error(f"{advice}, and if not, topology.{otherwise}")


def _refuse_metres(links: Sequence[Entry], lengths: Amounts, spans: Floats) -> None:
    bare = np.where(lengths.lack_units, lengths.values, 0)
    if (mapped := (bare > 0) & (spans > 0)).any():
        are_metres = np.median(bare[mapped]) > _LONGEST_DETOUR * np.median(spans[mapped])
    else:
        are_metres = bare.any() and (
            np.median(bare[bare > 0]) >= _LONG_MEDIAN or bare.max() > _LONGEST
        )
    if are_metres:
        cause = (
            f"a length of {bare.max():,.10g} has no unit, and is too long for km. Set "
            "topology.length_unit=m, or topology.length_unit=km if it is right"
        )
        raise links[int(bare.argmax())].error(cause, "length")


def attenuations_db_km(stated: Stated, links: Sequence[Entry], km: Floats, usual: float) -> Amounts:
    losses = Amounts.of(links, "loss")
    stated.refuse_unread_loss()
    bare = losses.lack_units & (losses.values > 0)
    if bare.any() and not CLEAREST_DB_KM <= np.median(losses.values[bare]) <= _DARKEST_DB_KM:
        link = links[int(bare.argmax())]
        cause = (
            f"{quoted(link['loss'].heading)} has no unit, and its values are no telecom fibre's "
            "dB/km. Call it attenuation_db_km, attenuation_db_m, or loss_db for a link's total"
        )
        raise link.error(cause, "loss")
    totals = np.array(["loss" in link and link["loss"].unit == "db" for link in links])
    with np.errstate(all="ignore"):
        losses.values[totals] /= km[totals]
    for place in np.flatnonzero(losses.values > MAX_ATTENUATION_DB_KM)[:1]:
        cause = f"the link loses {losses.values[place]:,.4g} dB/km over its {km[place]:g} km"
        limit = f"the limit is {MAX_ATTENUATION_DB_KM:,.0f}"
        raise links[place].error(f"{cause}; {limit}", "loss", "length")
    losses.fill(usual, f"topology.attenuation_db_km={usual:g}")
    return losses
