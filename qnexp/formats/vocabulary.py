"""The headings under which files state lengths, losses, hardware and the rest."""

import math
import re
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Literal, NamedTuple

from qnexp.formats.columns import BRACKETS, plain
from qnexp.formats.numbers import TO_DB_KM, TO_FRACTION, TO_KM, TO_US, Scale, scale_of, unit_key
from qnexp.limits import MAX_CHANNELS, MAX_LINK_KM, MAX_LINKS, MAX_MEMORIES

Part = Literal["node", "link"]
_TO_HZ = scale_of({"hz": "1", "khz": "1e3", "mhz": "1e6"})
_TO_SECONDS = {unit: factor / 10**6 for unit, factor in TO_US.items()}
_TO_DEGREES = scale_of({"degrees degree deg wgs84 n e": "1", "s w": "-1"})


class Attribute(NamedTuple):
    """One number. Without a unit, it is in the one whose factor in `scale` is 1."""

    pattern: str
    """Of its plain headings. A unit may follow, as in `t2_ms`."""
    scale: Scale = TO_FRACTION
    lowest: float = 0
    highest: float = 1
    whole: bool = False


HARDWARE: Mapping[Part, Mapping[str, Attribute]] = {
    "node": {
        "depolarizing_rate_hz": Attribute("depolari[sz](ing|ation)rate", _TO_HZ, 0, 1e12),
        "memory_dephasing_rate_hz": Attribute("(memory)?dephasingrate", _TO_HZ, 0, 1e12),
        "t1_ms": Attribute("t1", _TO_SECONDS, 1e-12, math.inf),
        "swap_us": Attribute("swap(?!s?$)|swap(time|duration)(?!$)", TO_US, 0, 1e12),
        "swap_success": Attribute("swapsuccess"),
        "swap_error": Attribute("swaperror"),
    },
    "link": {
        "link_efficiency": Attribute("linkefficiency"),
        "detection_efficiency": Attribute("detectionefficiency"),
        "dark_count": Attribute("darkcounts?(prob|probability)?"),
        "visibility": Attribute("(hom)?visibility"),
        "bright_state": Attribute("brightstate(population|parameter)?"),
        "error_x": Attribute("errorx|xerror|qberx"),
        "error_z": Attribute("errorz|zerror|qberz"),
        "modes": Attribute("modes", {}, 1, 1e12, whole=True),
        "prepare_us": Attribute("prepare(?!$)", TO_US, 0, 1e12),
        "success_probability": Attribute("successprobability"),
        "longer_arm_km": Attribute("longerarm(?!$)", TO_KM, 0, MAX_LINK_KM),
    },
}
"""What a network keeps for single nodes and links. A bare T1 is in seconds, as a bare T2 is."""
NUMBERS: Mapping[Part, Mapping[str, Attribute]] = {
    "node": {
        **HARDWARE["node"],
        "t2": Attribute("t2|coherencetime", _TO_SECONDS, 1e-12, math.inf),
        "memories": Attribute("(num|n)?memories|memosize", {}, 0, MAX_MEMORIES, whole=True),
        "cost": Attribute("cost", {}, 0, math.inf),
        "latitude": Attribute("lat(itude)?", _TO_DEGREES, -90, 90),
        "longitude": Attribute("longitude|lon|lng|long", _TO_DEGREES, -180, 360),
        **{axis: Attribute(axis, TO_KM, -1e15, 1e15) for axis in "xy"},
    },
    "link": {
        **HARDWARE["link"],
        "channels": Attribute("(num|n|numberof)?channels|channelcount", {}, 1, MAX_CHANNELS, True),
        "fidelity": Attribute("(link|source|pair|initial|init|raw)?fidelity"),
        "split_from": Attribute("splitfrom", {}, 0, MAX_LINKS, whole=True),
    },
}
_OF = "(link|fibre|fiber|span|cable|edge|optical|channel|measured|route|segment|physical|lineic)*"
_LOSS, _BAND = "(attenuation|atten|att|loss|alpha)", "((at)?1550(nm)?)?"
_COEFFICIENT, _KM = "(coefficient|coeff|coef)", f"(?P<unit>{'|'.join(TO_KM)})"
_PER = "(per)?(?P<per>km|m|mi|mile)"
_PATTERNS: Mapping[Part, tuple[tuple[str, str], ...]] = {
    "link": (
        ("length", f"(length|len)(in)?{_KM}"),
        ("length", f"(total)?{_OF}(length|distance|dist)(in)?{_KM}"),
        ("length", "length"),
        ("length", f"(?!..?$){_OF}{_KM}|km(?P<km>)"),
        ("length", f"(total)?{_OF}(length|distance|dist|len)"),
        ("loss", f"{_OF}({_LOSS}{_COEFFICIENT}?{_BAND}(in)?(db)?|db){_PER}{_BAND}"),
        ("loss", f"{_OF}(attenuation|atten|att|loss(?=coef)){_COEFFICIENT}?{_BAND}|plosslength"),
        ("loss", f"(total)?{_OF}{_LOSS}?{_BAND}(in)?(?P<unit>db){_BAND}|total{_OF}{_LOSS}(?P<db>)"),
        ("vague_loss", f"{_OF}(loss|losses|alpha){_BAND}"),
        ("length_unit", "(length|distance)?units?"),
        ("loss_unit", "(attenuation|loss)units?"),
    ),
    "node": (
        *((name, name) for name in ("label", "pos", "layout")),
        ("label", "name"),
        ("role", "(node)?role"),
        ("type", "(node)?type"),
        ("time_unit", "(t2|coherencetime|time)units?"),
    ),
}
"""The plain headings of all else that is read. Of two that state one thing, the earlier wins."""
LIKE_HARDWARE = (
    r".*((?<![a-z\d])(t_?[12](?![a-z\d])|modes|prepare|swap|gate_)|coheren|fidelity|efficiency"
    r"|depolar|dephas|dark.?count|visibility|success|qubits|longer.?arm)"
)
"""Matches the unread headings that deserve a warning."""


