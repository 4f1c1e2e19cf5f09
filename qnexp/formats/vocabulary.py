"""The headings under which networks' files state lengths, losses, hardware and the rest."""

import math
import re
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Literal, NamedTuple

from qnexp.formats.columns import BRACKETS, Column, plain
from qnexp.formats.numbers import TO_DB, TO_DB_KM, TO_FRACTION, TO_KM, TO_US, scale_of, unit_key
from qnexp.limits import MAX_MEMORIES

Part = Literal["node", "link", "graph"]
_TO_HZ = scale_of({"hz": "1", "khz": "1e3", "mhz": "1e6"})
_TO_SECONDS = {unit: factor / 10**6 for unit, factor in TO_US.items()}
_OF = "(link|fibre|fiber|span|cable|edge|optical|channel|measured|route|segment|physical|lineic)*"
_LOSS, _COEFFICIENT = "(attenuation|atten|att|loss|losses|alpha)", "(coefficient|coeff|coef)"
_LENGTH = f"(total)?{_OF}(length|distance|dist|len)"
_PER_KM = f"{_OF}(attenuation|atten|att|loss(?=coef)){_COEFFICIENT}?|p_loss_length"


_amount = partial(Column, kind=float, minimum=0, maximum=1e12)
_count, _chance = partial(_amount, kind=int), partial(_amount, maximum=1, scale=TO_FRACTION)
_seconds = partial(_amount, minimum=1e-12, maximum=math.inf, scale=_TO_SECONDS)
_degrees = partial(_amount, scale=scale_of({"degrees degree deg wgs84 n e": "1", "s w": "-1"}))

HARDWARE: Mapping[Part, Mapping[str, Column]] = {
    "node": {
        "depolarizing_rate_hz": _amount("depolari[sz](ing|ation)_rate", scale=_TO_HZ),
        "memory_dephasing_rate_hz": _amount("(memory)?dephasing_rate", scale=_TO_HZ),
        "t1_ms": _seconds("t1"),
        "swap_us": _amount("swap_us", stems=("swap(time|duration)?",), scale=TO_US),
        **{name: _chance(name) for name in ("swap_success", "swap_error")},
    },
    "link": {
        **{name: _chance(name) for name in ("link_efficiency", "detection_efficiency")},
        "dark_count": _chance("dark_counts?(prob|probability)?"),
        "visibility": _chance("(hom)?visibility"),
        "bright_state": _chance("bright_state(population|parameter)?"),
        **{f"error_{axis}": _chance(f"(error|qber){axis}|{axis}_error") for axis in "xz"},
        "modes": _count("modes", minimum=1),
        "prepare_us": _amount("prepare_us", stems=("prepare",), scale=TO_US),
        "success_probability": _chance("success_probability"),
        "longer_arm_km": _amount("longer_arm_km", stems=("longer_arm",), scale=TO_KM),
    },
}
"""What a network keeps for single nodes and links. A bare T1 is in seconds, as a bare T2 is."""
_UNITS = {
    "length_unit": Column("(length|distance)?units?|units(length|distance)"),
    "loss_unit": Column("(attenuation|loss)units?|units(attenuation|loss)"),
    "time_unit": Column("(t2|coherence_time|time)units?|units(t2|coherence_time|time)"),
}
AS_THEY_ARE = ("pos", "layout", "demands", "load", "link_order", "crs", "duplex", "directed")
"""The keys whose values, even objects and lists, are kept as they are."""
VOCABULARY: Mapping[Part, Mapping[str, Column]] = {
    "node": {
        **HARDWARE["node"],
        "t2": _seconds("t2|coherence_time"),
        "memories": _count("(num|n)?memories|memo_size", maximum=MAX_MEMORIES),
        "cost": _amount("cost", maximum=math.inf),
        "latitude": _degrees("lat(itude)?", minimum=-90, maximum=90),
        "longitude": _degrees("longitude|lon|lng|long", minimum=-180, maximum=360),
        **{axis: _amount(axis, minimum=-1e12, scale=TO_KM) for axis in "xy"},
        **{name: Column(f"(node)?{name}") for name in ("role", "type")},
        **{name: Column(name) for name in ("label", "name", "pos", "layout")},
        "time_unit": _UNITS["time_unit"],
    },
    "link": {
        **HARDWARE["link"],
        "length_km": _amount("length", aliases=(_LENGTH,), stems=(_OF,), scale=TO_KM),
        "attenuation_db_km": _amount(_PER_KM, stems=(f"{_OF}({_LOSS}|db)",), scale=TO_DB_KM),
        "loss_db": _amount(f"total{_OF}{_LOSS}", stems=(f"{_OF}{_LOSS}?",), scale=TO_DB),
        "channels": _count("(n|num|number_of)?channels|channel_count", minimum=1),
        "fidelity": _chance("(link|source|pair|initial|init|raw)?fidelity"),
        "split_from": _count("split_from"),
        **_UNITS,
    },
    "graph": {
        **{name: Column(name) for name in AS_THEY_ARE},
        "patch_loss_db": _amount("patch_loss_db", maximum=1000),
        **_UNITS,
    },
}
"""All that is read, under the names that a draft gives it."""
LIKE_HARDWARE = (
    r".*((?<![a-z\d])(t_?[12](?![a-z\d])|modes|prepare|swap|gate_)|coheren|fidelity|efficiency"
    r"|depolar|dephas|dark.?count|visibility|success|qubits|longer.?arm)"
)
"""Matches the unread headings that deserve a warning. The next two lead to a question."""
LIKE_A_LENGTH = r"(?!.*(wavelength|classical|c_?chan)).*(weight|len(?!c)|dist(?!r)|(?<![a-z])km\b)"
LIKE_A_LOSS = (
    "(?!.*(packet|snr|gain|margin|power|return|connector|splice|con_|dbm|classical|cchannel))"
    ".*(loss|atten|^alpha|transmi(ttance|ssivity)|(?<![a-z])(db|att)(?![a-z]))"
)
ROLES = {
    "repeater": "(quantum|untrusted)?(repeater|relay)(node|station|only)?|.{0,30}waypoint(node)?",
    "passive": "passive(node|site)?",
    "end": "(end|user|q|processing)(node)?|endpoint|enduser|(quantum)?router|host|none|na",
}


