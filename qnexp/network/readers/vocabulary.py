"""The names under which files state lengths, attenuations and the rest."""

from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache

from qnexp.files.columns import plain

KM_PER_UNIT = {
    unit: Decimal(factor)
    for units, factor in {
        "km kms kilometres kilometers": "1",
        "m metres meters metre meter": "0.001",
        "mi miles mile": "1.609344",
        "ft feet": "0.0003048",
    }.items()
    for unit in units.split()
}
_LENGTH_WORDS = (
    *("length", "distance", "dist", "len"),
    *("link_length", "fibre_length", "fiber_length", "span_length"),
)

LENGTH_UNITS: dict[str, str | None] = {
    **{
        f"{word}_{joint}{unit}": unit
        for unit in KM_PER_UNIT
        for joint in ("", "in_")
        for word in _LENGTH_WORDS
    },
    **dict.fromkeys(_LENGTH_WORDS),
    **{unit: unit for unit in ("km", "metres", "meters", "miles")},
}
"""The names of a length, best first, and the unit that each states."""
ATTENUATION_FACTORS = {
    **{
        f"{word}db_{joint}{unit}": factor
        for unit, factor in (("km", 1), ("m", 1000))
        for joint in ("", "per_")
        for word in ("attenuation_", "loss_", "att_", "alpha_", "fibre_loss_", "fiber_loss_", "")
    },
    "attenuation": 1,
}
UNIT_NAMES = ("length_unit", "distance_unit", "unit", "units")
CHANNEL_NAMES = ("channels", "num_channels", "n_channels")
FIDELITY_NAMES = (
    *("fidelity", "link_fidelity", "source_fidelity", "pair_fidelity"),
    *("initial_fidelity", "init_fidelity", "raw_fidelity"),
)
_MEMORY_NAMES = ("memories", "num_memories", "n_memories", "memo_size")

_SYNONYMS: dict[str, Iterable[str]] = {
    "length": LENGTH_UNITS,
    "attenuation": ATTENUATION_FACTORS,
    "unit": UNIT_NAMES,
    "channels": CHANNEL_NAMES,
    "fidelity": FIDELITY_NAMES,
    "role": ("role", "node_role"),
    "type": ("type", "node_type"),
    "memories": _MEMORY_NAMES,
    "label": ("label", "name"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "lng", "long"),
    **{name: (name,) for name in ("x", "y", "pos", "layout")},
}
_MEANINGS = {
    plain(name): (meaning, rank, name)
    for meaning, names in _SYNONYMS.items()
    for rank, name in enumerate(names)
}


@lru_cache(maxsize=1024)
def meaning_of(heading: object) -> tuple[str, int, str] | None:
    """What a heading states, its rank among the synonyms, and its spelling here."""
    return _MEANINGS.get(plain(str(heading)))
