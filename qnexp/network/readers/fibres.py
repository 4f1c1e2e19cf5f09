"""Each link's length and attenuation, with the gaps filled, and where they came from."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from qnexp.files.quoting import quoted, some
from qnexp.files.units import TO_DB, TO_DB_KM, TO_KM, short, unit_key
from qnexp.limits import MAX_ATTENUATION_DB_KM
from qnexp.network.network import Floats
from qnexp.network.readers.attributes import Quantity
from qnexp.network.readers.draft import Draft, Link

_UNKNOWN_LENGTH_KM = 10.0
"""The mean of the paper's links."""

Sources = Counter[str]
"""How many links have their value from where."""


def lengths_km(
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
        draft.doubt(
            f"gave the median length, {usual_km:,.1f} km, to {some(unknown.sum(), 'link')} "
            "with neither a length nor coordinates"
        )
    else:
        draft.doubt(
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
    draft.doubt(
        f"the length of {some(links, 'link')} comes from coordinates that have no unit, read as "
        "km; topology.length_unit or topology.mean_link_km sets the scale"
    )
    return 1, "coordinates"


def attenuations_db_km(
    draft: Draft, links: Sequence[Link], lengths: Floats, usual_db_km: float
) -> tuple[Floats, Sources]:
    attenuations, sources = _stated([link.loss for link in links])
    totals = np.array([link.loss is not None and link.loss.unit == "db" for link in links])
    if lost := np.count_nonzero(totals & (lengths == 0) & (attenuations > 0)):
        draft.doubt(f"the loss of {some(lost, 'link')} of 0 km is not read; give it a length")
    with np.errstate(all="ignore"):
        attenuations[totals] = np.where(lengths > 0, attenuations / lengths, usual_db_km)[totals]
    for place in np.flatnonzero(attenuations > MAX_ATTENUATION_DB_KM)[:1]:
        ends = "–".join(draft.nodes[end].label for end in links[place][:2])
        cause = f"loses {attenuations[place]:,.4g} dB/km; the limit is {MAX_ATTENUATION_DB_KM:,.0f}"
        raise draft.error(None, f"the link {quoted(ends)} {cause}")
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
        sources[f"{quoted(heading)} in {usual}{remark[basis]}"] += links
    return np.array([each.amount if each else np.nan for each in quantities], np.float64), sources