class Meaning(NamedTuple):
    of: str
    rank: int
    unit: str | None


@cache
def _patterns(part: Part) -> list[tuple[str, re.Pattern[str]]]:
    numbers = [
        (name, f"({each.pattern})((in)?(?P<unit>{'|'.join(each.scale) or '%'}))?")
        for name, each in NUMBERS[part].items()
    ]
    return [(name, re.compile(pattern)) for name, pattern in (*_PATTERNS[part], *numbers)]


@lru_cache(maxsize=1024)
def meaning_of(heading: str, part: Part, length_attribute: str | None = None) -> Meaning | None:
    """What a heading states. With a `length_attribute`, no other heading is a length.

    >>> meaning_of("Fibre loss (dB/km)", "link").unit, meaning_of("T2 [ms]", "node").of
    ('db/km', 't2')
    """
    brackets = BRACKETS.search(heading)
    if part == "link" and length_attribute:
        usual, bare = meaning_of(heading, part), BRACKETS.sub("", heading)
        is_length = usual is not None and usual.of == "length"
        if plain(length_attribute) not in (plain(heading), plain(bare)):
            return None if is_length else usual
        *first, last = re.findall(r"[^\W_]+", heading.lower()) or [""]
        unit = last if first and last in TO_KM else None
        return usual if is_length else Meaning("length", 0, unit)
    for rank, (name, pattern) in enumerate(_patterns(part)):
        if found := pattern.fullmatch(plain(heading)[:100]):
            # A group holds the unit, or the length that a loss is for, or is named for the unit.
            groups = ((key, text) for key, text in found.groupdict().items() if text is not None)
            units = (f"db/{text}" if key == "per" else text or key for key, text in groups)
            return Meaning(name, rank, next(units, None))
    if brackets and (inner := meaning_of(heading[: brackets.start()], part)):
        rule = NUMBERS[part].get(inner.of)
        is_remark = rule is not None and rule.scale in ({}, TO_FRACTION)  # As in "cost (EUR)".
        return Meaning(inner.of, inner.rank + 100, inner.unit if is_remark else brackets[1])
    if brackets and part == "link" and unit_key(brackets[1]) in TO_DB_KM:  # In any language.
        return Meaning("loss", 200, brackets[1])
    return None


def is_numeric(heading: str, part: Part, length_attribute: str | None = None) -> bool:
    meaning = meaning_of(heading, part, length_attribute)
    return bool(meaning and meaning.of in (*NUMBERS[part], "length", "loss", "vague_loss"))