class Meaning(NamedTuple):
    name: str
    rank: int
    """Of two headings for one thing, the lower wins: that with a unit, and then the more usual."""
    unit: str | None


@lru_cache(maxsize=1024)
def meaning_of(heading: str, part: Part, length_attribute: str | None = None) -> Meaning | None:
    """What a heading states. With a `length_attribute`, no other heading is a length.

    >>> meaning_of("Fibre loss (dB/km)", "link").unit, meaning_of("T2 [ms]", "node").name
    ('db/km', 't2')
    """
    if part == "link" and length_attribute:
        usual = meaning_of(heading, part)
        if plain(length_attribute) not in (plain(heading), plain(BRACKETS.sub("", heading))):
            return None if usual and usual.name == "length_km" else usual
        ending = re.search(rf"(?i).[\W_]({'|'.join(TO_KM)})\W*$", heading)
        return Meaning("length_km", 0, (usual and usual.unit) or (ending[1] if ending else None))
    if plain(heading) in ("m", "mi", "ft", "swaps"):  # They only seem to end in a unit.
        return None
    heading, meanings = re.sub(r"(?i)(at)?[\W_]?1550[ _]?(nm)?", "", heading), []
    for name, column in VOCABULARY[part].items():
        rank, unit, is_stem = column.match(heading) or (0, None, True)
        has_unit = unit_key(unit or "") in (column.scale or ())
        is_remark = not has_unit and column.scale in ({}, TO_FRACTION)  # As in "cost (EUR)".
        if has_unit or not is_stem:
            meanings.append(Meaning(name, rank + 10 * (not unit), None if is_remark else unit))
    if part == "link" and (ending := BRACKETS.search(heading)) and unit_key(ending[1]) in TO_DB_KM:
        meanings.append(Meaning("attenuation_db_km", 200, ending[1]))  # In any language.
    return min(meanings, key=lambda meaning: meaning.rank, default=None)


def is_numeric(heading: str, part: Part, length_attribute: str | None = None) -> bool:
    """Whether its cells are read as numbers, at least those that state a unit."""
    if meaning := meaning_of(heading, part, length_attribute):
        return VOCABULARY[part][meaning.name].kind is not str
    return part == "link" and bool(re.match(LIKE_A_LOSS, heading.lower()))
